"""From the inbox to the outbox: each message becomes a result, a request or a refusal."""

import hashlib
import logging
import sqlite3
import time
from concurrent.futures import Executor
from datetime import UTC, datetime
from typing import Any

import msgspec

from edge_runtime import Bundle, MorfError, Reading, ReadingError, Reconstruction, Reconstructor
from edge_runtime.agent import alerts, messages, topics
from edge_runtime.agent.config import AgentConfig
from edge_runtime.agent.fields import Fields
from edge_runtime.agent.ledger import Ledger
from edge_runtime.agent.store import Row
from edge_runtime.readings.payload import decode_reading

log = logging.getLogger(__name__)

BATCH_MESSAGES = 50
BATCH_SECONDS = 0.05


class Processor:
    """A batch leaves the inbox, enters the outbox and changes the history in one transaction."""

    def __init__(
        self, config: AgentConfig, bundle: Bundle, ledger: Ledger, fields: Fields, executor: Executor | None
    ) -> None:
        self.latest: Reconstruction | None = None
        self._config, self._bundle, self._ledger, self._fields = config, bundle, ledger, fields
        self._executor = executor
        self._store = ledger.store
        self._sensors = {sensor.name for sensor in bundle.manifest.sensors}
        self._earliest = datetime(config.readings.earliest_year, 1, 1, tzinfo=UTC).timestamp()
        self._failures: dict[int, str] = {}
        self._model = self._saved_model()

    @property
    def has_work(self) -> bool:
        return self._store.inbox.length > 0 and self._ledger.has_room

    def serve_batch(self) -> None:
        """Serve what is waiting, for a short while, so that a backlog shares its waits for the disk."""
        deadline = time.monotonic() + BATCH_SECONDS
        row, latest = None, self.latest
        try:
            with self._ledger.transaction():
                for _ in range(BATCH_MESSAGES):
                    if not self._ledger.has_room or (row := self._store.inbox.next()) is None:
                        break
                    latest = self._serve(row) or latest
                    self._store.inbox.remove(row.seq)
                    if time.monotonic() > deadline:
                        break
                row = None
                self._store.save("reconstructor", self._model.take_changes())
        except Exception as error:
            if row is None or row.seq in self._failures or isinstance(error, sqlite3.Error):
                raise
            # A bug met on one message must not block the rest, nor leave the history half changed.
            log.exception("Message %d could not be served.", row.seq)
            self._failures[row.seq] = f"The agent failed on this message ({error!r}). Please report it."
            self._model = self._saved_model()
            return
        oldest = self._store.inbox.next() if self._failures else None
        self._failures = {seq: why for seq, why in self._failures.items() if oldest and seq >= oldest.seq}
        self.latest = self._fields.latest = latest

    def _saved_model(self) -> Reconstructor:
        state = self._store.records("reconstructor")
        try:
            return Reconstructor(self._bundle, self._config.model, state=state, executor=self._executor)
        except MorfError as error:
            raise MorfError(f"{self._store.path}: {error}") from error

    def _serve(self, row: Row) -> Reconstruction | None:
        reading = None
        try:
            if row.seq in self._failures:
                raise MorfError(self._failures[row.seq])
            if row.topic == topics.READINGS:
                reading = decode_reading(row.payload)
                return self._answer(reading, row.time)
            if row.topic != topics.FIELD_REQUEST:
                raise MorfError(f"The agent reads only {topics.READINGS} and {topics.FIELD_REQUEST}.")
            self._fields.request(row.payload)
            self._ledger.tally.counters.commands += 1
        except MorfError as error:
            self._ledger.refuse(row, str(error), reading.id if reading else None)
        return None

    def _answer(self, reading: Reading, received: float) -> Reconstruction | None:
        config, tally = self._config, self._ledger.tally
        digest = _digest(reading)
        if earlier := self._store.answer(reading.id):
            if earlier.digest != digest:
                raise ReadingError("Another reading already has this id. Give each its own id, or time.")
            if earlier.result is None:
                raise ReadingError("This reading was answered before, and its result is no longer kept.")
            self._store.outbox.put(topics.RECONSTRUCTION, earlier.result)
            tally.counters.repeated += 1
            return None
        self._check_clock(reading.time, received)
        tally.counters.unknown_names += len(reading.values.keys() - self._sensors)
        result = self._model.reconstruct(reading)
        payload = messages.reconstruction(config.site, self._bundle, result)
        self._store.outbox.put(topics.RECONSTRUCTION, payload)
        keep = config.store
        self._store.remember(reading.id, digest, payload, keep.remembered_ids, keep.remembered_results)
        tally.counters.reconstructed += 1
        for state, alert in alerts.update(tally.alerts, result, config.publish.alert_hold_seconds):
            self._ledger.alert(state, alert, result.id, result.time)
        return result

    def _check_clock(self, stamp: float, received: float) -> None:
        limits = self._config.readings
        if stamp < self._earliest:
            raise ReadingError(
                f"Its time, {stamp:.3f}, is before {limits.earliest_year}. "
                "Set the logger's clock, or lower readings.earliest_year."
            )
        # A gateway whose own clock has reset is no judge of the logger's.
        if received >= self._earliest and stamp - received > limits.max_seconds_ahead:
            raise ReadingError(
                f"Its time is {stamp - received:.0f} s ahead of the agent's clock. "
                "Set the clock that is wrong, or raise readings.max_seconds_ahead."
            )


def _digest(reading: Reading) -> bytes:
    """The same for the same time and values, however the payload was spelled."""
    live: list[Any] = sorted(item for item in reading.values.items() if item[1] is not None)
    return hashlib.blake2b(msgspec.msgpack.encode((float(reading.time), live)), digest_size=8).digest()
