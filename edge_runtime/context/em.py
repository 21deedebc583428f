"""Expectation-maximisation for the HSMM, run as a Markov chain of phases on hmmlearn's forward-backward.

hmmlearn's compiled passes are called directly, because its model classes import scikit-learn, which
would more than double a refit's memory.
"""

from dataclasses import dataclass

import numpy as np
from hmmlearn import _hmmc

from edge_runtime.arrays import Indices, Matrix
from edge_runtime.context.hsmm import PHASES, TAIL, Hsmm, by_state, emissions, jump_chances

ITERATIONS = 25
GAIN = 2e-3  # log-likelihood a bin, below which EM stops


@dataclass(frozen=True)
class Expectation:
    """What a model makes of some bins."""

    model: Hsmm
    log_likelihood: float
    phases: Matrix  # posteriors, (bins, phases)
    moves: Matrix  # the expected number of steps from each phase to each


def expect(model: Hsmm, features: Matrix, lengths: Indices) -> Expectation:
    """`lengths` are those of the unbroken sequences."""
    chances = np.exp(model.log_likelihood(features)).repeat(PHASES, axis=1)
    start, transitions = model.start, model.transitions
    total, moves, phases = 0.0, np.zeros_like(transitions), []
    for sequence in np.split(chances, np.cumsum(lengths)[:-1]):
        log_likelihood, forward, scaling = _hmmc.forward_scaling(start, transitions, sequence)
        backward = _hmmc.backward_scaling(start, transitions, sequence, scaling)
        moves += _hmmc.compute_scaling_xi_sum(forward, transitions, backward, sequence)
        total, joint = total + log_likelihood, forward * backward
        phases.append(joint / joint.sum(axis=1, keepdims=True))
    return Expectation(model, total, np.concatenate(phases), moves)


def maximise(found: Expectation, features: Matrix) -> Hsmm:
    """The phases of a state share its parameters."""
    states = found.model.states
    trust = (TAIL + features.shape[1]) / (TAIL + found.model.distances(features))
    moves = found.moves.reshape(states, PHASES, states, PHASES)
    # Each bin is a trial of `stay`, and so is each of the PHASES - 1 choices made on entering a state.
    entries = np.einsum("ijp,ij->jp", moves[:, -1], 1 - np.eye(states))
    stays = np.einsum("kpkp->k", moves) + (entries * np.arange(PHASES)[::-1]).sum(axis=1)
    trials = moves.sum(axis=(1, 2, 3)) + (PHASES - 1) * entries.sum(axis=1)
    means, scatters = emissions(features, by_state(found.phases), trust)
    return Hsmm(means, scatters, (stays + 1) / (trials + 2), jump_chances(moves[:, -1].sum(axis=2)))


def converge(model: Hsmm, features: Matrix, lengths: Indices) -> Expectation:
    before, found = -np.inf, expect(model, features, lengths)
    for _ in range(ITERATIONS):
        gain, before = found.log_likelihood - before, found.log_likelihood
        found = expect(maximise(found, features), features, lengths)
        if gain < GAIN * len(features):
            break
    return found
