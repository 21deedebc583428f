"""How the truncation errors of different field values go together."""

import numpy as np

from edge_runtime.arrays import Array, Matrix

NARROWEST, WIDEST = 64, 512
VALUES = 2**21  # the sketch of a small field is widened up to this size
EVENTS = 1024  # mixed at once


class ResidualSketch:
    """Random mixtures of the events' residuals, one row for each field value.

    The cosine between two rows estimates the correlation of their truncation errors. The truncation
    variance of any weighted sum then follows without the snapshots, to about sqrt(2 / width) of itself.
    """

    def __init__(self, values: int, seed: int) -> None:
        self._mixtures = np.zeros((values, min(max(VALUES // values, NARROWEST), WIDEST)), np.float32)
        self._generator = np.random.default_rng([seed, 1])

    def add(self, residuals: Matrix, weight: float) -> None:
        """Add some events, (events, values), each with `weight` in the covariance."""
        for start in range(0, len(residuals), EVENTS):
            part = residuals[start : start + EVENTS]
            draws = self._generator.standard_normal((len(part), self._mixtures.shape[1]), np.float32)
            self._mixtures += part.T @ (draws * np.float32(weight**0.5))

    def directions(self) -> Array:
        """The rows at unit length, or 0 where nothing is left out, (values, width)."""
        lengths = np.linalg.norm(self._mixtures, axis=1, keepdims=True)
        return (self._mixtures / np.where(lengths > 0, lengths, 1)).astype(np.float16)
