"""A site's account of its messages: what came in, what became of each, and what must go out."""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import msgspec
from msgspec import Struct, field

from edge_runtime.agent import messages, topics
from edge_runtime.agent.alerts import Alert
from edge_runtime.agent.config import AgentConfig
from edge_runtime.agent.connection import Message
from edge_runtime.agent.refusals import Refusals
from edge_runtime.agent.store import Row, Store
from edge_runtime.records import pack, unpack

log = logging.getLogger(__name__)

EXCERPT_BYTES = 160
MEGABYTE = 1_000_000


class Counters(Struct):
    """received = reconstructed + repeated + commands + rejected + dropped + the inbox's length."""

    received: int = 0
    reconstructed: int = 0
    repeated: int = 0
    commands: int = 0
    rejected: int = 0
    dropped: int = 0
    unknown_names: int = 0
    unpublished: int = 0


class Tally(Struct):
    counters: Counters = field(default_factory=Counters)
    alerts: list[Alert] = []


class Ledger:
    """The store with its limits and counters. The tally commits with whatever it counts."""

    def __init__(self, config: AgentConfig, store: Store) -> None:
        self.store = store
        self._config = config
        self._refusals = Refusals(config.publish.rejected_per_second)
        self.tally = self._saved_tally()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        try:
            with self.store.transaction():
                yield
                self.store.save("agent", {"tally": pack(msgspec.to_builtins(self.tally))})
        except BaseException:
            self.tally = self._saved_tally()
            raise

    @property
    def has_room(self) -> bool:
        """A full outbox loses nothing: the readings wait in the inbox."""
        return self.store.outbox.size < self._config.store.outbox_megabytes * MEGABYTE

    def admit(self, arrived: Sequence[Message]) -> None:
        """Commit messages to the inbox; they may be acknowledged once this returns."""
        inbox, limit = self.store.inbox, self._config.readings.max_bytes
        with self.transaction():
            for message in arrived:
                self.tally.counters.received += 1
                row = Row(0, time.time(), message.topic, message.payload)
                if message.retained:
                    self.refuse(row, "A retained message is an old one. Publish without the retain flag.")
                elif (size := len(message.payload)) > limit:
                    self.refuse(row, f"The message has {size} bytes and readings.max_bytes is {limit}.")
                else:
                    inbox.put(message.topic, message.payload)
            while inbox.size > self._config.store.inbox_megabytes * MEGABYTE and (oldest := inbox.next()):
                inbox.remove(oldest.seq)
                self.tally.counters.dropped += 1
                self._report(oldest, "The inbox is full (store.inbox_megabytes), and this was its oldest.")

    def refuse(self, row: Row, reason: str, id: str | None = None) -> None:
        self.tally.counters.rejected += 1
        self._report(row, reason, id)

    def alert(self, state: str, alert: Alert, id: str | None, time: float) -> None:
        about = " ".join(filter(None, (alert.kind, alert.subject, alert.detail)))
        log.warning("Alert %s: %s", state, about)
        self._post(topics.ALERTS, id=id, time=time, state=state, **alert.describe())

    def release_refusal(self) -> None:
        """Post the refusal that the rate limit held back, if its turn has come."""
        if self.has_room and (refusal := self._refusals.take()):
            with self.transaction():
                self._post_refusal(refusal)

    def _report(self, row: Row, reason: str, id: str | None = None) -> None:
        excerpt = row.payload[:EXCERPT_BYTES].decode(errors="replace")
        self._refusals.add(id=id, time=row.time, topic=row.topic[:128], reason=reason[:400], excerpt=excerpt)
        if self.has_room and (refusal := self._refusals.take()):
            self._post_refusal(refusal)

    def _post_refusal(self, refusal: dict[str, Any]) -> None:
        log.warning("Refused a message on %r: %s", refusal["topic"], " ".join(refusal["reason"].split()))
        self._post(topics.REJECTED, **refusal)

    def _post(self, topic: str, /, **content: Any) -> None:
        self.store.outbox.put(topic, messages.encode(self._config.site, **content))

    def _saved_tally(self) -> Tally:
        saved = self.store.records("agent").get("tally")
        return msgspec.convert(unpack(saved), Tally) if saved else Tally()
