"""One site's loop: take messages in, serve them, send the results, and stay connected."""

import contextlib
import logging
import math
import select
import socket
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import msgspec

from edge_runtime import Bundle
from edge_runtime.agent import messages, topics
from edge_runtime.agent.config import AgentConfig
from edge_runtime.agent.connection import Address, BrokerError, Connection, Message
from edge_runtime.agent.fields import Fields
from edge_runtime.agent.ledger import Ledger
from edge_runtime.agent.processor import Processor
from edge_runtime.agent.sender import Sender

log = logging.getLogger(__name__)

TICK_SECONDS = 0.25
HEARTBEAT_SECONDS = 30
RETRY_SECONDS = (0.1, 2.0)  # the first wait before connecting again, and the longest
FAREWELL_SECONDS = 3
BURST_MESSAGES = 10
BURST_SECONDS = 0.25


class Session:
    """The network and the model share one thread, so the agent cannot be `online` and deaf."""

    def __init__(self, config: AgentConfig, bundle: Bundle, ledger: Ledger, executor: Executor) -> None:
        self.online = threading.Event()
        self._config, self._bundle, self._ledger = config, bundle, ledger
        self._stopping = False
        self._fields = Fields(config, bundle, self._wake)
        self._processor = Processor(config, bundle, ledger, self._fields, executor)
        self._bell, self._button = socket.socketpair()
        self._bell.setblocking(False)
        self._button.setblocking(False)
        self._reported: dict[str, Any] = {}
        self._reported_at = -math.inf

    def stop(self) -> None:
        """Make `run` return. Safe from any thread and from a signal handler."""
        self._stopping = True
        self._wake()

    def close(self) -> None:
        self._fields.close()
        self._bell.close()
        self._button.close()

    def run(self, address: Address, before_connecting: Callable[[], None]) -> None:
        pause, complaint = RETRY_SECONDS[0], ""
        while not self._stopping:
            began = time.monotonic()
            before_connecting()
            try:
                self._connect_and_serve(address)
            except BrokerError as error:
                if not self._stopping and (self.online.is_set() or str(error) != complaint):
                    log.warning("%s Trying again.", complaint := str(error))
            self.online.clear()
            lasted = time.monotonic() - began > 2 * RETRY_SECONDS[1]
            pause = RETRY_SECONDS[0] if lasted else min(2 * pause, RETRY_SECONDS[1])
            self._work_offline(until=time.monotonic() + pause)

    def _connect_and_serve(self, address: Address) -> None:
        site = self._config.site
        will = Message(topics.STATUS, messages.encode(site, state="offline", model=self._bundle.id))
        subscriptions = (topics.READINGS, topics.COMMANDS + "#")
        connection = Connection(address, topics.prefix(site), subscriptions, f"morf-agent-{site}", will)
        sender = Sender(connection, self._ledger, self._fields, self._config.broker.max_packet_bytes)
        try:
            self._reported_at = -math.inf
            self._report(connection, "online")
            log.info("Online at %s, reading %s%s.", address, topics.prefix(site), topics.READINGS)
            self.online.set()
            while not self._stopping:
                sender.send()
                self._take_in(connection, 0 if self._processor.has_work else TICK_SECONDS)
                sender.settle()
                if self._processor.has_work:
                    self._processor.serve_batch()
                self._ledger.release_refusal()
                self._report(connection, "online")
            self._say_goodbye(connection, sender)
        except BaseException:
            connection.close(will=True)
            if (size := max((len(m.payload) for m in connection.in_flight.values()), default=0)) > 2048:
                log.info("%d bytes were on their way: is broker.max_packet_bytes too high?", size)
            raise
        connection.close()

    def _take_in(self, connection: Connection, timeout: float) -> None:
        """Commit, then acknowledge. A burst goes before the model, since brokers drop what queues up."""
        arrived = connection.poll(timeout, self._bell)
        self._silence_bell()
        deadline = time.monotonic() + BURST_SECONDS
        while arrived:
            self._ledger.admit(arrived)
            connection.acknowledge()
            if len(arrived) < BURST_MESSAGES or time.monotonic() > deadline:
                return
            arrived = connection.poll(0.002)

    def _work_offline(self, until: float) -> None:
        while not self._stopping and (left := until - time.monotonic()) > 0:
            if self._processor.has_work:
                self._processor.serve_batch()
            else:
                waiting = select.poll()
                waiting.register(self._bell, select.POLLIN)
                waiting.poll(1000 * left)
                self._silence_bell()

    def _say_goodbye(self, connection: Connection, sender: Sender) -> None:
        """Send what is ready, then `stopped`. Whatever is left waits in the store for the next start."""
        deadline = time.monotonic() + FAREWELL_SECONDS
        while self._ledger.store.outbox.length and time.monotonic() < deadline:
            sender.send()
            self._take_in(connection, TICK_SECONDS)
            sender.settle()
        self._reported_at = -math.inf
        self._report(connection, "stopped")
        while connection.in_flight:
            if time.monotonic() > deadline + FAREWELL_SECONDS:
                raise BrokerError(f"{connection.address}: the last messages were not acknowledged.")
            self._take_in(connection, TICK_SECONDS)
        sender.settle()

    def _report(self, connection: Connection, state: str) -> None:
        """Publish the status if it has changed, though not too often, and now and then as a heartbeat."""
        age = time.monotonic() - self._reported_at
        if age < self._config.publish.status_seconds:
            return
        status = self._status(state)
        if status != self._reported or age > HEARTBEAT_SECONDS:
            payload = messages.encode(self._config.site, time=time.time(), **status)
            connection.publish(Message(topics.STATUS, payload, retained=True))
            self._reported, self._reported_at = status, time.monotonic()

    def _status(self, state: str) -> dict[str, Any]:
        store, tally, latest = self._ledger.store, self._ledger.tally, self._processor.latest
        return {
            "state": state,
            "model": self._bundle.id,
            "counters": msgspec.to_builtins(tally.counters),
            "inbox": store.inbox.length,
            "outbox": store.outbox.length,
            "latest": {"id": latest.id, "time": latest.time} if latest else None,
            "sensors": {
                "total": len(self._bundle.manifest.sensors),
                "missing": latest.missing if latest else (),
                "faults": latest.faults if latest else {},
                "coverage": latest.sensor_coverage if latest else None,
            },
            "alerts": [alert.describe() for alert in tally.alerts],
        }

    def _wake(self) -> None:
        with contextlib.suppress(OSError):  # already ringing, or closed
            self._button.send(b"!")

    def _silence_bell(self) -> None:
        with contextlib.suppress(BlockingIOError):
            self._bell.recv(4096)
