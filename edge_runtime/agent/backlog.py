"""Which reading is served next when they come faster than they can be reconstructed."""

import time
from enum import Enum, auto
from typing import Annotated, Literal

from msgspec import Meta, Struct

from edge_runtime.agent.queues import Queue, Row


class BacklogConfig(Struct, frozen=True, forbid_unknown_fields=True):
    policy: Literal["in_order", "newest_first", "thin"] = "in_order"
    max_lag_seconds: Annotated[float, Meta(ge=0)] = 5.0
    keep_every: Annotated[int, Meta(ge=2)] = 10


class Progress(Struct):
    """What the policies remember. It is saved with the counters."""

    newest: int = 0  # the highest inbox number served
    passed: int = 0  # readings skipped since the last one that was not


class Turn(Enum):
    SERVE = auto()
    CATCH_UP = auto()  # a newer reading has gone ahead of this one
    SKIP = auto()  # for the history only


def lag(oldest: Row | None) -> float:
    """How long the oldest reading in the inbox has waited, in seconds."""
    return max(time.time() - oldest.time, 0.0) if oldest else 0.0


def choose(config: BacklogConfig, progress: Progress, inbox: Queue) -> tuple[Row, Turn] | None:
    """The next row and what to do with it, noted in `progress`.

    Readings that newer ones have overtaken are served oldest first, so that they build one history.
    """
    if (row := inbox.next()) is None:
        return None
    behind = config.policy != "in_order" and inbox.length > 1 and lag(row) > config.max_lag_seconds
    if behind and config.policy == "thin" and progress.passed + 1 < config.keep_every:
        progress.passed += 1
        return row, Turn.SKIP
    if behind and config.policy == "newest_first" and (last := inbox.last()) and last.seq > progress.newest:
        row = last
    turn = Turn.CATCH_UP if row.seq < progress.newest else Turn.SERVE
    progress.newest, progress.passed = max(progress.newest, row.seq), 0
    return row, turn
