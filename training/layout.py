"""Sensor and probe lists from tables. Rows that share a name and have weights add up."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from difflib import get_close_matches
from pathlib import Path

from edge_runtime.errors import MorfError, did_you_mean, listing
from edge_runtime.manifest import Probe, Sensor, Term
from edge_runtime.tables import Row, read_rows
from training.domain import Domain
from training.locate import COLUMNS, Locator

OPTIONAL = ("weight", "unit", *COLUMNS)
CANCELLED = 1e-12  # a weight this small beside the largest is rounding, as cos 90° is

Report = Callable[[str], None]

log = logging.getLogger(__name__)


def read_sensors(path: Path, domain: Domain, report: Report = log.info) -> list[Sensor]:
    """The rows of `name,channel,point,noise`. `report` is told of each point found from coordinates."""
    sensors = []
    for rows, place in _places(path, domain, report, ["noise"]):
        if place.name.lower() in ("time", "id"):
            raise rows[0].error(f'"{place.name}" is a column of every readings file. Choose another name.')
        noise = _noise(rows, place.unit_in(domain.channels, domain.units))
        sensors.append(
            Sensor(place.name, place.channel, place.point, noise, terms=place.terms, unit=place.unit)
        )
    return sensors


def read_probes(path: Path, domain: Domain, report: Report = log.info) -> list[Probe]:
    """The rows of `name,channel,point`."""
    return [place for _, place in _places(path, domain, report, [])]


def rows_by_name(path: Path, required: Sequence[str], optional: Sequence[str]) -> dict[str, list[Row]]:
    named: dict[str, list[Row]] = {}
    for row in read_rows(path, ["name", *required], optional):
        if not (name := row.cells["name"]):
            raise row.error("the name is empty. Give each row a name.")
        rows = named.setdefault(name, [])
        if rows and not (rows[0].cells.get("weight") and row.cells.get("weight")):
            raise row.error(
                f'"{name}" is on line {rows[0].line} too. Give each row a name of its own or, to add them up, '
                "a weight."
            )
        rows.append(row)
    if not named:
        raise MorfError(f"{path} has a header and no rows. List at least one.")
    return named


def stated_unit(rows: Sequence[Row]) -> str:
    stating = [row for row in rows if row.cells.get("unit")]
    for row in stating:
        if row.cells["unit"] != stating[0].cells["unit"]:
            raise row.error(f"the unit differs from line {stating[0].line}. Give the unit of the sum, once.")
    return stating[0].cells["unit"] if stating else ""


def _places(path: Path, domain: Domain, report: Report, more: list[str]) -> Iterator[tuple[list[Row], Probe]]:
    named, locate = rows_by_name(path, ["channel", *more], OPTIONAL), Locator(domain, report)
    header = next(iter(named.values()))[0].cells
    if not header.keys() & set(COLUMNS):
        raise MorfError(f'{path}: no column "point" ({listing(header)}). Add it, or the columns x, y and z.')
    for column in header.keys() - {"name", "channel", "noise", *OPTIONAL}:
        for meant in get_close_matches(
            column.lower(), {"weight", "unit", "point_name"} - header.keys(), 1, 0.75
        ):
            log.warning('%s: column "%s" is ignored. Did you mean "%s"?', path, column, meant)
    for name, rows in named.items():
        terms = [_term(row, domain, locate) for row in rows]
        unit = stated_unit(rows)
        if rows[0].cells.get("weight"):
            yield rows, _sum(name, _merged(rows[0], terms), unit)
        else:
            yield rows, _plain(rows[0], terms[0], unit, domain)


def _term(row: Row, domain: Domain, locate: Locator) -> Term:
    if (channel := row.cells["channel"]) not in domain.channels:
        raise row.error(
            f'channel "{channel}" is not in {domain.path.name} (it has {listing(domain.channels)}).'
            + did_you_mean(channel, domain.channels)
        )
    weight = row.number("weight") if row.cells.get("weight") else 1.0
    if not math.isfinite(weight):
        raise row.error(f"weight is {weight}. Give a finite number.")
    return Term(channel, locate(row, channel), weight)


def _merged(row: Row, terms: Sequence[Term]) -> tuple[Term, ...]:
    """One term for each field value, with those that come to nothing left out."""
    alike: dict[tuple[str, int], list[float]] = {}
    for term in terms:
        alike.setdefault((term.channel, term.point), []).append(term.weight)
    merged = tuple(
        Term(*value, sum(weights))
        for value, weights in alike.items()
        if abs(sum(weights)) > CANCELLED * max(map(abs, weights))
    )
    if not merged:
        raise row.error(
            f'the terms of "{row.cells["name"]}" add up to nothing. Check their weights, and that they do '
            "not fall on one point."
        )
    return merged


def _sum(name: str, terms: tuple[Term, ...], unit: str) -> Probe:
    return Probe(name, terms[0].channel, terms[0].point, terms=terms, unit=unit)


def _plain(row: Row, term: Term, unit: str, domain: Domain) -> Probe:
    """A field value, in the channel's unit or converted to another."""
    own = domain.units[domain.channels.index(term.channel)]
    if unit and own and unit != own:
        raise row.error(f'channel "{term.channel}" is in {own}, not {unit}. Give a weight that converts it.')
    return Probe(row.cells["name"], term.channel, term.point, unit="" if unit == own else unit)


def _noise(rows: Sequence[Row], unit: str) -> float:
    stating = [row for row in rows if row.cells["noise"]]
    if not stating:
        raise rows[0].error("noise is empty. Give its standard deviation, or measure it with `morf noise`.")
    noise = stating[0].number("noise")
    if not 0 < noise < math.inf:
        raise stating[0].error(
            f"noise is {noise:g}. Give its standard deviation, above 0, in physical units."
        )
    for row in stating:
        if row.number("noise") != noise:
            raise row.error(f"noise differs from line {stating[0].line}. Give the noise of the sum, once.")
    return noise
