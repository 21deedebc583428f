"""What a user can say about a file of readings, where the file leaves it open."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import click

from edge_runtime.errors import MorfError, did_you_mean, listing

DATE_ORDERS = ("dmy", "mdy", "ymd")
DECIMAL_MARKS = {"point": ".", "comma": ","}
EVERY_SENSOR = "*"


@dataclass(frozen=True)
class FileOptions:
    """The keywords of `read_readings`. docs/readings.md explains each."""

    timezone: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)  # sensor, "time" or "id" -> its column
    units: Mapping[str, str] = field(default_factory=dict)  # sensor, "time" or "*" -> its unit in the file
    start: str | None = None
    interval: float | None = None
    missing: Sequence[str | float] | None = None

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> "FileOptions":
        """From Python, where a column's number or a zone need not be text."""
        known = [option.name for option in fields(cls)]
        given = {key: value for key, value in keywords.items() if value is not None}
        for key in keywords.keys() - set(known):
            raise MorfError(
                f'"{key}" is not an option for readings ({listing(known, 20)}).{did_you_mean(key, known)}'
            )
        for key in given.keys() & {"columns", "units"}:
            if not isinstance(given[key], Mapping):
                raise MorfError(f'{key} is {given[key]!r}. Give a dict by sensor, as {{"S01": "..."}}.')
            given[key] = {name: str(value) for name, value in given[key].items()}
        for key in given.keys() & {"timezone", "sheet", "start"}:
            given[key] = str(given[key])
        return cls(**given)

    def __post_init__(self) -> None:
        for name, choices in (("date_order", DATE_ORDERS), ("decimal", DECIMAL_MARKS)):
            if getattr(self, name) not in (None, *choices):
                raise MorfError(f'{name} is "{getattr(self, name)}". Give {" or ".join(choices)}.')
        if self.interval is not None and not 0 < self.interval < math.inf:
            raise MorfError(f"--interval is {self.interval:g}. Give the seconds from one row to the next.")
        if isinstance(self.missing, str | int | float):
            object.__setattr__(self, "missing", [self.missing])


OPTIONS = [
    click.option(
        "--timezone", metavar="ZONE", help="Of times with none: Europe/Berlin, +01:00.  [default: UTC]"
    ),
    click.option("--date-order", type=click.Choice(DATE_ORDERS), help="For dates like 01/02/2024."),
    click.option("--decimal", type=click.Choice(list(DECIMAL_MARKS)), help="For numbers like 1,234."),
    click.option("--encoding", metavar="NAME", help="The file's code page, as cp1251."),
    click.option("--sheet", metavar="NAME", help="The workbook's sheet, or the TDMS group."),
    click.option(
        "--column",
        "columns",
        metavar="SENSOR=COLUMN",
        multiple=True,
        help="The column, by name or number, of a sensor, of time or of id. Repeatable.",
    ),
    click.option(
        "--columns",
        "columns_file",
        type=click.Path(dir_okay=False, path_type=Path),
        help="The same for many sensors: a table of name,column and, optionally, unit.",
    ),
    click.option(
        "--unit",
        "units",
        metavar="[SENSOR=]UNIT",
        multiple=True,
        help="The file's unit for a sensor, for time, or for every sensor. Repeatable.",
    ),
    click.option("--start", metavar="TIME", help="When a file that counts from 0 began."),
    click.option(
        "--interval", type=float, metavar="SECONDS", help="From row to row, in a file with no times."
    ),
    click.option(
        "--missing", metavar="MARK", multiple=True, help="A mark for no value, as -999. Repeatable."
    ),
]


def readings_options(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command one argument, `file_options`: the keywords for `read_readings`."""

    @functools.wraps(command)
    def with_options(*arguments: Any, columns_file: Path | None, **choices: Any) -> None:
        given = {option.name: choices.pop(option.name) for option in fields(FileOptions)}
        columns, units = _listed(columns_file) if columns_file else ({}, {})
        for pair in given["columns"]:
            name, _, column = (part.strip() for part in pair.partition("="))
            if not name or not column:
                raise MorfError(f'--column is "{pair}". Write SENSOR=COLUMN, as S01=Strain_1.')
            columns[name] = column
        for pair in given["units"]:
            name, _, unit = (part.strip() for part in pair.rpartition("="))
            units[name or EVERY_SENSOR] = unit
        given |= {"columns": columns, "units": units, "missing": given["missing"] or None}
        command(*arguments, file_options=given, **choices)

    decorated: Callable[..., None] = with_options
    for option in reversed(OPTIONS):
        decorated = option(decorated)
    return decorated


def _listed(path: Path) -> tuple[dict[str, str], dict[str, str]]:
    from edge_runtime.tables import read_rows

    columns: dict[str, str] = {}
    units: dict[str, str] = {}
    for row in read_rows(path, required=["name", "column"], optional=["unit"]):
        name = row.cells["name"]
        if name in columns:
            raise row.error(f'"{name}" is listed twice. Give each sensor one column.')
        columns[name] = row.cells["column"] or name
        if row.cells.get("unit"):
            units[name] = row.cells["unit"]
    return columns, units
