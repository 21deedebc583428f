"""The named records in which a `Reconstructor` keeps its memory between runs."""

import logging
from collections.abc import Mapping
from typing import TypeVar

from edge_runtime.errors import MorfError
from edge_runtime.records import pack, unpack

T = TypeVar("T")

VERSION = 1

log = logging.getLogger(__name__)


def prefixed(prefix: str, records: Mapping[str, T]) -> dict[str, T]:
    return {prefix + key: record for key, record in records.items()}


def under(prefix: str, records: Mapping[str, T]) -> dict[str, T]:
    return {key.removeprefix(prefix): record for key, record in records.items() if key.startswith(prefix)}


def open_state(
    saved: Mapping[str, bytes], fingerprint: str
) -> tuple[Mapping[str, bytes], dict[str, bytes | None]]:
    """The saved records that apply to the model with this fingerprint, and the changes that follow."""
    if "header" in saved:
        header = unpack(saved["header"])
        if header["version"] > VERSION:
            raise MorfError(
                f"The saved context is of version {header['version']}, and this morf reads up to version "
                f"{VERSION}. Upgrade morf-ast, or start with an empty state folder."
            )
        if header["model"] == fingerprint:
            return saved, {}
        log.warning("The saved context belongs to a model with other sensors or modes; starting a new one.")
    return {}, dict.fromkeys(saved) | {"header": pack({"version": VERSION, "model": fingerprint})}
