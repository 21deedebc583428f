"""Sequential tests for the faults that one reading cannot show."""

from dataclasses import dataclass

import numpy as np

from edge_runtime.arrays import Mask, Matrix, Vector
from edge_runtime.readings.peers import HealthModel, Prediction

# One row of evidence for each test. Where several convict, the first names the fault.
KINDS = ("stuck", "stuck", "sign", "drift", "drift", "spike")
FROZEN, STILL, SIGN, HIGH, LOW, SPIKES = range(len(KINDS))
LEAST_LIMITS = np.array([8.0, 4.0, 12.0, 8.0, 8.0, 1.5])

TAIL = 5.0  # degrees of freedom of the Student distribution of r / s
BAND = 4.0  # noise standard deviations within which a sensor has not moved


def loss(z: Vector) -> Vector:
    """The negative log-likelihood of a standardised residual, less that of zero."""
    return (TAIL + 1) / 2 * np.log1p(z * z / TAIL)


@dataclass
class Witness:
    """What the tests remember of earlier readings. Vectors are (sensors,)."""

    last: Vector  # value
    resolution: Vector  # the smallest step seen
    rest: Vector  # the mean value since the sensor last moved
    rested: Vector  # how many readings that is
    rest_expected: Vector  # the prediction when stillness was last tested
    examined: Vector  # the prediction when drift and sign were last tested
    spiked: Mask

    @classmethod
    def new(cls, model: HealthModel) -> "Witness":
        last, rest, rested, rest_expected, examined = np.zeros((5, len(model.noise)))
        return cls(last, model.noise.astype(float), rest, rested, rest_expected, examined, last > 0)

    def testify(
        self, model: HealthModel, values: Vector, present: Mask, said: Prediction, spikes: Mask, doubt: float
    ) -> Matrix:
        """This reading's evidence for (positive) or against each fault, (tests, sensors).

        `doubt` widens the spread while the model as a whole fits badly.
        """
        spread = said.spread * doubt
        steps = np.empty((len(KINDS), len(values)))
        steps[FROZEN] = self._frozen(values, present, said)
        steps[STILL] = self._still(model, values, present, said)
        # A load that stands still repeats one prediction error, which must count once at any sampling rate.
        news = (np.abs(said.expected - self.examined) > 0.5 * spread) | (spread < 1.5 * said.quiet) | spikes
        np.copyto(self.examined, said.expected, where=news & present)
        steps[SIGN] = _flipped(values, said, spread) * news
        steps[HIGH : LOW + 1] = _offset(model, said, spread) * news
        steps[SPIKES] = np.where(spikes, ~self.spiked, -0.025)
        np.copyto(self.spiked, spikes, where=present)
        steps *= present
        blamed = steps[STILL : LOW + 1]
        blamed[(blamed > 0) & said.explained((blamed > 0).any(axis=0) & (said.surprise > 0))] = 0.0
        return steps

    def _frozen(self, values: Vector, present: Mask, said: Prediction) -> Vector:
        """An exact repeat counts if the prediction has moved by more than the sensor can resolve."""
        step = np.abs(values - self.last)
        changed = present & (step > 0)
        np.minimum(self.resolution, step, out=self.resolution, where=changed)
        np.copyto(self.last, values, where=present)
        moved = np.abs(said.expected - self.rest_expected) > 20 * self.resolution
        return np.where(changed, -4.0, moved)

    def _still(self, model: HealthModel, values: Vector, present: Mask, said: Prediction) -> Vector:
        """Each clear move of the prediction counts while the sensor stays within its noise."""
        self.rested += present
        moved = present & (np.abs(values - self.rest) > BAND * model.noise)
        self.rested[moved] = 1
        self.rest += present * (values - self.rest) / np.maximum(self.rested, 1)
        ignored = present & (np.abs(said.expected - self.rest_expected) > 1.5 * BAND * said.quiet)
        np.copyto(self.rest_expected, said.expected, where=moved | ignored)
        return np.where(moved, -2.0, ignored)


def _flipped(values: Vector, said: Prediction, spread: Vector) -> Vector:
    """The log-likelihood ratio of -y to y, where the prediction stands clear of the noise."""
    healthy, flipped = loss(said.residual / spread), loss((values + said.expected) / spread)
    ratio = np.where(flipped > 5, np.minimum(healthy - flipped, -1), healthy - flipped)
    return np.clip(ratio, -10, 10) * (np.abs(said.expected) > 2 * said.quiet)


def _offset(model: HealthModel, said: Prediction, spread: Vector) -> Matrix:
    """Bounded log-likelihood ratios of an offset upwards, and of one downwards, to none."""
    offset = np.minimum(2 * model.size, 8 / np.sqrt(model.precision.diagonal()))
    excess = np.array([said.residual, -said.residual]) - np.maximum(offset / 2, 1.5 * spread)
    return np.clip(offset * excess / spread**2, -1, 1)
