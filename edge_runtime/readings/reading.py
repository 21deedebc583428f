"""One event's sensor values."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Reading:
    """Sensor values by name, in physical units, at `time` in Unix seconds.

    A sensor that is absent, None or not finite is missing. The `id` seeds the event's random draws;
    left empty, it is the time in whole microseconds.
    """

    time: float
    values: Mapping[str, float | None]
    id: str = ""

    def __post_init__(self) -> None:
        if not self.id:
            object.__setattr__(self, "id", f"{self.time * 1e6:.0f}")
