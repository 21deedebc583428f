"""Numbers that stand for no value. A usual one is still a measurement where the sensor can reach it."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from edge_runtime.recordings.options import FileOptions
from edge_runtime.recordings.recording import Recording
from edge_runtime.tables.numbers import is_number

USUAL = frozenset(
    (-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, -9.9e37, 9.9e37, 9.91e37)
)

RECURRING, ENOUGH = 3, 10  # times that a mark comes, and other values to compare it with

Range = tuple[float, float]


@dataclass
class _Column:
    """How often each mark comes in it, and the number and range of its other values."""

    marks: Counter[float] = field(default_factory=Counter)
    others: int = 0
    low: float = math.inf
    high: float = -math.inf


class Marks:
    """`expected` is the model's range for each sensor, and `values()` the readings, in the file's units."""

    def __init__(
        self,
        recording: Recording,
        options: FileOptions,
        expected: Mapping[str, Range],
        values: Callable[[], Iterator[tuple[str, float]]],
    ) -> None:
        self._source, self._expected, self._values = recording.source, expected, values
        marks = [str(mark).strip() for mark in options.missing or ()]
        self.words = {mark.casefold() for mark in marks}
        self._given = {
            float(mark.replace(",", "."))
            for mark in marks
            if is_number(mark) and mark.count(",") + mark.count(".") < 2 and " " not in mark
        }
        self._own = recording.sentinels
        self.numbers = self._given or (set() if "none" in self.words else {*USUAL, *self._own})

    def means_no_value(self, name: str, value: float, cell: str, line: int) -> bool:
        """For one of `numbers`. What the user did not settle gets a warning, whichever way it is taken."""
        if self._given:
            return True
        found = f"{cell}, first in {name} at {self._source.step} {line}, is taken as"
        if value not in self._own and self._reaches(name, value):
            self._source.note(
                "measured",
                f"{found} measured, since it is within that sensor's range. "
                f"If it is a logger's mark for no value, give --missing {value:g}.",
            )
            return False
        self._source.note(
            "sentinel", f"{found} a logger's mark for no value. If it was measured, give --missing none."
        )
        return True

    def _reaches(self, name: str, value: float) -> bool:
        column = self._columns[name]
        low, high = column.low, column.high
        if column.marks[value] >= RECURRING and column.others >= ENOUGH and not low <= value <= high:
            return False  # no measured extreme comes again and again to the last digit
        least, most = self._expected.get(name, (math.inf, -math.inf))
        return least <= value <= most or low - (high - low) <= value <= high + (high - low)

    @cached_property
    def _columns(self) -> dict[str, _Column]:
        columns: dict[str, _Column] = defaultdict(_Column)
        for name, value in self._values():
            column = columns[name]
            if value in self.numbers:
                column.marks[value] += 1
            elif math.isfinite(value):
                column.low, column.high = min(column.low, value), max(column.high, value)
                column.others += 1
        return columns
