"""Messages on their way to the broker. One counts as delivered only when the broker has accepted it."""

import itertools
import logging
import time
from collections import deque
from dataclasses import dataclass
from typing import Any

from edge_runtime.agent.endpoint import BrokerConfig
from edge_runtime.agent.wire import BrokerError, Wire

log = logging.getLogger(__name__)

HEADER_BYTES = 10  # of a PUBLISH, at its longest
WIDEST = 1000  # unacknowledged messages, where the broker names no lower limit
PACKET_TOO_LARGE = 0x95


@dataclass(frozen=True)
class Message:
    """`topic` is as in `full_topic`. `retained` marks one that the broker kept from earlier."""

    topic: str
    payload: bytes
    retained: bool = False


@dataclass(frozen=True)
class Refusal:
    """A message that was not delivered. One that is `too_large` never will be."""

    ticket: int
    message: Message
    reason: str
    too_large: bool = False


def full_topic(prefix: str, topic: str) -> str:
    """The broker's name for a topic. As with files, a leading "/" starts from the root, not at `prefix`."""
    return topic[1:] if topic.startswith("/") else prefix + topic


class Window:
    """Publishes within the limits that the broker announced. If `loud`, it logs refusals."""

    def __init__(self, wire: Wire, broker: BrokerConfig, prefix: str, loud: bool) -> None:
        self.in_flight: dict[int, Message] = {}  # by ticket
        announced = getattr(wire.announced, "MaximumPacketSize", broker.max_packet_bytes)
        self.max_packet_bytes: int = min(announced, broker.max_packet_bytes)
        self._width = min(getattr(wire.announced, "ReceiveMaximum", WIDEST), WIDEST)
        self._wire, self._prefix, self._loud, self._patience = wire, prefix, loud, broker.keepalive_seconds
        self._tickets, self._refusals = itertools.count(1), itertools.count(1)
        self._unsent: deque[int] = deque()
        self._sent: dict[int, int] = {}  # packet id -> ticket, oldest first
        self._refused: list[Refusal] = []
        self._awaited = 0, 0.0  # the oldest ticket sent, and since when the broker has had it
        wire.client.on_publish = lambda _client, _data, mid, code, _more: self._on_answer(mid, code)

    def publish(self, message: Message) -> int:
        ticket = next(self._tickets)
        self.in_flight[ticket] = message
        size = HEADER_BYTES + len(full_topic(self._prefix, message.topic).encode()) + len(message.payload)
        if size > self.max_packet_bytes:  # the broker would hang up
            remedy = "Raise broker.max_packet_bytes, and the broker's own limit"
            self._refuse(
                ticket, f"{size} bytes are over the limit of {self.max_packet_bytes}. {remedy}", True
            )
        else:
            self._unsent.append(ticket)
            self._fill()
        return ticket

    def take_refused(self) -> list[Refusal]:
        refused, self._refused = self._refused, []
        for refusal in refused:
            del self.in_flight[refusal.ticket]
        return refused

    def tend(self) -> None:
        """Send what now fits, and give the connection up if the broker has passed a message over.

        A cluster that is electing a leader may do so and still answer pings, and MQTT repeats a message
        only on a new connection. Time on a slow link is not held against the broker.
        """
        if oldest := next(iter(self._sent.values()), 0):
            ticket, since = self._awaited
            if ticket == oldest and time.monotonic() - since > self._patience:
                raise BrokerError(f"{self._wire.address}: no acknowledgement for {self._patience} s.")
            if ticket != oldest and self._wire.is_drained():
                self._awaited = oldest, time.monotonic()
        self._fill()

    def _fill(self) -> None:
        """A failed write shows at the wire's next turn."""
        while self._unsent and len(self._sent) < self._width:
            message = self.in_flight[ticket := self._unsent.popleft()]
            topic = full_topic(self._prefix, message.topic)
            self._sent[self._wire.client.publish(topic, message.payload, 1, message.retained).mid] = ticket

    def _on_answer(self, mid: int, code: Any) -> None:
        ticket = self._sent.pop(mid)
        if not code.is_failure:
            del self.in_flight[ticket]
        elif code == "Not authorized":
            self._refuse(ticket, "the broker's access rules deny it to this user")
        else:
            self._refuse(ticket, f'the broker answers "{code}"', code.value == PACKET_TOO_LARGE)

    def _refuse(self, ticket: int, cause: str, too_large: bool = False) -> None:
        message = self.in_flight[ticket]
        reason = (
            f"{self._wire.address}: cannot publish on {full_topic(self._prefix, message.topic)}: {cause}."
        )
        self._refused.append(Refusal(ticket, message, reason, too_large))
        if self._loud and next(self._refusals).bit_count() == 1:  # ever more rarely
            log.error("%s", reason)
