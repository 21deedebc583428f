"""Finds stuck, drifting, spiking and sign-flipped sensors by predicting each from the others."""

from dataclasses import dataclass

import numpy as np

from edge_runtime.arrays import Mask, Matrix, Vector
from edge_runtime.errors import MorfError
from edge_runtime.readings.evidence import KINDS, SIGN, Witness
from edge_runtime.readings.peers import HealthModel, Peers, Prediction, prominence
from edge_runtime.records import pack, unpack

__all__ = ["HealthModel", "SensorHealth", "Verdict"]

STATE_VERSION = 1
IMPOSSIBLE = 1e5  # training standard deviations
COVERAGE_SECONDS, COVERAGE_READINGS = 300.0, 100  # the running coverage remembers the longer of the two


@dataclass(frozen=True)
class Verdict:
    usable: Mask  # present and trusted now
    faults: dict[int, str]  # sensor index -> "stuck", "drift", "spike" or "sign"
    coverage: float | None  # running share of readings inside their 90% leave-one-out interval


class SensorHealth:
    """Judges a stream of readings, one at a time."""

    def __init__(self, model: HealthModel, state: bytes | None = None) -> None:
        self._model = model
        self._all = self._peers = Peers(model, np.ones(len(model.noise), dtype=bool))
        self._witness = Witness.new(model)
        self.evidence = np.zeros(model.limits.shape)
        self._convicted = np.zeros(model.limits.shape, dtype=bool)
        self._time = self._inside = self._counted = self._misfit = 0.0
        if state is not None:
            self._restore(unpack(state))

    def check(self, time: float, values: Vector) -> Verdict:
        """Judge one reading: (sensors,) in scaled units, NaN where missing. Times never decrease."""
        model = self._model
        present = ~np.isnan(values)
        reach = IMPOSSIBLE * model.size
        values = np.where(present, np.clip(values, model.origin - reach, model.origin + reach), model.origin)
        spikes = self._wild(values, present)
        sane = present & ~spikes
        trusted = sane & ~self._convicted.any(axis=0)
        if trusted.any() and present.sum() > 1:
            said = self._predict(values, trusted, spikes)
            trusted &= ~spikes
            doubt = max(self._misfit, 1.0)
            self._weigh(self._witness.testify(model, values, present, said, spikes, doubt))
            if trusted.sum() > 1:
                self._score(time, said, trusted)
        faulty = spikes | self._convicted.any(axis=0)
        usable = next((mask for mask in (present & ~faulty, sane) if mask.any()), present)
        kinds = np.where(self._convicted.any(axis=0), self._convicted.argmax(axis=0), -1)
        faults = {int(sensor): KINDS[kinds[sensor]] for sensor in np.flatnonzero(faulty)}
        return Verdict(usable, faults, self._inside / self._counted if self._counted else None)

    def state(self) -> bytes:
        """What a new instance needs to carry on exactly as this one would."""
        return pack(
            {
                "version": STATE_VERSION,
                "witness": vars(self._witness),
                "evidence": self.evidence,
                "convicted": self._convicted,
                "running": [self._time, self._inside, self._counted, self._misfit],
            }
        )

    def _restore(self, record: dict) -> None:
        if record["version"] > STATE_VERSION:
            raise MorfError("The saved sensor health is from a newer release. Upgrade morf-ast.")
        if record["evidence"].shape != self.evidence.shape:
            raise MorfError("The saved sensor health is for other sensors. Use an empty state directory.")
        self._witness = Witness(**record["witness"])
        self.evidence, self._convicted = record["evidence"], record["convicted"]
        self._time, self._inside, self._counted, self._misfit = record["running"]

    def _wild(self, values: Vector, present: Mask) -> Mask:
        """Values too far from the rest for any load. They need no prediction, so cannot hide each other."""
        deviation = np.abs(values - self._model.origin) / self._model.size
        wild = deviation > IMPOSSIBLE / 2
        rest = present & ~wild
        if rest.any():
            wild[rest] = prominence(deviation[rest]) > self._model.wild[rest]
        return wild

    def _predict(self, values: Vector, trusted: Mask, spikes: Mask) -> Prediction:
        """Predict without the spikes, which are found one at a time and added to `spikes`."""
        model = self._model
        while True:
            trusted = trusted & ~spikes
            if trusted.all():
                self._peers = self._all
            elif not np.array_equal(trusted, self._peers.trusted):
                self._peers = Peers(model, trusted)
            said = self._peers.predict(values)
            high = said.height(model.size) > model.spike * max(self._misfit, 1.0)
            found = high & trusted
            found &= ~said.explained(found)
            if not found.any() or trusted.sum() < 3:
                return said
            spikes[np.argmax(said.surprise * found)] = True

    def _weigh(self, steps: Matrix) -> None:
        """Convict at the limit, and acquit when the evidence is back at zero."""
        limits = self._model.limits
        self.evidence = np.clip(self.evidence + steps, 0.0, limits)
        convicted = (self.evidence >= limits) | (self._convicted & (self.evidence > 0))
        if 2 * convicted[SIGN:].any(axis=0).sum() >= limits.shape[1]:
            convicted[SIGN:] &= self._convicted[SIGN:].any(axis=0)  # a majority cannot be outvoted
        self._convicted = convicted

    def _score(self, time: float, said: Prediction, trusted: Mask) -> None:
        ratio = (np.abs(said.residual) / (said.spread * self._model.interval))[trusted]
        keep = 1 - min(max(time - self._time, 0.0) / COVERAGE_SECONDS, 1 / COVERAGE_READINGS)
        self._time = float(time)
        self._inside = keep * self._inside + int(np.count_nonzero(ratio <= 1))
        self._counted = keep * self._counted + len(ratio)
        middle = (len(ratio) - 1) // 2
        self._misfit += 0.05 * (min(2 * float(np.partition(ratio, middle)[middle]), 10.0) - self._misfit)
