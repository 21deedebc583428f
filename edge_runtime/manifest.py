"""What a model says about itself, in checkpoints and bundles alike."""

from collections.abc import Sequence

import msgspec
import numpy as np

from edge_runtime.arrays import Indices


class Probe(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A named field value."""

    name: str
    channel: str
    point: int


class Sensor(Probe, frozen=True):
    """A measured field value. `noise` is a standard deviation in physical units."""

    noise: float


class Manifest(msgspec.Struct, frozen=True, kw_only=True):
    """The field, its sensors, where the model came from and how it scored on validation events."""

    channels: list[str]
    units: list[str]
    points: int
    modes: int
    sensors: list[Sensor]
    probes: list[Probe] = []
    use_network: bool  # false where the network did not beat the Gaussian reference
    provenance: dict[str, str | int | float] = {}
    validation: dict[str, float] = {}

    def rows(self, places: Sequence[Probe]) -> Indices:
        return field_rows(places, self.channels, self.points)


def field_rows(places: Sequence[Probe], channels: Sequence[str], points: int) -> Indices:
    """Where each place lies in a field flattened channel after channel."""
    return np.array([channels.index(place.channel) * points + place.point for place in places], dtype=int)
