"""Fitting the spread's weights to errors on validation events, by penalised maximum likelihood."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from edge_runtime.arrays import Indices, Mask, Matrix, Vector
from edge_runtime.posterior.spread import FEWEST_DEGREES, LOG_EXTRA_DEGREES, TERMS, Spread
from training.network import single

PENALTIES = (1e-1, 1e-2, 1e-3, 1e-4)
FOLDS = 3
SEARCH_VALUES = 60_000  # enough to choose a penalty
ITERATIONS = 60
# Before any data: the samples' variance plus the truncation's, with 10 degrees of freedom.
START = (0.0, -3.0, 0.0, -4.0, -8.0, 2.0)


@dataclass(frozen=True)
class Errors:
    """Errors of the mean at some field values of some events, with what the runtime knew of each."""

    features: Matrix  # (events, features), the first a constant 1
    run: Indices  # (events,)
    event: Indices  # (values,)
    channel: Indices  # (values,)
    terms: Matrix  # (values, TERMS)
    error: Vector  # scaled, (values,)


class Regression:
    """Log weights that are linear in standardised features.

    Most of a slope is shared by all channels and terms. What a channel or a term adds to it is
    penalised more, so that one with few values borrows from the rest.
    """

    def __init__(self, errors: Errors, channels: int) -> None:
        self._errors = errors
        self._centre, spread = errors.features.mean(axis=0), errors.features.std(axis=0)
        self._inverse = np.where(spread > 1e-3, 1 / np.maximum(spread, 1e-3), 0)
        self._features = single((errors.features - self._centre) * self._inverse)
        count, rows = len(spread), TERMS + 1
        shapes = {
            "level": (rows,),
            "channel_level": (channels, 1),
            "channel_mix": (channels, rows),
            "slope": (count,),
            "channel_slope": (channels, 1, count),
            "term_slope": (rows, count),
        }
        self._parts = {name: torch.zeros(shape, requires_grad=True) for name, shape in shapes.items()}
        self._is_term = single(np.arange(rows) < TERMS)

    def _weights(self) -> tuple[Tensor, Tensor]:
        parts = self._parts
        levels = (
            torch.tensor(START)
            + parts["level"]
            + parts["channel_mix"]
            + parts["channel_level"] * self._is_term
        )
        return levels, (parts["slope"] + parts["channel_slope"]) * self._is_term[:, None] + parts[
            "term_slope"
        ]

    def _penalty(self) -> Tensor:
        size = {name: part.square().sum() for name, part in self._parts.items()}
        channels = len(self._parts["channel_level"])
        by_channel = 0.01 * size["channel_level"] + 0.1 * size["channel_mix"] + 4 * size["channel_slope"]
        return 0.01 * size["level"] + 0.1 * size["slope"] + size["term_slope"] + by_channel / channels

    def likelihood(self, chosen: Mask) -> "Likelihood":
        errors, channels = self._errors, len(self._parts["channel_level"])
        cell = torch.from_numpy(errors.event[chosen] * channels + errors.channel[chosen]).long()
        return Likelihood(cell, single(errors.terms[chosen]), single(errors.error[chosen] ** 2))

    def loss(self, likelihood: "Likelihood") -> Tensor:
        levels, slopes = self._weights()
        return likelihood((levels + torch.einsum("ef,ckf->eck", self._features, slopes)).flatten(0, 1))

    def fit(self, likelihood: "Likelihood", penalty: float, iterations: int) -> None:
        optimiser = torch.optim.LBFGS(
            self._parts.values(), max_iter=iterations, line_search_fn="strong_wolfe"
        )

        def objective() -> Tensor:
            optimiser.zero_grad()
            value = self.loss(likelihood) + penalty * self._penalty()
            value.backward()
            return value

        optimiser.step(objective)

    def spread(self) -> Spread:
        """The weights on the features as the runtime computes them."""
        levels, slopes = (part.detach().double().numpy() for part in self._weights())
        weights = slopes * self._inverse
        weights[..., 0] = levels - weights @ self._centre
        return Spread(weights)


@dataclass(frozen=True)
class Likelihood:
    """The mean negative log-density of some errors under Student's t, up to a constant."""

    cell: Tensor  # each value's row of the log weights
    terms: Tensor
    squared: Tensor

    def __call__(self, logs: Tensor) -> Tensor:
        nu = FEWEST_DEGREES + logs[:, TERMS:].clamp(*LOG_EXTRA_DEGREES).exp()
        norm = torch.lgamma(nu / 2) - torch.lgamma((nu + 1) / 2)
        weights = logs[:, :TERMS].clamp(-30, 30).exp() * (nu - 2)
        width = (weights.index_select(0, self.cell) * self.terms).sum(dim=1) + 1e-20
        power, constant = torch.cat([(nu + 1) / 2, norm], dim=1).index_select(0, self.cell).T
        return (constant + 0.5 * width.log() + power * torch.log1p(self.squared / width)).mean()


def fit_spread(errors: Errors, channels: int, generator: np.random.Generator) -> Spread:
    """The spread whose penalty predicts best for runs left out of the fit."""
    runs = np.unique(errors.run, return_inverse=True)[1]
    if runs.max() == 0:
        runs = np.arange(len(runs)) * FOLDS // len(runs)
    fold = (runs % FOLDS)[errors.event]
    searched = generator.random(len(fold)) < SEARCH_VALUES / len(fold)
    losses = np.zeros(len(PENALTIES))
    for held in np.unique(fold):
        regression = Regression(errors, channels)
        inside, outside = (regression.likelihood(searched & side) for side in (fold != held, fold == held))
        for place, penalty in enumerate(PENALTIES):
            regression.fit(inside, penalty, ITERATIONS)
            losses[place] += regression.loss(outside).item()
    penalty = PENALTIES[int(np.argmin(losses))]
    regression = Regression(errors, channels)
    regression.fit(regression.likelihood(searched), penalty, 2 * ITERATIONS)
    regression.fit(regression.likelihood(np.ones(len(fold), bool)), penalty, ITERATIONS)
    return regression.spread()
