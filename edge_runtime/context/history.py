"""The context of a reading: earlier readings' curves, weighted by how much they say about the present."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Annotated, Literal

import msgspec
import numpy as np

from edge_runtime.arrays import Matrix, Vector
from edge_runtime.context.scale import GRID
from edge_runtime.records import pack, unpack


class HistorySettings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """How earlier readings are kept and weighted."""

    weighting: Literal["hsmm", "pooled", "recency"] = "hsmm"
    half_life_seconds: Annotated[float, msgspec.Meta(gt=0)] = 600.0


@dataclass(frozen=True)
class Weighted:
    """The context of one reading."""

    curves: Matrix  # weighted sum of earlier curves, (2, grid)
    events: float  # the sum of their weights
    regime: int | None  # the current state; None while pooling


class History:
    """Earlier readings as sufficient statistics."""

    def __init__(
        self,
        settings: HistorySettings,
        *,
        skip_bursts: bool,
        state: Mapping[str, bytes] | None = None,
        executor: Executor | None = None,
    ) -> None:
        self._settings = settings
        self._sums = {"curves": np.zeros((2, len(GRID))), "events": 0.0, "time": np.inf}
        if state:
            self._sums = unpack(state["open"])

    def add(self, time: float, response: Vector, curves: Matrix) -> Weighted:
        """The context made of earlier readings; this one then joins them."""
        sums: dict = self._sums
        keep = 1.0
        if self._settings.weighting == "recency":
            keep = 0.5 ** (max(time - sums["time"], 0) / self._settings.half_life_seconds)
        context = Weighted(keep * sums["curves"], keep * sums["events"], None)
        self._sums = {"curves": context.curves + curves, "events": context.events + 1, "time": time}
        return context

    def take_changes(self) -> dict[str, bytes | None]:
        """The state records changed since the last call; None deletes one."""
        return {"open": pack(self._sums)}
