"""Sensor and probe lists from CSV files."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from edge_runtime.errors import MorfError, did_you_mean, listing
from edge_runtime.manifest import Probe, Sensor
from edge_runtime.tables import Row, read_rows


def read_sensors(path: Path, channels: Sequence[str], points: int, source: Path) -> list[Sensor]:
    """The rows of `name,channel,point,noise`, checked against the field described in `source`."""
    sensors = []
    for row, place in _places(path, channels, points, source, ["noise"]):
        noise = row.number("noise")
        if not 0 < noise < math.inf:
            raise row.error(f"noise is {noise:g}. Give its standard deviation, above 0, in physical units.")
        if place.name.lower() in ("time", "id"):
            raise row.error(f'"{place.name}" is a column of every readings file. Choose another name.')
        sensors.append(Sensor(place.name, place.channel, place.point, noise))
    return sensors


def read_probes(path: Path, channels: Sequence[str], points: int, source: Path) -> list[Probe]:
    """The rows of `name,channel,point`, checked against the field described in `source`."""
    return [place for _, place in _places(path, channels, points, source, [])]


def _places(
    path: Path, channels: Sequence[str], points: int, source: Path, more: list[str]
) -> Iterator[tuple[Row, Probe]]:
    lines: dict[str, int] = {}
    for row in read_rows(path, required=["name", "channel", "point", *more]):
        name, channel, point = row.cells["name"], row.cells["channel"], row.number("point")
        if not name:
            raise row.error("the name is empty. Give each row a name of its own.")
        if lines.setdefault(name, row.line) != row.line:
            raise row.error(f'"{name}" is on line {lines[name]} too. Give each row a name of its own.')
        if channel not in channels:
            raise row.error(
                f'channel "{channel}" is not in {source.name} (it has {listing(channels)}).'
                + did_you_mean(channel, channels)
            )
        if not (point.is_integer() and 0 <= point < points):
            raise row.error(f"point {point:g} is not in {source.name}. Give an index from 0 to {points - 1}.")
        yield row, Probe(name, channel, int(point))
    if not lines:
        raise MorfError(f"{path} has a header and no rows. List at least one.")
