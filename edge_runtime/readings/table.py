"""Readings from a CSV file: `time`, an optional `id`, and one column for each sensor."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from edge_runtime.errors import MorfError, did_you_mean, listing
from edge_runtime.readings.reading import Reading
from edge_runtime.readings.times import parse_time
from edge_runtime.tables import Row, read_rows

MISSING = {"", "na", "n/a", "#n/a", "null", "none"}

log = logging.getLogger(__name__)


def read_readings(path: str | Path, sensors: Any = None, **options: Any) -> list[Reading]:
    """Every row, in file order. Given `sensors`, other columns are ignored, with a warning."""
    if any(options.values()):
        raise MorfError("Options for readings files are not supported yet. Save the file as plain CSV.")
    path, sensors = Path(path), getattr(sensors, "sensor_names", sensors)
    readings: list[Reading] = []
    columns: list[str] = []
    for row in read_rows(path, required=["time"], optional=["id"]):
        columns = columns or _sensor_columns(row, sensors)
        try:
            time = parse_time(row.cells["time"])
        except ValueError as error:
            raise row.error(f"{error}.") from error
        readings.append(Reading(time, {name: _value(row, name) for name in columns}, row.cells.get("id", "")))
    if not readings:
        raise MorfError(f"{path} has a header and no readings. Add one row for each event.")
    return readings


open_readings = read_readings


def _value(row: Row, column: str) -> float | None:
    if row.cells[column].lower() in MISSING:
        return None
    value = row.number(column)
    return value if math.isfinite(value) else None


def _sensor_columns(row: Row, sensors: Sequence[str] | None) -> list[str]:
    found = [name for name in row.cells if name not in ("time", "id", "")]
    if not found:
        raise MorfError(f"{row.path} has no sensor columns. Add one for each sensor, after time.")
    if sensors is None:
        return found
    unknown = [name for name in found if name not in sensors]
    absent = [name for name in sensors if name not in found]
    hint = did_you_mean(unknown[0], absent) if unknown else ""
    if len(unknown) == len(found):
        raise MorfError(
            f"{row.path}: none of its columns ({listing(found)}) is a sensor of the model "
            f"({listing(sensors)}). Name the columns after the sensors.{hint}"
        )
    if unknown:
        log.warning("%s: ignoring %s, which the model does not know.%s", row.path, listing(unknown), hint)
    if absent:
        log.warning("%s: no column for %s; treated as missing.", row.path, listing(absent))
    return [name for name in found if name in sensors]
