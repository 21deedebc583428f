"""A record's cells as sensor values: in the model's units, and None where there is none."""

import math
from collections import defaultdict
from collections.abc import Mapping

from edge_runtime.errors import listing
from edge_runtime.recordings.columns import Layout
from edge_runtime.recordings.options import FileOptions
from edge_runtime.recordings.recording import Record, Recording
from edge_runtime.tables.numbers import MISSING, Numbers, is_number
from edge_runtime.units import Conversion, UnitError, conversion

SENTINELS = (
    -9999.0,
    -9999.9,
    -9999.99,
    -99999.0,
    -999999.0,
    -999.0,
    -999.9,
    -999.99,
    9.9e37,
    -9.9e37,
    9.91e37,
)


class Values:
    def __init__(
        self,
        recording: Recording,
        layout: Layout,
        units: Mapping[str, str],
        options: FileOptions,
        numbers: Numbers,
    ) -> None:
        self._source, self._numbers = recording.source, numbers
        self.units = {name: units.get(name) or unit for name, unit in layout.units.items()}
        self._columns = [
            (name, place, self._conversion(name, layout.units[name], units.get(name, "")))
            for name, place in layout.sensors.items()
        ]
        self._report(layout.units, units)
        marks = [str(mark).strip() for mark in options.missing or ()]
        self._words = {mark.casefold() for mark in marks}
        self._given = {
            float(mark.replace(",", "."))
            for mark in marks
            if is_number(mark) and mark.count(",") + mark.count(".") < 2 and " " not in mark
        }
        self._sentinels = self._given or (
            {*SENTINELS, *recording.sentinels} if "none" not in self._words else set()
        )

    def __call__(self, record: Record) -> dict[str, float | None]:
        values: dict[str, float | None] = {}
        for name, place, convert in self._columns:
            cell = record.cells[place]
            try:
                value = self._numbers(cell) if cell else math.nan
            except ValueError as error:
                if not MISSING.fullmatch(cell) and cell.casefold() not in self._words:
                    other = "" if is_number(cell) else " If it means no value, give it to --missing."
                    raise self._source.error(
                        record.line, f'{name} is "{cell[:40]}". {error}{other}'
                    ) from None
                value = math.nan
            if value in self._sentinels:
                self._note_sentinel(record, name, cell)
                value = math.nan
            values[name] = (convert(value) if convert else value) if math.isfinite(value) else None
        return values

    def _note_sentinel(self, record: Record, name: str, cell: str) -> None:
        if not self._given:
            self._source.note(
                "sentinel",
                f"{cell}, first in {name} at {self._source.step} {record.line}, is taken as "
                "a logger's mark for no value. If it was measured, give --missing none.",
            )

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
