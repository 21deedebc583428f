"""Fits the HSMM with hmmlearn. Slow to import: only a refit loads this module."""

from itertools import pairwise
from typing import Any

import numpy as np
from hmmlearn.base import BaseHMM, ConvergenceMonitor

from edge_runtime.arrays import Indices, Matrix, Vector
from edge_runtime.context.bins import AMPLITUDE, SUPPORT
from edge_runtime.context.hsmm import PHASES, TAIL, Hsmm, by_state, emissions, jump_chances, mean_segments

_SHORT_SEGMENTS, _LONG_SEGMENTS = 3.0, 9.0  # mean bins; between them it depends on the contrast
_ESTABLISHED = 30  # bins in a state
_CONTRAST = 5.5  # standard errors of a segment's scale, between two states
_ITERATIONS = 25
_GAIN = 2e-3  # log-likelihood a bin, below which EM stops


class PhaseChain(BaseHMM):
    """The HSMM as hmmlearn sees it: a Markov chain whose phases share their state's parameters."""

    def __init__(self, model: Hsmm, tol: float = 0.0) -> None:
        super().__init__(model.states * PHASES, n_iter=_ITERATIONS, params="t", implementation="scaling")
        self.monitor_ = _QuietMonitor(tol, _ITERATIONS, verbose=False)
        self._use(model)

    def _use(self, model: Hsmm) -> None:
        self.model, self.startprob_, self.transmat_ = model, model.start, model.transitions

    def _init(self, features: Matrix, lengths: Indices | None = None) -> None:
        self._features = features

    def _compute_log_likelihood(self, features: Matrix) -> Matrix:
        return self.model.log_likelihood(features).repeat(PHASES, axis=1)

    def _initialize_sufficient_statistics(self) -> dict[str, Any]:
        return {**super()._initialize_sufficient_statistics(), "posteriors": []}

    def _accumulate_sufficient_statistics(
        self, stats: dict[str, Any], features: Matrix, lattice: Matrix, posteriors: Matrix, *passes: Matrix
    ) -> None:
        super()._accumulate_sufficient_statistics(stats, features, lattice, posteriors, *passes)
        stats["posteriors"].append(by_state(posteriors))

    def _do_mstep(self, stats: dict[str, Any]) -> None:
        states, features = self.model.states, self._features
        trust = (TAIL + features.shape[1]) / (TAIL + self.model.distances(features))
        moves = stats["trans"].reshape(states, PHASES, states, PHASES)
        # Each bin is a trial of `stay`, and so is each of the PHASES - 1 choices made on entering a state.
        entries = np.einsum("ijp,ij->jp", moves[:, -1], 1 - np.eye(states))
        stays = np.einsum("kpkp->k", moves) + (entries * np.arange(PHASES)[::-1]).sum(axis=1)
        trials = moves.sum(axis=(1, 2, 3)) + (PHASES - 1) * entries.sum(axis=1)
        means, scatters = emissions(features, np.concatenate(stats["posteriors"]), trust)
        self._use(Hsmm(means, scatters, (stays + 1) / (trials + 2), jump_chances(moves[:, -1].sum(axis=2))))


class _QuietMonitor(ConvergenceMonitor):
    """Floors and priors can lower the likelihood a little at the end, which hmmlearn would log as a fault."""

    def report(self, log_prob: float) -> None:
        self.history.append(log_prob)
        self.iter += 1


def select(features: Matrix, lengths: Indices, most_states: int) -> tuple[Hsmm, Matrix]:
    """The best model by BIC among those whose segments are long enough, and its phase posteriors.

    `lengths` are those of the unbroken sequences. One state, which is pooling, always qualifies.
    """
    bins, size = features.shape

    def attempt(labels: Indices, states: int) -> tuple[float, Hsmm, Matrix]:
        chain = PhaseChain(Hsmm.of_segments(features, np.eye(states)[labels]), _GAIN * bins)
        likelihood, phases = chain.fit(features, lengths).score_samples(features, lengths)
        # A state's parameters are paid for by its own bins, so a rare regime is not priced out.
        sizes = np.maximum(by_state(phases).sum(axis=0), _LONG_SEGMENTS)
        penalty = 0.5 * (size * (size + 3) / 2 + states - 1) * np.log(sizes).sum()
        return likelihood - penalty, chain.model, phases

    padded = np.pad(features, ((2, 2), (0, 0)), mode="reflect")
    smooth = np.median(np.lib.stride_tricks.sliding_window_view(padded, 5, axis=0), axis=2)
    score, model, phases = attempt(np.zeros(bins, int), 1)
    for states in range(2, most_states + 1):
        if states > model.states + 2 or states * _SHORT_SEGMENTS > bins:
            break
        starts = [_clusters(smooth, states)]
        if states == model.states + 1:
            starts += _splits(smooth[:, AMPLITUDE], by_state(phases).argmax(axis=1))
        for labels in starts:
            found = attempt(labels, states)
            if found[0] > score and _long_enough(features, by_state(found[2])):
                score, model, phases = found
    return model, phases


def _long_enough(features: Matrix, posteriors: Matrix) -> bool:
    """Whether every state lasts long, or long enough for its scale to be told from the nearest states'."""
    weights, amplitude = posteriors.T * np.exp(2 * features[:, SUPPORT]), features[:, AMPLITUDE]
    bins = posteriors.sum(axis=0)
    segments = mean_segments(posteriors.argmax(axis=1), len(bins))
    if segments.min() < _SHORT_SEGMENTS:
        return False
    weights /= weights.sum(axis=1, keepdims=True)
    centres = (weights * amplitude).sum(axis=1)
    variances = (weights * (amplitude - centres[:, None]) ** 2).sum(axis=1)
    for pair in map(list, pairwise(np.argsort(centres))):
        established = segments[pair].min() >= _LONG_SEGMENTS and bins[pair].min() >= _ESTABLISHED
        error = np.sqrt(variances[pair].mean() / segments[pair].min())
        if not established and np.ptp(centres[pair]) < _CONTRAST * error:
            return False
    return True


def _clusters(points: Matrix, count: int) -> Indices:
    """K-means from far-flung centres, which finds a rare regime."""

    def gaps(centres: Matrix) -> Matrix:
        return ((points[:, None] - centres) ** 2).sum(axis=2)

    centres = np.median(points, axis=0, keepdims=True)
    while len(centres) < count:
        centres = np.vstack([centres, points[gaps(centres).min(axis=1).argmax()]])
    for _ in range(5):
        labels = gaps(centres).argmin(axis=1)
        for label in np.unique(labels):
            centres[label] = points[labels == label].mean(axis=0)
    return labels


def _splits(amplitude: Vector, labels: Indices) -> list[Indices]:
    """The labellings made by parting one state into its weaker and its stronger bins."""
    return [
        np.where(
            (labels == state) & (amplitude > amplitude[labels == state].mean()), labels.max() + 1, labels
        )
        for state in np.unique(labels)
    ]
