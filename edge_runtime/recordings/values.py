"""A record's cells as sensor values: in the model's units, and None where there is none."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping

from edge_runtime.errors import listing
from edge_runtime.recordings.columns import Layout
from edge_runtime.recordings.marks import Marks, Range
from edge_runtime.recordings.options import FileOptions
from edge_runtime.recordings.recording import Record, Recording
from edge_runtime.tables.numbers import MISSING, Numbers, is_number
from edge_runtime.units import Conversion, UnitError, conversion


class Values:
    """`units` and `ranges` are the model's, by sensor."""

    def __init__(
        self,
        recording: Recording,
        layout: Layout,
        units: Mapping[str, str],
        ranges: Mapping[str, Range],
        options: FileOptions,
        numbers: Numbers,
        records: Callable[[], Iterator[Record]],
    ) -> None:
        self._source, self._numbers = recording.source, numbers
        self.units = {name: units.get(name) or unit for name, unit in layout.units.items()}
        self._columns = [
            (name, place, self._conversion(name, layout.units[name], units.get(name, "")))
            for name, place in layout.sensors.items()
        ]
        self._report(layout.units, units)
        self._marks = Marks(
            recording,
            options,
            {name: _before(convert, *ranges[name]) for name, _, convert in self._columns if name in ranges},
            lambda: (
                (name, self._number(record, name, place))
                for record in records()
                for name, place, _ in self._columns
            ),
        )

    def __call__(self, record: Record) -> dict[str, float | None]:
        values: dict[str, float | None] = {}
        marks = self._marks
        for name, place, convert in self._columns:
            value = self._number(record, name, place)
            if value in marks.numbers and marks.means_no_value(name, value, record.cells[place], record.line):
                value = math.nan
            values[name] = (convert(value) if convert else value) if math.isfinite(value) else None
        return values

    def _number(self, record: Record, name: str, place: int) -> float:
        cell = record.cells[place]
        try:
            return self._numbers(cell) if cell else math.nan
        except ValueError as error:
            if MISSING.fullmatch(cell) or cell.casefold() in self._marks.words:
                return math.nan
            other = "" if is_number(cell) else " If it means no value, give it to --missing."
            raise self._source.error(record.line, f'{name} is "{cell[:40]}". {error}{other}') from None

    def _conversion(self, name: str, given: str, wanted: str) -> Conversion | None:
        try:
            convert = conversion(given, wanted)
        except UnitError as error:
            encoding = " or --encoding" if self._source.guessed_encoding and not given.isascii() else ""
            raise self._source.refusal(
                f"{name}: {error}. Export it in {wanted}; or, if the file's unit is wrong, "
                f"give --unit {name}=UNIT{encoding}."
            ) from None
        return None if convert == Conversion() else convert

    def _report(self, given: Mapping[str, str], wanted: Mapping[str, str]) -> None:
        converted = defaultdict(list)
        for name, _, convert in self._columns:
            if convert:
                converted[given[name], wanted[name]].append(name)
        if converted:
            parts = (f"{listing(names, 4)} from {old} to {new}" for (old, new), names in converted.items())
            self._source.note("converted", f"converting {'; '.join(parts)}.")
        if unchecked := {
            unit for name, unit in given.items() if unit not in ("", "-") and not wanted.get(name)
        }:
            self._source.note(
                "unchecked",
                f"values stay in {listing(sorted(unchecked))}, since there is no unit to convert them to."
                + " `morf replay` takes the model's from --bundle." * (not wanted),
            )


def _before(convert: Conversion | None, low: float, high: float) -> Range:
    """The values that a conversion turns into these."""
    scale, offset = (convert.scale, convert.offset) if convert else (1, 0)
    return (low - offset) / scale, (high - offset) / scale
