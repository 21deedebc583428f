"""The snapshots reduced to what the rest of training needs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from edge_runtime.arrays import Indices, Mask, Matrix, Vector
from edge_runtime.errors import MorfError
from edge_runtime.manifest import Sensor, field_rows
from edge_runtime.posterior.basis import Pod
from edge_runtime.posterior.reference import SensorModel
from training.options import TrainingOptions
from training.pod import decompose
from training.snapshots import Snapshots
from training.split import hold_out, runs_of

DEAD_LOAD = 5.0  # a mean this many standard deviations from zero does not grow with the load
LEAST_NOISE = 1e-5  # of a sensor's or its channel's spread; less is lost in single precision


@dataclass(frozen=True)
class Events:
    """Every snapshot as modal coefficients and noise-free sensor values, in scaled units."""

    sensors: SensorModel
    variances: Vector  # the field variance of each mode
    coefficients: Matrix  # c, (events, modes)
    clean: Matrix  # H z, (events, sensors)
    run: Indices
    time: Vector  # the snapshots' own, or else their place in the file
    validation: Mask
    unloaded: Vector  # the coefficients of the field that is zero everywhere

    @property
    def deviations(self) -> Matrix:
        """H z - b"""
        return self.clean - self.sensors.offset

    def runs(self, chosen: Mask) -> list[Indices]:
        """The chosen events, run by run, each run in time order."""
        events = np.flatnonzero(chosen)
        events = events[np.lexsort((self.time[events], self.run[events]))]
        return np.split(events, np.flatnonzero(np.diff(self.run[events])) + 1)


@dataclass(frozen=True)
class Source(Events):
    """The events, with the way back to the field."""

    pod: Pod
    sensor_rows: Indices  # in the flattened field


def scales_with_load(sensors: SensorModel) -> bool:
    """Whether a heavier load can be taken to multiply the whole field, its mean included."""
    return bool(np.abs(sensors.offset / sensors.spread()).max() < DEAD_LOAD)


def unloaded(pod: Pod) -> Vector:
    """The coefficients of the field that is zero everywhere."""
    return -np.einsum("cp,cpm->m", pod.mean / pod.scales[:, None], pod.loadings) / pod.variances


def values_at(snapshots: Snapshots, events: Indices, rows: Indices) -> Matrix:
    """Some values of some events, in physical units. The whole of each event is checked to be finite."""
    values = np.empty((len(events), len(rows)))
    for place, block in snapshots.blocks(events):
        snapshots.check_finite(events[place], block)
        values[place] = block.reshape(len(block), -1)[:, rows]
    return values


def reduce(
    snapshots: Snapshots,
    sensors: Sequence[Sensor],
    options: TrainingOptions,
    seed: int,
    tick: Callable[[], None],
) -> Source:
    """Split the events, decompose the training ones, and model the sensors."""
    rows = field_rows(sensors, snapshots.channels, snapshots.points)
    readings = values_at(snapshots, np.arange(len(snapshots)), rows)
    if not np.ptp(readings, axis=0).any():
        raise MorfError(
            f"{snapshots.path}: the field never changes at any sensor. Check the sensors' points."
        )
    tick()
    validation = hold_out(snapshots, readings, options.validation_share, seed)
    pod, coefficients = decompose(snapshots, np.flatnonzero(~validation), options.modes, seed, tick)
    scales: Vector = pod.scales[rows // snapshots.points]
    clean, offset = readings / scales, pod.mean.ravel()[rows] / scales
    observation = pod.loadings.reshape(-1, len(pod.variances))[rows].astype(float)
    left_out = clean - offset - coefficients @ observation.T
    model = SensorModel(
        offset=offset,
        observation=observation,
        noise=np.maximum(
            [sensor.noise for sensor in sensors] / scales, LEAST_NOISE * clean.std(axis=0).clip(1)
        ),
        truncation=np.atleast_2d(np.cov(left_out, rowvar=False, bias=True)),
    )
    time = np.arange(len(snapshots), dtype=float) if snapshots.time is None else snapshots.time
    return Source(
        model,
        pod.variances,
        coefficients,
        clean,
        runs_of(snapshots),
        time,
        validation,
        unloaded(pod),
        pod,
        rows,
    )
