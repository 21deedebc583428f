"""Which state each bin belongs to, and each state's sum of statistics."""

from collections.abc import Sequence
from itertools import takewhile

import numpy as np

from edge_runtime.arrays import Mask, Matrix, Vector
from edge_runtime.context.bins import AMPLITUDE, LONGEST_PAUSE, STATISTICS, Bin
from edge_runtime.context.hsmm import Hsmm, by_state
from edge_runtime.context.novelty import WINDOW, moments, unfamiliar_run
from edge_runtime.context.refits import Fit

_NEGLIGIBLE = 0.02  # a week of such probabilities would outweigh a rare state's own bins
_BLOCK = 256  # bins summed at once, so that the history is never copied whole


def features_of(bins: Sequence[Bin]) -> Matrix:
    return np.array([closed.features for closed in bins])


def after_gap(bins: Sequence[Bin], bin_seconds: float) -> Mask:
    """Whether each bin follows a long silence."""
    return np.diff([closed.end for closed in bins], prepend=-np.inf) > LONGEST_PAUSE * bin_seconds


def fit_to_segments(bins: Sequence[Bin], posteriors: Matrix) -> Fit:
    """A model made straight from a labelling, with no EM."""
    model = Hsmm.of_segments(features_of(bins), posteriors)
    phases = model.start.reshape(model.states, -1) * posteriors[-1][:, None]
    return Fit(model, posteriors, phases.ravel() / phases.sum())


class Labels:
    """A fit, carried forward bin by bin at a cost that does not grow with the history.

    With `trim`, a bin beside a change of state has next to no weight: it may hold some of both, and
    a few seconds of heavy traffic would outweigh minutes of light.
    """

    def __init__(self, fit: Fit, bins: Sequence[Bin], bin_seconds: float, trim: bool) -> None:
        """`bins` begin with those of the fit and may go on beyond them."""
        self.origin, self.model, self._phases = fit, fit.model, fit.phases
        self._bin_seconds, self._trim = bin_seconds, trim
        known = len(fit.posteriors)
        self._bins, self._posteriors = list(bins[:known]), list(fit.posteriors)
        weights, self._settled = self._weights(fit.posteriors), np.zeros((fit.model.states, *STATISTICS))
        for start in range(0, known - 1, _BLOCK):
            block = slice(start, min(start + _BLOCK, known - 1))
            statistics = np.array([closed.statistics for closed in self._bins[block]])
            self._settled += np.einsum("nk,nrg->krg", weights[block], statistics)
        self._moments = np.einsum("nk,nm->km", fit.posteriors, moments(features_of(self._bins)))
        for closed in bins[known:]:
            self.append(closed)

    def __len__(self) -> int:
        return len(self._bins)

    @property
    def fit(self) -> Fit:
        """The origin, carried to the newest bin."""
        return Fit(self.model, np.array(self._posteriors), self._phases)

    @property
    def latest(self) -> int:
        """The state of the newest bin."""
        return int(self._posteriors[-1].argmax())

    def forecast(self) -> Vector:
        """State probabilities of the next bin."""
        return by_state(self.model.predict(self._phases))

    def sums(self) -> Matrix:
        """Each state's weighted statistics, (states, 3, grid)."""
        return self._settled + self._share(-1)

    def append(self, closed: Bin) -> None:
        gap = after_gap([self._bins[-1], closed], self._bin_seconds)[-1]
        prior = self.model.start if gap else self.model.predict(self._phases)
        self._phases = self.model.update(prior, closed.features)
        self._bins.append(closed)
        self._posteriors.append(by_state(self._phases))
        self._settled += self._share(-2)
        self._moments += self._posteriors[-1][:, None] * moments(closed.features)

    def with_new_state(self, most_states: int) -> "Labels | None":
        """A labelling in which the latest bins have a state of their own, if they need one."""
        state = self.latest
        rows = takewhile(lambda row: row.argmax() == state, self._posteriors[: -WINDOW - 1 : -1])
        shares = np.array([row[state] for row in rows])
        features = features_of(self._bins[: -len(shares) - 1 : -1])
        run = unfamiliar_run(features, shares, self._moments[state])
        if not run:
            return None
        posteriors = np.array(self._posteriors)
        if self.model.states > most_states:  # make room by joining the two nearest in scale
            order = np.argsort(self.model.means[:, AMPLITUDE], kind="stable")
            at = np.diff(self.model.means[order, AMPLITUDE]).argmin()
            posteriors[:, order[at]] += posteriors[:, order[at + 1]]
            posteriors = np.delete(posteriors, order[at + 1], axis=1)
        posteriors = np.pad(posteriors, ((0, 0), (0, 1)))
        posteriors[-run:] = np.eye(posteriors.shape[1])[-1]
        return Labels(fit_to_segments(self._bins, posteriors), self._bins, self._bin_seconds, self._trim)

    def _share(self, index: int) -> Matrix:
        weights = self._weights(np.array(self._posteriors[-3:]))[index]
        return weights[:, None, None] * self._bins[index].statistics

    def _weights(self, posteriors: Matrix) -> Matrix:
        weights = np.where(posteriors < _NEGLIGIBLE, 0.0, posteriors)
        if not self._trim:
            return weights
        padded = np.vstack([posteriors[:1], posteriors, posteriors[-1:]])
        return weights * np.maximum(np.minimum(padded[:-2], padded[2:]), _NEGLIGIBLE)
