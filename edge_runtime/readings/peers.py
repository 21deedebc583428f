"""What its peers say each sensor should read, and how sure they are."""

from dataclasses import dataclass

import numpy as np

from edge_runtime.arrays import Mask, Matrix, Vector


@dataclass(frozen=True)
class HealthModel:
    """What training teaches about healthy sensors, in scaled units. Vectors are (sensors,).

    With d = y - origin, the leave-one-out residual is r_i = (P d)_i / P_ii. Its squared spread is

        s_i^2 = quiet_i + base_i max(1, mean_j e_j) + own_i (d_i - r_i)^2 / size_i^2 + sum_j B_ij e_j,

    where e_j = (d_j / size_j)^2 and j runs over the other sensors. The spread grows with the load,
    most of all with the load nearby, and never with the sensor's own reading.
    """

    origin: Vector  # where the response is proportional to the load: zero, or the training mean
    size: Vector  # training standard deviation
    noise: Vector
    precision: Matrix  # P
    quiet: Vector  # the part of s^2 that is measurement noise
    base: Vector
    own: Vector
    nearby: Matrix  # B, with a zero diagonal
    interval: Vector  # the 90% quantile of |r| / s
    limits: Matrix  # (tests, sensors): the evidence that convicts, in the order of evidence.KINDS
    spike: Vector  # the height of a spike, as Prediction.height measures it
    wild: Vector  # the prominence of a wild value


@dataclass(frozen=True)
class Prediction:
    """Each sensor's reading against the trusted others. Vectors are (sensors,)."""

    expected: Vector
    residual: Vector
    spread: Vector  # s
    quiet: Vector  # the part of s that is measurement noise
    surprise: Vector  # |r| in Gaussian standard deviations; 0 for a sensor that is not trusted
    coupling: Matrix  # |partial correlation| between trusted sensors, with a zero diagonal

    def height(self, size: Vector) -> Vector:
        """The residual against a spread with a floor, so that a small surprise is never a spike."""
        return np.abs(self.residual) / np.hypot(self.spread, 0.3 * size)

    def explained(self, suspects: Mask) -> Mask:
        """The suspects whose residual a fault in some other sensor accounts for about as well."""
        explained = np.zeros_like(suspects)
        if suspects.any():
            own = self.surprise[suspects, None]
            echo = self.coupling[suspects] * self.surprise
            explained[suspects] = ((echo > 0.4 * own) & (self.surprise**2 > own**2 - 1)).any(axis=1)
        return explained


class Peers:
    """Gaussian conditioning on one set of trusted sensors, which must not be empty."""

    def __init__(self, model: HealthModel, trusted: Mask) -> None:
        self.model, self.trusted = model, trusted
        self._out = out = np.flatnonzero(~trusted)
        precision = model.precision
        variance = np.empty(len(trusted))
        if len(out):
            covariance = np.linalg.inv(precision[np.ix_(out, out)])
            self._fill = -(covariance @ precision[out]) * trusted
            precision = (precision + precision[:, out] @ self._fill) * trusted[:, None] * trusted
            variance[out] = covariance.diagonal()
        variance[trusted] = 1 / precision.diagonal()[trusted]
        self._precision, self._variance, self._deviation = precision, variance, np.sqrt(variance)
        self._widening = np.sqrt(variance * model.precision.diagonal())
        self._coupling = np.abs(precision) * self._deviation[:, None] * self._deviation
        np.fill_diagonal(self._coupling, 0.0)
        self._others = np.maximum(trusted.sum() - trusted, 1)

    def predict(self, values: Vector) -> Prediction:
        """From finite values; those of sensors that are not trusted affect only their own residuals."""
        model, out = self.model, self._out
        deviation = values - model.origin
        known = deviation * self.trusted
        residual = (self._precision @ known) * self._variance
        surprise = np.abs(residual) / self._deviation
        energy = (known / model.size) ** 2
        level = np.maximum((energy.sum() - energy) / self._others, 1.0)
        if len(out):
            filled = self._fill @ known
            residual[out] = deviation[out] - filled
            energy[out] = (filled / model.size[out]) ** 2
        own = ((deviation - residual) / model.size) ** 2
        spread = np.sqrt(model.quiet + model.base * level + model.own * own + model.nearby @ energy)
        quiet = np.sqrt(model.quiet)
        return Prediction(
            values - residual, residual, spread * self._widening, quiet, surprise, self._coupling
        )


def prominence(deviation: Vector) -> Vector:
    """Each absolute deviation over the typical one, which counts as at least one standard deviation."""
    middle = (len(deviation) - 1) // 2
    return deviation / max(1.0, np.partition(deviation, middle)[middle])
