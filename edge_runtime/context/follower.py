"""Decides, reading by reading, which state the structure is in."""

from dataclasses import dataclass

import numpy as np

from edge_runtime.arrays import Matrix, Vector
from edge_runtime.context.bins import LONGEST_PAUSE

_GLANCE = 1 / 30  # of a bin; readings this close together show the same load and count as one
_STRONGEST = 8.0  # likelihood ratio of one glance
_LEAVE_BELOW = 0.1
_LEAST_PRIOR = 0.02
_KERNEL = np.exp(-0.5 * (np.arange(-4, 5) / 1.5) ** 2)


def level_chances(counts: Matrix) -> Matrix:
    """Each state's smoothed distribution of reading levels, from its counts, (states, grid)."""
    smooth = np.array([np.convolve(row, _KERNEL, "same") for row in counts])
    return smooth / np.maximum(smooth.sum(axis=1, keepdims=True), 1e-9) + 1e-3


@dataclass
class Follower:
    """A filter on the readings' levels that leans towards the HSMM's forecast for the open bin."""

    belief: Vector  # (states,)
    state: int = 0
    switched: bool = False  # within the open bin

    def see(self, elapsed: float, likelihood: Vector, forecast: Vector) -> None:
        """Take in one reading, `elapsed` bins after the last. Both vectors are over the states."""
        prior = np.ones_like(forecast) if elapsed > LONGEST_PAUSE else forecast + _LEAST_PRIOR
        kept = np.exp(-elapsed)
        belief = kept * self.belief + (1 - kept) * prior / prior.sum()
        belief *= np.maximum(likelihood / likelihood.max(), 1 / _STRONGEST) ** min(elapsed / _GLANCE, 1)
        self.belief = belief / belief.sum()
        if self.belief[self.state] < _LEAVE_BELOW * self.belief.max():
            self.state, self.switched = int(self.belief.argmax()), True
