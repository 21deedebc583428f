"""Learns how well each sensor follows from the others, and how much evidence convicts one."""

from dataclasses import replace

import numpy as np

from edge_runtime.arrays import Indices, Mask, Matrix, Vector
from edge_runtime.readings.evidence import LEAST_LIMITS, SPIKES, TAIL, loss
from edge_runtime.readings.health import SensorHealth
from edge_runtime.readings.peers import HealthModel, Peers, prominence

FOLDS = 5
MOST_EVENTS = 20_000
SHRINKAGES = (0.0, 1e-3, 1e-2, 0.1, 1.0, 10.0)
MARGIN = 1.5  # of a limit over the most that healthy training data reaches


def fit_health(
    clean: Matrix, noise: Vector, run: Indices, time: Vector | None, validation: Mask, seed: int
) -> HealthModel:
    """Fit the predictions on the training runs, then set intervals and limits by replaying every run.

    `clean` is (events, sensors), free of noise, in scaled units and in file order.
    """
    noise = np.asarray(noise, dtype=float)
    values = np.random.default_rng(seed).normal(clean, noise)
    training = ~validation if (~validation).sum() > 1 else np.ones_like(validation)
    fitted, folds = np.asarray(clean[training], dtype=float), _folds(run[training])
    fits = [_fit(fitted, values[training], noise, folds, centred) for centred in (True, False)]
    model, _ = min(fits, key=lambda fit: fit[1])
    order = np.lexsort((np.arange(len(run)) if time is None else time, run))
    return _calibrate(model, values[order[:MOST_EVENTS]])


def _folds(run: Indices) -> Indices:
    """Whole runs where there are enough, and otherwise consecutive blocks."""
    names, index = np.unique(run, return_inverse=True)
    return index % FOLDS if len(names) >= 3 else np.arange(len(run)) * FOLDS // len(run)


def _precision(deviations: Matrix, noise: Vector, shrinkage: float) -> Matrix:
    moment = deviations.T @ deviations / len(deviations)
    return np.linalg.inv(moment + np.diag(noise**2 + shrinkage * deviations.var(axis=0)))


def _fit(
    clean: Matrix, values: Matrix, noise: Vector, folds: Indices, centred: bool
) -> tuple[HealthModel, float]:
    """A model without limits, about the mean or about zero, and its loss on runs it was not fitted to."""
    origin = clean.mean(axis=0) * centred
    size = np.hypot(clean.std(axis=0), noise)
    clean, values = clean - origin, values - origin

    def held_out(shrinkage: float) -> Matrix:
        residuals = np.empty_like(values)
        for fold in np.unique(folds):
            precision = _precision(clean[folds != fold], noise, shrinkage)
            residuals[folds == fold] = values[folds == fold] @ precision / precision.diagonal()
        return residuals

    shrinkage = min(SHRINKAGES, key=lambda each: np.log(held_out(each).std(axis=0)).sum())
    precision = _precision(clean, noise, shrinkage)
    quiet = precision**2 @ noise**2 / precision.diagonal() ** 2
    some = slice(None, None, 1 + len(values) // MOST_EVENTS)
    base, own, nearby, score = _fit_spread(
        values[some] / size, held_out(shrinkage)[some] / size, quiet / size**2
    )
    never = np.full(len(noise), np.inf)
    limits = np.tile(never, (len(LEAST_LIMITS), 1))
    spread = base * size**2, own * size**2, nearby * size[:, None] ** 2
    return HealthModel(origin, size, noise, precision, quiet, *spread, never, limits, never, never), score


def _fit_spread(values: Matrix, residuals: Matrix, quiet: Vector) -> tuple[Vector, Vector, Matrix, float]:
    """The non-negative terms of the spread, by multiplicative ascent of the Student likelihood."""
    count = values.shape[1]
    energy, expected, squares = values**2, (values - residuals) ** 2, residuals**2
    level = np.maximum((energy.sum(axis=1, keepdims=True) - energy) / max(count - 1, 1), 1.0)
    start = squares.mean(axis=0) / 4
    base, own = start.copy(), start / (expected.mean(axis=0) + 1)
    nearby = (1 - np.eye(count)) * np.outer(start, 1 / (count * (energy.mean(axis=0) + 1)))
    for _ in range(int(np.clip(len(values) // count, 3, 30))):  # few events: stay near the even start
        variance = quiet + base * level + own * expected + energy @ nearby.T
        down = 1 / variance
        up = down * (TAIL + 1) * squares / (TAIL * variance + squares)
        base *= (up * level).sum(axis=0) / (down * level).sum(axis=0)
        own *= (up * expected).sum(axis=0) / ((down * expected).sum(axis=0) + 1e-300)
        nearby *= (up.T @ energy) / (down.T @ energy)
    return base, own, nearby, float((loss(residuals / np.sqrt(variance)) + np.log(variance) / 2).mean())


def _calibrate(model: HealthModel, values: Matrix) -> HealthModel:
    """Replay healthy readings with nothing ever convicted, and set each limit above what they reach."""
    count = len(model.noise)
    peers, health = (
        Peers(model, np.ones(count, dtype=bool)),
        SensorHealth(replace(model, interval=np.full(count, 2.0))),
    )
    errors, height, wild, most = np.empty_like(values), np.zeros(count), 0.0, np.zeros(model.limits.shape)
    for index, reading in enumerate(values):
        said = peers.predict(reading)
        errors[index] = np.abs(said.residual) / said.spread
        height = np.maximum(height, said.height(model.size))
        wild = max(wild, prominence(np.abs(reading - model.origin) / model.size).max())
        health.check(index, reading)
        most = np.maximum(most, health.evidence)
    limits = np.maximum(MARGIN * most, LEAST_LIMITS[:, None])
    limits[SPIKES] = LEAST_LIMITS[SPIKES]
    return replace(
        model,
        interval=np.quantile(errors, 0.9, axis=0),
        limits=limits,
        spike=np.maximum(MARGIN * height, 8.0),
        wild=np.full(count, max(5 * wild, 100.0)),
    )
