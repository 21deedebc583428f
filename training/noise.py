"""`morf noise`: each sensor's noise, from a recording of the structure at rest."""

import csv
import io
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import numpy as np

from edge_runtime.arrays import Vector
from edge_runtime.commands import FILE, check_output
from edge_runtime.errors import MorfError, listing
from edge_runtime.files import replacing
from edge_runtime.readings.table import open_readings
from edge_runtime.recordings.options import readings_options
from edge_runtime.tables import Row, as_text
from training.layout import noise_unit, rows_by_name, stated_unit

FEWEST_READINGS = 30
SPIKE = 6.0  # robust standard deviations
MOST_SPIKES = 0.01  # as a share of the readings
MOST_CORRELATION = 0.5  # from one reading to the next
MAD_TO_STD = 1.4826
NUMBERS = ("x", "y", "z", "weight", "noise")  # columns

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Noise:
    std: float
    readings: int
    spikes: int
    correlation: float

    @classmethod
    def of(cls, times: Vector, values: Vector) -> "Noise | None":
        """The spread about a straight line, spikes left out. None if there are too few values, or one."""
        times, values = times[~np.isnan(values)], values[~np.isnan(values)]
        if len(values) < FEWEST_READINGS or not np.ptp(values):
            return None
        step, values = np.diff(np.unique(values)).min(), values - np.median(values)
        line = np.c_[np.ones(len(times)), (times - times.mean()) / (np.ptp(times) or 1)]
        residuals = values
        for _ in range(3):
            kept = np.abs(residuals) <= SPIKE * max(MAD_TO_STD * np.median(np.abs(residuals)), step)
            residuals = values - line @ np.linalg.lstsq(line[kept], values[kept])[0]
        rest = residuals[kept]
        # A logger that rounds to steps larger than the noise hides it at rest, and adds step² / 12 in motion.
        variance = max(rest @ rest / (len(rest) - 2), step**2 / 12)
        correlation = rest[1:] @ rest[:-1] / (len(rest) * variance)
        return cls(float(np.sqrt(variance)), len(values), len(values) - len(rest), float(correlation))

    @property
    def quiet(self) -> bool:
        return self.correlation <= MOST_CORRELATION and self.spikes <= max(MOST_SPIKES * self.readings, 1)


@click.command()
@click.argument("readings", type=FILE)
@click.option("--sensors", type=FILE, help="The sensors file to fill in. Without it, one is started.")
@click.option(
    "--out", type=FILE, required=True, help="The sensors file to write, as CSV. It may be --sensors."
)
@readings_options
def noise(readings: Path, sensors: Path | None, out: Path, file_options: dict[str, Any]) -> None:
    """Estimate each sensor's noise from a recording of the structure at rest."""
    check_output(out, readings)
    if out.suffix.lower() == ".xlsx":
        raise MorfError(f"{out}: the sensors are written as CSV. Give --out a name that ends in .csv.")
    named = rows_by_name(sensors, []) if sensors else {}
    recording = open_readings(
        readings, {n: stated_unit(rows) for n, rows in named.items()} or None, **file_options
    )
    names = list(named or recording.units)
    rows = ([reading.time, *map(reading.values.get, names)] for reading in recording)
    times, *columns = np.fromiter(rows, (float, 1 + len(names)), len(recording)).T
    found = {
        name: each for name, values in zip(names, columns, strict=True) if (each := Noise.of(times, values))
    }
    if not found:
        raise MorfError(f"{readings}: no sensor has {FEWEST_READINGS} readings that vary. Record for longer.")
    cells = {
        name: {"noise": f"{each.std:.4g}", "noise_unit": recording.units[name]}
        for name, each in found.items()
    }
    _write(out, _filled(named, cells) if named else _started(names, cells))
    _report(readings, names, found, recording.units)
    click.echo(
        f"Wrote {out}: the noise of {len(found)} of {len(names)} sensors."
        + " Fill in channel and point." * (not named)
    )


def _started(names: list[str], noises: Mapping[str, dict[str, str]]) -> list[dict[str, str]]:
    blank = dict.fromkeys(("channel", "point", "noise", "noise_unit"), "")
    return [{"name": as_text(name)} | blank | noises.get(name, {}) for name in names]


def _filled(named: Mapping[str, list[Row]], noises: Mapping[str, dict[str, str]]) -> list[dict[str, str]]:
    """The rows in their order, with decimal points, and with the new noise where there is one."""
    table = []
    for row in sorted((row for rows in named.values() for row in rows), key=lambda row: row.line):
        cells = {}
        for column, text in row.cells.items():
            title = f"{column} [{row.units[column]}]" if column in row.units.keys() - {"noise"} else column
            cells[as_text(title)] = repr(row.number(column)) if text and column in NUMBERS else as_text(text)
        cells |= {"noise": cells.get("noise", ""), "noise_unit": noise_unit(row)}
        table.append(cells | noises.get(row.cells["name"], {}))
    return table


def _write(out: Path, table: list[dict[str, str]]) -> None:
    columns = [column for column in table[0] if column != "noise_unit" or any(row[column] for row in table)]
    writer = csv.DictWriter(text := io.StringIO(), columns, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows(table)
    with replacing(out) as file:
        file.write(text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig"))


def _report(path: Path, names: list[str], found: Mapping[str, Noise], units: Mapping[str, str]) -> None:
    width = max(map(len, found))
    for name, each in found.items():
        size, spikes = (
            f"{each.std:.4g} {units[name]}",
            f", {each.spikes} left out as spikes" * bool(each.spikes),
        )
        click.echo(f"{name:{width}}  {size:16}  {each.readings} readings{spikes}")
    if moving := [name for name, each in found.items() if not each.quiet]:
        log.warning(
            "%s: the readings of %s do not look like noise alone. Unless the logger filters them, the "
            "structure was moving: give a quieter stretch.",
            path,
            listing(moving),
        )
    if lacking := [name for name in names if name not in found]:
        log.warning(
            "%s: no estimate for %s, which never vary or have under %d readings. Their noise is unchanged.",
            path,
            listing(lacking),
            FEWEST_READINGS,
        )
