"""What the deck's sensors read, and what its probes truly are, as night and congestion take turns."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from edge_runtime import Reading
from edge_runtime.manifest import Manifest
from training.bridge.benchmark import Gauges
from training.bridge.presets import PRESETS, probe_layout, sensor_layout
from training.bridge.traffic import stream

BUNDLE = Path(__file__).parent.with_name("demo.morf")
PRESET = PRESETS["small"]
SCHEDULE = (("congestion", 600.0), ("night", 600.0))
RATE = 0.5  # readings in a simulated second, while anything is on the deck
START = datetime(1980, 1, 1, tzinfo=UTC).timestamp()  # long ago, because it is played fast


@dataclass(frozen=True)
class Scene:
    """One instant on the deck. The agent is sent the reading and nothing else."""

    reading: Reading
    traffic: str
    truth: dict[str, float]  # by probe

    @property
    def elapsed(self) -> float:
        return self.reading.time - START


def scenes(manifest: Manifest) -> Iterator[Scene]:
    """The same endless sequence every time, with the noise that the model was told of."""
    sensors, probes = sensor_layout(PRESET), probe_layout(PRESET)
    gauges = Gauges(PRESET, [*sensors, *probes])
    traffic_rng, noise_rng = np.random.default_rng(0).spawn(2)
    noise = [sensor.noise for sensor in manifest.sensors]
    for instant in stream(SCHEDULE, rate=RATE, seed=traffic_rng, start=START):
        exact, truth = np.split(gauges([instant.wheels])[0], [len(sensors)])
        measured = noise_rng.normal(exact, noise)
        yield Scene(
            Reading(instant.time, {s.name: float(v) for s, v in zip(sensors, measured, strict=True)}),
            instant.regime,
            {probe.name: float(value) for probe, value in zip(probes, truth, strict=True)},
        )
