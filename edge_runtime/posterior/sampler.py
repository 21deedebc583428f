"""From a reading to modal samples: the analytic mean, the flow and the transport."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from edge_runtime.arrays import Mask, Matrix, Vector
from edge_runtime.posterior.basis import Basis
from edge_runtime.posterior.flow import Network, heun
from edge_runtime.posterior.marginals import Ensemble
from edge_runtime.posterior.reference import Reference, SensorModel

CACHED_SUBSETS = 8


@dataclass(frozen=True)
class Observation:
    """A reading in scaled units, with the reference for the sensors it has."""

    deviation: Vector  # y - b, NaN where a sensor is not used
    live: Mask
    reference: Reference

    @property
    def values(self) -> Vector:
        return self.deviation[self.live]

    def mean(self) -> Vector:
        """mu_G"""
        return self.reference.gain @ self.values

    def curves(self) -> Matrix:
        """The likelihood of each scale under the transport's model, then under the gate's."""
        return np.stack([self.reference.retained.curve(self.values), self.reference.total.curve(self.values)])

    def energies(self) -> Vector:
        return self.reference.total.energies(self.values)


@dataclass(frozen=True)
class ModalPosterior:
    """One event's posterior over the modal coefficients."""

    mean: Vector
    deviations: Matrix  # samples less their mean, after transport, (samples, modes)
    correction: Vector  # mean - mu_G
    base_variance: Vector  # of the samples before transport
    reference_variance: Vector  # the diagonal of Sigma_G for the live sensors

    def marginals(self, basis: Basis) -> Ensemble:
        decoded = basis.loadings @ self.deviations.T.astype(np.float32)
        decoded.sort(axis=1)
        return Ensemble(basis.decode(self.mean), decoded * basis.scale[:, None])


class Sampler:
    """Draws modal posteriors. Only a set of live sensors that it has not just seen needs a factorisation."""

    def __init__(self, sensors: SensorModel, complete: Reference, network: Network, steps: int) -> None:
        self._sensors, self._complete, self._network, self._steps = sensors, complete, network, steps
        self._subset = lru_cache(CACHED_SUBSETS)(
            lambda live: Reference.of(sensors[np.frombuffer(live, bool)], complete)
        )

    def observe(self, values: Vector, live: Mask) -> Observation:
        reference = self._complete if live.all() else self._subset(live.tobytes())
        return Observation(np.where(live, values - self._sensors.offset, np.nan), live, reference)

    def sample(
        self, observation: Observation, draws: Matrix, alpha: float | None, *, learnt: bool, centred: bool
    ) -> ModalPosterior:
        """Carry standard normal `draws` to the posterior, transported to `alpha` unless that is None.

        Without `learnt` the network is left out, which gives the Gaussian reference. With `centred`
        the mean is the encoder's own estimate, free of sampling error, rather than the samples' mean.
        """
        reference, analytic = observation.reference, observation.mean()
        residuals, centre = draws, np.zeros_like(analytic)
        if learnt:
            filled = np.where(observation.live, observation.deviation, self._sensors.observation @ analytic)
            condition = self._network.encode(filled[None], observation.live[None].astype(float))
            flowed = heun(lambda t, u: self._network.velocity(t, u, condition.code), draws, self._steps)
            residuals, centre = condition.scale * flowed, condition.centre[0]
        drift = residuals.mean(axis=0, dtype=float)
        correction = self._complete.root @ centre
        if not centred:
            correction += reference.root @ drift
        deviations = (residuals - drift) @ reference.root.T
        return ModalPosterior(
            mean=analytic + correction,
            deviations=deviations if alpha is None else reference.transport(deviations, alpha),
            correction=correction,
            base_variance=deviations.var(axis=0),
            reference_variance=reference.covariance.diagonal(),
        )
