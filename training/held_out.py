"""Runs that a model has not seen, with that model: the only events a spread may be fitted on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from edge_runtime.arrays import Indices, Matrix, Vector
from edge_runtime.posterior.basis import Basis
from edge_runtime.posterior.reference import Reference, SensorModel
from training.snapshots import Snapshots
from training.source import Source, values_at

MOST_FOLDS = 12
ENOUGH_RUNS = 30
LOSSLESS = 0.01  # the truncation's variance over the reference's


@dataclass(frozen=True)
class HeldOut:
    """`clean` and `truth` have a row for each event; `runs` lists each run's rows in time order."""

    sensors: SensorModel
    reference: Reference
    variances: Vector  # the field variance of each mode
    basis: Basis  # the field values at which errors are measured
    runs: Sequence[Indices]
    clean: Matrix  # at the sensors, scaled
    truth: Matrix  # at the basis, in physical units


def validation_runs(
    snapshots: Snapshots, source: Source, reference: Reference, basis: Basis, rows: Indices
) -> HeldOut:
    """The validation split, for the model as trained. `basis` holds the field's `rows`."""
    events = np.flatnonzero(source.validation)
    runs = [np.searchsorted(events, run) for run in source.runs(source.validation)]
    truth = values_at(snapshots, events, rows)
    return HeldOut(source.sensors, reference, source.pod.variances, basis, runs, source.clean[events], truth)


def reference_folds(source: Source, validation: HeldOut) -> list[HeldOut]:
    """What the Gaussian reference's spread is fitted on.

    A handful of validation runs says little of how the next one will differ. The reference is cheap
    to fit, so every run then takes a turn as the validation set of one fitted to the other runs. That
    needs modes that lose nothing, since the POD itself is not fitted again.
    """
    basis = validation.basis
    runs = source.runs(np.ones(len(source.run), bool))
    lossless = basis.truncation.sum() <= LOSSLESS * basis.reference.sum()
    if len(validation.runs) >= ENOUGH_RUNS or len(runs) < 3 or not lossless:
        return [validation]
    return [_fold(source, basis, runs[start::MOST_FOLDS]) for start in range(min(MOST_FOLDS, len(runs)))]


def _fold(source: Source, basis: Basis, runs: list[Indices]) -> HeldOut:
    """With c = mean + turn c', the other runs' c' are centred and white, as the reference expects."""
    events = np.concatenate(runs)
    others = np.delete(source.coefficients, events, axis=0)
    mean, field_scale = others.mean(axis=0), np.sqrt(source.pod.variances)
    variances, modes = np.linalg.eigh(np.atleast_2d(np.cov(others * field_scale, rowvar=False, bias=True)))
    variances = np.maximum(variances, 0)
    turn = modes * np.sqrt(variances) / field_scale[:, None]
    observation = source.sensors.observation
    sensors = replace(
        source.sensors, offset=source.sensors.offset + observation @ mean, observation=observation @ turn
    )
    reference = Reference.of(sensors)
    loadings = basis.loadings @ turn
    refitted = replace(
        basis,
        mean=basis.decode(mean),
        loadings=loadings.astype(np.float32),
        reference=np.square(loadings @ reference.root).sum(axis=1).astype(np.float32),
    )
    truth = basis.mean + basis.scale * (source.coefficients[events] @ basis.loadings.T)
    places = np.split(np.arange(len(events)), np.cumsum([len(run) for run in runs[:-1]], dtype=int))
    return HeldOut(sensors, reference, variances, refitted, places, source.clean[events], truth)
