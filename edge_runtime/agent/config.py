"""The agent's settings. configs/agent.toml explains each."""

from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct, field
from msgspec.structs import replace

from edge_runtime import Settings
from edge_runtime.agent.connection import DEFAULT_PORT
from edge_runtime.config import read_toml

Seconds = Annotated[float, Meta(ge=0)]
Positive = Annotated[float, Meta(gt=0)]


class BrokerConfig(Struct, frozen=True, forbid_unknown_fields=True):
    url: str | None = None
    embedded_port: Annotated[int, Meta(ge=0, le=65535)] = DEFAULT_PORT
    max_packet_bytes: Annotated[int, Meta(ge=2048)] = 524_288


class ReadingsConfig(Struct, frozen=True, forbid_unknown_fields=True):
    max_bytes: Annotated[int, Meta(ge=64)] = 262_144
    max_seconds_ahead: Seconds = 86_400.0
    earliest_year: Annotated[int, Meta(ge=1, le=9999)] = 1971


class PublishConfig(Struct, frozen=True, forbid_unknown_fields=True):
    field_seconds: Seconds = 10.0
    status_seconds: Positive = 1.0
    alert_hold_seconds: Seconds = 10.0
    rejected_per_second: Positive = 10.0


class StoreConfig(Struct, frozen=True, forbid_unknown_fields=True):
    inbox_megabytes: Positive = 256.0
    outbox_megabytes: Positive = 64.0
    remembered_ids: Annotated[int, Meta(ge=1)] = 1_000_000
    remembered_results: Annotated[int, Meta(ge=0)] = 10_000


class AgentConfig(Struct, frozen=True, forbid_unknown_fields=True):
    site: str = ""
    bundle: str = ""
    state: str = "morf-state"
    broker: BrokerConfig = field(default_factory=BrokerConfig)
    readings: ReadingsConfig = field(default_factory=ReadingsConfig)
    publish: PublishConfig = field(default_factory=PublishConfig)
    store: StoreConfig = field(default_factory=StoreConfig)
    model: Settings = field(default_factory=Settings)


def read_config(path: Path) -> AgentConfig:
    """The settings in a file, whose paths are relative to its own folder."""
    config = read_toml(path, AgentConfig)
    paths = {"bundle": config.bundle, "state": config.state}
    return replace(config, **{k: str(path.parent / Path(v).expanduser()) for k, v in paths.items() if v})
