"""A tare in progress: each sensor's mean over a while, set against what the model expects of it.

With no load a sensor should read 0. Under the usual load it should read its mean in training, which includes
the traffic: taking the whole mean for the zero would subtract that traffic from every later reading.
"""

import math
from typing import Literal, NamedTuple

from msgspec import Struct

from edge_runtime.bundle import Bundle
from edge_runtime.readings.reading import Reading

Load = Literal["none", "usual"]

SECONDS = {"none": 60.0, "usual": 3600.0}
FEWEST_READINGS = {"none": 10, "usual": 100}
DEAD_LOAD = 5.0  # a mean this many standard deviations from 0: training never saw the sensor unloaded
WILD = 10.0  # standard deviations in training


class Expected(NamedTuple):
    """A sensor in training, in its own unit."""

    mean: float
    spread: float
    noise: float

    @property
    def quiet(self) -> float:
        """The most that it may scatter with no load."""
        return max(3 * self.noise, 0.1 * self.spread)


def expectations(bundle: Bundle) -> dict[str, Expected]:
    sensors, scales = bundle.model.sensors, bundle.sensor_scales
    columns = sensors.offset * scales, sensors.spread() * abs(scales), sensors.noise * abs(scales)
    rows = zip(bundle.sensor_names, *(column.tolist() for column in columns), strict=True)
    return {name: Expected(*row) for name, *row in rows}


class Moments(Struct, array_like=True):
    count: int = 0
    mean: float = 0.0
    squares: float = 0.0  # about the mean

    def add(self, value: float) -> None:
        self.count += 1
        step = value - self.mean
        self.mean += step / self.count
        self.squares += step * (value - self.mean)


class Zeroing(Struct):
    id: str | None
    load: Load
    seconds: float
    start: float | None  # by the readings' clock; None until the first of them
    moments: dict[str, Moments]
    readings: int = 0

    def add(self, reading: Reading) -> bool:
        """Whether the time is up. A reading outside it is left out."""
        if self.start is None:
            self.start = reading.time
        if 0 <= reading.time - self.start < self.seconds:
            self.readings += 1
            for name, moments in self.moments.items():
                if (value := reading.values.get(name)) is not None:
                    moments.add(value)
        return reading.time - self.start >= self.seconds

    def zero(self, name: str, expected: Expected) -> float | str:
        """The sensor's zero, or why it has none."""
        moments, fewest = self.moments[name], FEWEST_READINGS[self.load]
        if moments.count < fewest:
            return f"It gave {moments.count} values and {fewest} are needed. Raise seconds."
        scatter = math.sqrt(max(moments.squares, 0) / (moments.count - 1))
        limit = expected.quiet if self.load == "none" else WILD * expected.spread
        if scatter > limit:
            remedy = (
                "Wait until the structure is unloaded" if self.load == "none" else "Check it and its gain"
            )
            return f"Its standard deviation was {scatter:.3g}, and at most {limit:.3g} fits. {remedy}."
        return moments.mean - (expected.mean if self.load == "usual" else 0.0)
