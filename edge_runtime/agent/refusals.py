"""The rate limit on the `rejected` topic."""

import time
from collections.abc import Callable
from typing import Any

BURST_SECONDS = 5


class Refusals:
    """A token bucket. Past the rate only the newest refusal waits, counting those it replaced."""

    def __init__(self, per_second: float, clock: Callable[[], float] = time.monotonic) -> None:
        self._rate, self._clock = per_second, clock
        self._tokens = self._burst = max(per_second * BURST_SECONDS, 1)
        self._filled_at = clock()
        self.waiting: dict[str, Any] | None = None

    def add(self, **refusal: Any) -> None:
        self.waiting = refusal | {"suppressed": self.waiting["suppressed"] + 1 if self.waiting else 0}

    def take(self) -> dict[str, Any] | None:
        """The waiting refusal, if the rate allows one now."""
        now = self._clock()
        self._tokens = min(self._tokens + (now - self._filled_at) * self._rate, self._burst)
        self._filled_at = now
        if self.waiting is None or self._tokens < 1:
            return None
        self._tokens -= 1
        refusal, self.waiting = self.waiting, None
        return refusal
