"""Alerts: raised by the first reading that shows a condition, cleared once it has stayed away."""

from collections.abc import Iterator
from typing import Any

from msgspec import Struct

from edge_runtime import Reconstruction

QUIET_READINGS = 10


class Alert(Struct):
    kind: str
    subject: str | None  # the sensor, for a sensor fault
    detail: str | None
    since: float  # the time of the reading that raised it
    seen: float  # that of the newest reading that showed it
    quiet: int = 0  # readings since then

    def describe(self) -> dict[str, Any]:
        return {"kind": self.kind, "subject": self.subject, "detail": self.detail, "since": self.since}


def update(active: list[Alert], result: Reconstruction, hold_seconds: float) -> Iterator[tuple[str, Alert]]:
    """Bring `active` up to date with one result, yielding each alert that is "raised" or "cleared".

    Clearing takes both `hold_seconds` of the readings' own time and `QUIET_READINGS` readings, so that
    neither a fast stream nor a slow one makes an alert flap. An older reading is no sign of recovery,
    and neither is a sensor's silence.
    """
    shown: dict[tuple[str, str | None], str | None] = {
        ("sensor_fault", sensor): kind for sensor, kind in result.faults.items()
    }
    shown |= {(flag, None): None for flag in ("frozen", "out_of_range") if flag in result.flags}
    for alert in list(active):
        if (key := (alert.kind, alert.subject)) in shown:
            alert.detail, alert.seen, alert.quiet = shown.pop(key), max(alert.seen, result.time), 0
        elif result.time >= alert.seen and alert.subject not in result.missing:
            alert.quiet += 1
            if alert.quiet >= QUIET_READINGS and result.time - alert.seen >= hold_seconds:
                active.remove(alert)
                yield "cleared", alert
    for (kind, subject), detail in shown.items():
        active.append(Alert(kind, subject, detail, float(result.time), float(result.time)))
        yield "raised", active[-1]
