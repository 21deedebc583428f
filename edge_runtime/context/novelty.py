"""Notices a level that the current state does not explain, without waiting for a refit."""

import numpy as np

from edge_runtime.arrays import Matrix, Vector
from edge_runtime.context.bins import AMPLITUDE, SUPPORT

WINDOW = 30  # bins
_FEWEST_OTHERS = 5
_RESOLUTION = 0.08  # smallest spread of a state's log amplitude
_CLIP, _SLACK, _DOUBT, _ALARM = 3.0, 0.8, 0.4, 6.0  # standard deviations


def moments(features: Matrix) -> Matrix:
    """1, the amplitude, its square and the support, along the last axis."""
    amplitude = features[..., AMPLITUDE]
    return np.stack([np.ones_like(amplitude), amplitude, amplitude**2, features[..., SUPPORT]], axis=-1)


def unfamiliar_run(features: Matrix, shares: Vector, totals: Vector) -> int:
    """How many of a state's latest bins lie to one side of its others; 0 if they are ordinary.

    A cumulative-sum test, clipped so that it takes three bins however far they lie. `features` and
    `shares` (of the state) are those bins', newest first; `totals` sums `moments` over all the state's.
    """
    count, first, second, support = (totals - (shares[:, None] * moments(features)).cumsum(axis=0)).T
    enough = count >= _FEWEST_OTHERS
    count = np.maximum(count, _FEWEST_OTHERS)
    mean = first / count
    variance = np.maximum(second / count - mean**2, _RESOLUTION**2) * (count + 1) / (count - 3)
    # Row i takes the newest i + 1 bins as the run and measures them against the rest.
    scores = (features[:, AMPLITUDE] - mean[:, None]) / np.sqrt(variance)[:, None]
    scores *= np.minimum(np.exp(features[:, SUPPORT] - (support / count)[:, None]), 1)  # thin bins vary more
    scores = np.tril(np.clip(scores, -_CLIP, _CLIP))
    lengths = np.arange(1, len(features) + 1)
    slack = _SLACK + _DOUBT * lengths / count  # few other bins may themselves be the unusual ones
    evidence = enough * (np.abs(scores.sum(axis=1)) - slack * lengths)
    return int(evidence.argmax()) + 1 if evidence.max() > _ALARM else 0
