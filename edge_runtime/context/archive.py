"""The closed bins: bounded in number, each saved once under its own key."""

from collections.abc import Mapping

from edge_runtime.context.bins import Bin
from edge_runtime.errors import MorfError
from edge_runtime.records import pack, unpack

_PREFIX = "bin/"


class Archive:
    """Bins are numbered from the first ever closed; `bins` holds those from `first` to before `count`."""

    def __init__(self, most: int, state: Mapping[str, bytes]) -> None:
        self._most = most
        numbers = sorted(int(key.removeprefix(_PREFIX)) for key in state if key.startswith(_PREFIX))
        self.first = numbers[0] if numbers else 0
        self.bins = [Bin(**unpack(state[f"{_PREFIX}{number}"])) for number in numbers]
        self._saved = range(self.first, self.count)
        if numbers != list(self._saved):
            raise MorfError(
                "The saved history lacks some bins. Restore the state directory or start with an empty one."
            )
        self._forget()

    @property
    def count(self) -> int:
        return self.first + len(self.bins)

    def first_at(self, count: int) -> int:
        """What `first` will be at that count. Bins leave in blocks, as sums are then made afresh."""
        block = max(self._most // 20, 1)
        return max(self.first, -((self._most - count) // block) * block)

    def append(self, closed: Bin) -> bool:
        """Whether old bins left to make room."""
        self.bins.append(closed)
        return self._forget()

    def take_changes(self) -> dict[str, bytes | None]:
        saved, self._saved = self._saved, range(self.first, self.count)
        gone = range(saved.start, min(saved.stop, self.first))
        changes: dict[str, bytes | None] = {f"{_PREFIX}{number}": None for number in gone}
        for number in range(max(saved.stop, self.first), self.count):
            changes[f"{_PREFIX}{number}"] = pack(vars(self.bins[number - self.first]))
        return changes

    def _forget(self) -> bool:
        leaving = self.first_at(self.count) - self.first
        del self.bins[:leaving]
        self.first += leaving
        return leaving > 0
