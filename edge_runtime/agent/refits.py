"""Keeps a site's loop from waiting on a refit.

A refit is adopted at a set reading, so that results depend on the readings alone. If that reading comes
before the refit is done, as in a replayed archive, its batch is undone and served again afterwards.
Meanwhile the loop goes on taking readings in.
"""

import hashlib
import pickle
from collections.abc import Callable
from concurrent.futures import Executor, Future, wait
from typing import Any

PATIENCE_SECONDS = 0.25
REMEMBERED = 4  # a site has two streams, each with at most one refit under way


class NotReady(BaseException):
    """Not an `Exception`, which the history would take for a failed refit and go on without."""


class Refits(Executor):
    """One site's use of the shared executor. A call that is made again gets the first one's result."""

    def __init__(self, executor: Executor, wake: Callable[[], None]) -> None:
        self._executor, self._wake = executor, wake
        self._calls: dict[bytes, _Call] = {}

    @property
    def awaited(self) -> bool:
        """Whether serving would only end in `NotReady` again."""
        return any(call.wanted and not call.job.done() for call in self._calls.values())

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        key = hashlib.sha256(pickle.dumps((fn, args, kwargs))).digest()
        if key not in self._calls:
            self._calls[key] = _Call(self._executor.submit(fn, *args, **kwargs))
            self._calls[key].job.add_done_callback(lambda _: self._wake())
        return self._calls[key]

    def committed(self) -> None:
        """Let go of the results that the saved history now has."""
        if self._calls:
            self._calls = dict([item for item in self._calls.items() if not item[1].wanted][-REMEMBERED:])


class _Call(Future[Any]):
    def __init__(self, job: Future[Any]) -> None:
        super().__init__()
        self.job, self.wanted = job, False

    def result(self, timeout: float | None = None) -> Any:
        self.wanted = True
        if not wait([self.job], PATIENCE_SECONDS).done:
            raise NotReady
        return self.job.result()
