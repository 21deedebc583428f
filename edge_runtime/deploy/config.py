"""The agent's `[deploy]` table."""

from typing import Annotated

from msgspec import Meta, Struct

from edge_runtime.deploy.keys import public_bytes

MEGABYTE = 1_000_000


class DeployConfig(Struct, frozen=True, forbid_unknown_fields=True):
    """With no trusted key, remote deployment is off. `max_megabytes` holds both packed and unpacked."""

    trusted_keys: tuple[str, ...] = ()
    max_megabytes: Annotated[float, Meta(gt=0)] = 256.0

    def __post_init__(self) -> None:
        for key in self.trusted_keys:
            public_bytes(key)
