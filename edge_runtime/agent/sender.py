"""A window over the outbox, for one connection."""

import logging

from edge_runtime.agent import messages
from edge_runtime.agent.connection import Connection, Message
from edge_runtime.agent.fields import Fields
from edge_runtime.agent.ledger import Ledger

log = logging.getLogger(__name__)

WINDOW_MESSAGES = 100
WINDOW_BYTES = 1 << 20


class Sender:
    """Sends the outbox in order. A message leaves it only when the broker has acknowledged it."""

    def __init__(self, connection: Connection, ledger: Ledger, fields: Fields, max_packet: int) -> None:
        self._connection, self._ledger, self._fields = connection, ledger, fields
        self._max_packet = max_packet
        self._rows: dict[int, int] = {}  # packet id -> outbox number
        self._last = 0

    def settle(self) -> None:
        """Remove what has been acknowledged. If a power cut undoes this, the messages are only repeated."""
        store = self._ledger.store
        if done := [mid for mid in self._rows if mid not in self._connection.in_flight]:
            with store.transaction(durable=False):
                for mid in done:
                    store.outbox.remove(self._rows.pop(mid))

    def send(self) -> None:
        """Fill the window: results first, then fields."""
        in_flight, outbox = self._connection.in_flight, self._ledger.store.outbox
        room = WINDOW_BYTES - sum(len(message.payload) for message in in_flight.values())
        while room > 0 and len(in_flight) < WINDOW_MESSAGES:
            if row := outbox.next(after=self._last):
                self._last, message = row.seq, Message(row.topic, row.payload)
                if messages.packet_size(row.topic, row.payload) > self._max_packet:
                    self._give_up(row.seq, message)
                    continue
                self._rows[self._connection.publish(message)] = row.seq
            elif part := self._fields.next_part():
                self._connection.publish(message := part)
            else:
                return
            room -= len(message.payload)

    def _give_up(self, seq: int, message: Message) -> None:
        """The broker would hang up on this message at every attempt, and nothing behind it would go."""
        with self._ledger.transaction():
            self._ledger.store.outbox.remove(seq)
            self._ledger.tally.counters.unpublished += 1
        if self._ledger.tally.counters.unpublished.bit_count() == 1:  # ever more rarely
            size = len(message.payload)
            log.error("A %s message of %d bytes is over broker.max_packet_bytes.", message.topic, size)
