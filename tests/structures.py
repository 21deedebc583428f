"""Small structures with known statistics, and their files."""

import csv

import numpy as np
from click.testing import CliRunner

from edge_runtime.cli import main

START = 1_700_000_000.0
POINTS = 25
SENSORS = [("w", 4), ("w", 12), ("w", 20), ("M", 3), ("M", 8), ("M", 12), ("M", 16), ("M", 21)]
NOISE = {"w": 2e-4, "M": 2e3}


def morf(*arguments, fails=False):
    """Run the command in this process."""
    result = CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)
    assert (result.exit_code != 0) == fails, result.output
    return result


def beam(events, seed, amplitude=1.0):
    """Deflection (m) and moment (N m) of a simply supported 20 m beam under one point load.

    The load's place is random, so the fields are far from Gaussian and a network has something to learn.
    """
    generator = np.random.default_rng(seed)
    span, stiffness = 20.0, 1e9
    x, at = np.linspace(0, span, POINTS), generator.uniform(0, span, (events, 1))
    load = amplitude * 1e5 * generator.uniform(0.3, 1.5, (events, 1))
    near, far = np.minimum(x, at), span - np.maximum(x, at)
    moment = load * near * far / span
    return np.stack([moment * (span**2 - near**2 - far**2) / (6 * stiffness), moment], axis=1)


def write_fields(path, fields, channels=("w", "M"), units=("m", "N m"), **more):
    np.savez(path, fields=fields, channels=list(channels), units=list(units), **more)
    return path


def write_table(path, header, rows):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([header, *rows])
    return path


def sensor_names():
    return [f"{channel}{point}" for channel, point in SENSORS]


def measured(fields, seed):
    """The beam's sensor values with noise, (events, sensors)."""
    clean = np.stack([fields[:, "wM".index(channel), point] for channel, point in SENSORS], axis=1)
    return np.random.default_rng(seed).normal(clean, [NOISE[channel] for channel, _ in SENSORS])


def write_beam(folder, events=1000):
    """Snapshots, sensors, probes, and 200 further events with their readings."""
    write_fields(folder / "snapshots.npz", beam(events, 0), run=np.arange(events) // 8)
    places = [(f"{channel}{point}", channel, point, NOISE[channel]) for channel, point in SENSORS]
    write_table(folder / "sensors.csv", ["name", "channel", "point", "noise"], places)
    write_table(folder / "probes.csv", ["name", "channel", "point"], [("sag", "w", 10), ("moment", "M", 14)])
    truth, times = beam(200, 1), START + np.arange(200.0)
    write_fields(folder / "truth.npz", truth, time=times)
    write_table(folder / "readings.csv", ["time", *sensor_names()], np.c_[times, measured(truth, 2)].tolist())
