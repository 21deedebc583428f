"""From a reading to modal samples: the analytic mean, the flow and the transport."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from edge_runtime.arrays import Mask, Matrix, Vector
from edge_runtime.posterior.basis import Basis
from edge_runtime.posterior.flow import Condition, Network, heun
from edge_runtime.posterior.marginals import Ensemble
from edge_runtime.posterior.reference import Reference, SensorModel

CACHED_SUBSETS = 8


@dataclass(frozen=True)
class Observation:
    """A reading in scaled units, with its live sensors' reference and what the encoder makes of it."""

    deviation: Vector  # y - b, NaN where a sensor is not used
    live: Mask
    reference: Reference
    lost: Matrix  # lost^T lost is what the missing sensors add to Sigma_G, (missing, modes)
    mean: Vector  # mu_G
    condition: Condition | None  # None without a network
    misses: Vector  # in the trial: the network's, then the reference's

    def curves(self) -> Matrix:
        """The likelihood of each scale under the transport's model, then under the gate's."""
        values = self.deviation[self.live]
        return np.stack([self.reference.retained.curve(values), self.reference.total.curve(values)])

    def energies(self) -> Vector:
        """The band energies, followed by the misses."""
        return np.concatenate([self.reference.total.energies(self.deviation[self.live]), self.misses])


@dataclass(frozen=True)
class ModalPosterior:
    """One event's posterior over the modal coefficients."""

    mean: Vector
    deviations: Matrix  # samples less their mean, after transport, (samples, modes)
    correction: Vector  # mean - mu_G
    base_variance: Vector  # of the samples before transport
    reference_variance: Vector  # the diagonal of Sigma_G for the live sensors
    lost: Matrix  # the observation's

    def marginals(self, basis: Basis, samples: int | None = None) -> Ensemble:
        decoded = basis.project(self.deviations[:samples])
        decoded.sort(axis=1)
        return Ensemble(basis.decode(self.mean), decoded * basis.scale[:, None])


class Sampler:
    """Draws modal posteriors. Only a set of live sensors that it has not just seen needs a factorisation."""

    def __init__(
        self, sensors: SensorModel, complete: Reference, network: Network | None, steps: int
    ) -> None:
        self._sensors, self._complete, self._network, self._steps = sensors, complete, network, steps
        self._seen_root = sensors.observation @ complete.root
        self._for_live = lru_cache(CACHED_SUBSETS)(self._factorise)

    def observe(self, values: Vector, live: Mask) -> Observation:
        """Encode the reading, and in the same pass a copy of it for each fold of the trial."""
        reference, lost = self._for_live(live.tobytes())
        deviation, trial = np.where(live, values - self._sensors.offset, np.nan), reference.trial
        seen = deviation[live]
        predicted = trial.prediction @ seen
        misses, condition = np.full(2, trial.miss(seen - predicted)), None
        if self._network is not None:
            shown = np.zeros((trial.fold.max() + 2, len(live)), bool)
            shown[:, live] = trial.fold != np.arange(-1, len(shown) - 1)[:, None]
            filled = np.empty(shown.shape)
            filled[:, live] = np.where(shown[:, live], seen, predicted)
            if not live.all():
                filled[:, ~live] = filled[:, live] @ reference.gain.T @ self._sensors.observation[~live].T
            encoded = self._network.encode(filled, shown)
            condition = Condition(*(part[:1] for part in encoded))
            learnt = np.einsum("ij,ij->i", self._seen_root[live], encoded.centre[1 + trial.fold])
            misses[0] = trial.miss(seen - predicted - learnt)
        return Observation(deviation, live, reference, lost, reference.gain @ seen, condition, misses)

    def sample(
        self, observation: Observation, draws: Matrix, alpha: float | None, *, learnt: bool, centred: bool
    ) -> ModalPosterior:
        """Carry standard normal `draws` to the posterior, transported to `alpha` unless that is None.

        Without `learnt` the network is left out, which gives the Gaussian reference. With `centred`
        the mean is the encoder's own estimate, free of sampling error, rather than the samples' mean.
        """
        reference, analytic = observation.reference, observation.mean
        residuals, centre = draws, np.zeros_like(analytic)
        network, condition = self._network, observation.condition
        if learnt and network and condition:
            flowed = heun(
                lambda time, state: network.velocity(time, state, condition.code), draws, self._steps
            )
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
            lost=observation.lost,
        )

    def _factorise(self, key: bytes) -> tuple[Reference, Matrix]:
        live, sensors, complete = np.frombuffer(key, bool), self._sensors, self._complete
        if live.all():
            return complete, np.zeros((0, len(complete.root)))
        reference = Reference.of(sensors[live], complete)
        # The missing values' covariance given the rest is R^T R, and mu_G would have moved with them.
        unknown = np.vstack([(sensors.observation[~live] @ reference.root).T, np.diag(sensors.noise[~live])])
        return reference, np.linalg.qr(unknown).R @ complete.gain[:, ~live].T
