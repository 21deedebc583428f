"""Whether the network has learnt anything: its error beside the reference's, on validation runs."""

from dataclasses import dataclass

import numpy as np

from edge_runtime.arrays import Matrix
from edge_runtime.posterior.flow import Network
from training.held_out import HeldOut

LEAST_GAIN = 0.02  # of the reference's error
RESAMPLES, CONFIDENCE = 400, 0.95


@dataclass(frozen=True)
class Verdict:
    nrmse: float
    reference_nrmse: float
    use_network: bool


def judge(validation: HeldOut, network: Network, seed: int) -> Verdict:
    """The network is used if it gains at least LEAST_GAIN in nearly every resampling of the runs."""
    generator = np.random.default_rng(seed)
    sensors, reference, basis, truth = (
        validation.sensors,
        validation.reference,
        validation.basis,
        validation.truth,
    )
    readings = generator.normal(validation.clean - sensors.offset, sensors.noise)
    analytic = readings @ reference.gain.T
    learnt = analytic + network.encode(readings, np.ones_like(readings)).centre @ reference.root.T
    channels = np.flatnonzero(np.diff(basis.channel, prepend=-1))

    def sums(values: Matrix) -> Matrix:
        """Of squares, (runs, channels)."""
        squares = np.add.reduceat(values**2, channels, axis=1)
        return np.array([squares[run].sum(axis=0) for run in validation.runs])

    ours, theirs = (
        sums(basis.mean + basis.scale * (c @ basis.loadings.T) - truth) for c in (learnt, analytic)
    )
    size = np.maximum(sums(truth).sum(axis=0), np.finfo(float).tiny)

    def nrmse(squares: Matrix) -> Matrix:
        return np.sqrt(squares / size).mean(axis=-1)

    weights = generator.multinomial(len(ours), np.full(len(ours), 1 / len(ours)), RESAMPLES)
    gains = nrmse(weights @ ours) < (1 - LEAST_GAIN) * nrmse(weights @ theirs)
    used = bool(gains.mean() >= CONFIDENCE)
    return Verdict(float(nrmse(ours.sum(axis=0))), float(nrmse(theirs.sum(axis=0))), used)
