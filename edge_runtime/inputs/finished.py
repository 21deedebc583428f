"""The latest finished events, remembered to tell a repeated message from one that came too late."""

import zlib
from array import array
from collections.abc import Mapping

from edge_runtime.inputs.saved import Saved
from edge_runtime.inputs.values import Values

MAX_EVENTS, MAX_VALUES = 20_000, 500_000
MARK_BYTES = 4


class Finished:
    """Each event is kept as a checksum of each of its values, under its time in microseconds."""

    def __init__(self, state: Mapping[str, bytes]) -> None:
        self.saved = Saved("finished", bytes, state)
        self._size = sum(map(len, self.saved.values()))

    def add(self, key: int, values: Values) -> list[int]:
        """Returns the events that are forgotten to make room."""
        marks = b"".join(_mark(*item).to_bytes(MARK_BYTES, "little") for item in values.items())
        self.saved.put(str(key), marks)
        self._size += len(marks)
        forgotten = []
        while len(self.saved) > MAX_EVENTS or self._size > MAX_VALUES * MARK_BYTES:
            forgotten.append(int(oldest := next(iter(self.saved))))
            self._size -= len(self.saved.pop(oldest))
        return forgotten

    def news(self, key: int, values: Values) -> list[str]:
        """The sensors whose values the event did not have."""
        marks = set(array("I", self.saved[str(key)]))
        return [name for name, value in values.items() if _mark(name, value) not in marks]


def _mark(name: str, value: float | None) -> int:
    return zlib.crc32(f"{name}={'' if value is None else value.hex()}".encode())
