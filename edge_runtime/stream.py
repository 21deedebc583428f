"""Readings in time order, and all that is remembered of them."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from edge_runtime.arrays import Vector
from edge_runtime.bundle import Model
from edge_runtime.context.recent import Recent
from edge_runtime.context.tracker import Context, ContextTracker
from edge_runtime.errors import ReadingError
from edge_runtime.posterior.sampler import Observation, Sampler
from edge_runtime.readings.health import SensorHealth, Verdict
from edge_runtime.readings.repeats import Repeats
from edge_runtime.records import pack, unpack
from edge_runtime.settings import Settings


@dataclass(frozen=True)
class Admitted:
    """A reading after the sensor check, with its context."""

    observation: Observation
    verdict: Verdict
    context: Context
    recent: Recent
    frozen: bool


class Stream:
    """Checks each reading's sensors, then adds it to the context."""

    def __init__(
        self,
        model: Model,
        sampler: Sampler,
        settings: Settings,
        state: Mapping[str, bytes],
        executor: Executor | None,
    ) -> None:
        self._sampler = sampler
        self._tracker = ContextTracker(model.sensors.spread(), settings, state, executor)
        checked = settings.calibrated and settings.check_sensors
        self._health = SensorHealth(model.health, state.get("health")) if checked else None
        self._keys = set(state)
        self._changed = False
        self._repeats = Repeats(**unpack(state["repeats"])) if "repeats" in state else Repeats()

    @property
    def time(self) -> float:
        """Of the newest reading."""
        return self._tracker.recent.time if self._tracker.recent.count else -math.inf

    def lasting_faults(self) -> dict[int, str]:
        return self._health.lasting_faults() if self._health else {}

    def admit(self, time: float, values: Vector) -> Admitted:
        """`values` are in scaled units, NaN where missing."""
        self._changed = True
        verdict = self._health.check(time, values) if self._health else Verdict(~np.isnan(values), {}, None)
        if not verdict.usable.any():
            raise ReadingError("every sensor in the reading is faulty")
        observation = self._sampler.observe(values, verdict.usable)
        context = self._tracker.add(time, observation)
        frozen = self._repeats.frozen(values)
        return Admitted(observation, verdict, context, self._tracker.recent, frozen)

    def take_changes(self) -> dict[str, bytes | None]:
        if not self._changed:
            return {}
        changes = self._tracker.take_changes() | {"health": self._health.state() if self._health else None}
        changes["repeats"] = pack(vars(self._repeats))
        for key, record in changes.items():
            (self._keys.discard if record is None else self._keys.add)(key)
        self._changed = False
        return changes

    def deletions(self) -> dict[str, bytes | None]:
        """The changes that remove every record this stream has saved."""
        return dict.fromkeys(self._keys)
