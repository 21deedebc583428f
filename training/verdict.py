"""Whether the network has learnt anything: its error beside the reference's, on validation runs."""

from dataclasses import dataclass

import numpy as np

from edge_runtime.arrays import Matrix
from edge_runtime.posterior.basis import Basis
from edge_runtime.posterior.flow import Network
from edge_runtime.posterior.reference import Reference
from training.source import Source

LEAST_GAIN = 0.02  # of the reference's error
RESAMPLES, CONFIDENCE = 400, 0.95


@dataclass(frozen=True)
class Verdict:
    nrmse: float
    reference_nrmse: float
    use_network: bool


def judge(
    source: Source, reference: Reference, network: Network, basis: Basis, truth: Matrix, seed: int
) -> Verdict:
    """The network is used if it gains at least LEAST_GAIN in nearly every resampling of the runs.

    `truth` holds the validation events' values at the rows of `basis`.
    """
    generator = np.random.default_rng(seed)
    readings = generator.normal(source.deviations[source.validation], source.sensors.noise)
    analytic = readings @ reference.gain.T
    learnt = analytic + network.encode(readings, np.ones_like(readings)).centre @ reference.root.T
    run = np.unique(source.run[source.validation], return_inverse=True)[1]
    channels = np.flatnonzero(np.diff(basis.channel, prepend=-1))

    def sums(values: Matrix) -> Matrix:
        """Of squares, (runs, channels)."""
        total = np.zeros((run.max() + 1, len(channels)))
        np.add.at(total, run, np.add.reduceat(values**2, channels, axis=1))
        return total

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
