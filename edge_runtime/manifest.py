"""What a model says about itself, in checkpoints and bundles alike."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import msgspec
import numpy as np

from edge_runtime.arrays import Array, Indices, Matrix, Vector


class Term(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """One field value of a weighted sum."""

    channel: str
    point: int
    weight: float


class Weighted(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True, omit_defaults=True):
    """What a sensor or a probe may have beyond its place."""

    terms: tuple[Term, ...] = ()
    unit: str = ""  # see `unit_in`


class Probe(Weighted, frozen=True):
    """A named field value or, with `terms`, their sum. `channel` and `point` are then the first term's."""

    name: str
    channel: str
    point: int

    def unit_in(self, channels: Sequence[str], units: Sequence[str]) -> str:
        """Its own unit, or else its channel's if it is not weighted. Empty if it is not known."""
        return self.unit or ("" if self.terms else units[channels.index(self.channel)])


class Sensor(Probe, frozen=True):
    """A measured value. `noise` is a standard deviation in its own unit."""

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
        """Where each place lies in the flattened field, or -1 for a sum of several values."""
        return self.weights(places).lone_rows

    def weights(self, places: Sequence[Probe]) -> "Weights":
        return Weights.of(places, self.channels, self.points)

    def unit_of(self, place: Probe) -> str:
        return place.unit_in(self.channels, self.units)


@dataclass(frozen=True)
class Weights:
    """The sparse linear map from a field, flattened channel after channel, to some sensors or probes."""

    rows: Indices  # the field values that it needs, ascending
    columns: Indices  # each term's place in `rows`
    weights: Vector  # of each term
    offsets: Indices  # each sum's first term, and then the number of terms

    @classmethod
    def of(cls, places: Sequence[Probe], channels: Sequence[str], points: int) -> "Weights":
        sums = [place.terms or (Term(place.channel, place.point, 1.0),) for place in places]
        terms = [term for terms in sums for term in terms]
        flat = np.array([channels.index(term.channel) * points + term.point for term in terms], dtype=int)
        rows, columns = np.unique(flat, return_inverse=True)
        return cls(rows, columns, np.array([term.weight for term in terms]), np.cumsum([0, *map(len, sums)]))

    def __call__(self, values: Array) -> Array:
        """The sums, (..., places), from the field's values at `rows`, (..., rows)."""
        return np.add.reduceat(values.take(self.columns, axis=-1) * self.weights, self.offsets[:-1], axis=-1)

    def squared(self) -> "Weights":
        """The map from independent values' variances to those of the sums."""
        return replace(self, weights=self.weights**2)

    @property
    def lone_rows(self) -> Indices:
        """The row of each sum that has one term, and -1 for the others."""
        return np.where(np.diff(self.offsets) == 1, self.rows[self.columns[self.offsets[:-1]]], -1)

    @property
    def matrix(self) -> Matrix:
        """(places, rows)"""
        return self(np.eye(len(self.rows))).T
