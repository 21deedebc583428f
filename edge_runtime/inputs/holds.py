"""Last values, which stand in for sensors that report only when they change."""

from collections.abc import Mapping

from msgspec import Struct

from edge_runtime.inputs.saved import Saved
from edge_runtime.inputs.values import Values


class Hold(Struct, array_like=True):
    source: str
    seconds: float


class Held(Struct, array_like=True):
    value: float
    time: float
    hold: Hold


class Holds:
    def __init__(self, state: Mapping[str, bytes]) -> None:
        self.saved = Saved("held", dict[str, Held], state)
        self._held = self.saved.get("values", {})

    def note(self, time: float, values: Values, holds: Mapping[str, Hold]) -> None:
        """Values out of order leave it open which is the last, so then none stands."""
        for sensor, hold in holds.items():
            value, last = values[sensor], self._held.pop(sensor, None)
            if value is not None and (last is None or last.time <= time):
                self._held[sensor] = Held(value, time, hold)
        if holds:
            self.saved.put("values", self._held)

    def at(self, time: float) -> Values:
        return {name: h.value for name, h in self._held.items() if 0 <= time - h.time <= h.hold.seconds}

    def split_off(self, source: str) -> "Holds":
        """Remove the values of each source that starts with this, and return them."""
        gone = Holds({})
        for name in [name for name, held in self._held.items() if held.hold.source.startswith(source)]:
            gone._held[name] = self._held.pop(name)
            self.saved.put("values", self._held)
        return gone
