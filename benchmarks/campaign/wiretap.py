"""The link between an agent and its broker: a relay that can be cut, and that reads the MQTT on it.

It shares no code with the agent, and so is a witness of what the agent acknowledged and delivered.
"""

import contextlib
import socket
import threading
from collections.abc import Callable, Iterator
from typing import Self

CONNECT, PUBLISH, PUBACK = 1, 3, 4
Witness = Callable[[str, bytes], None]  # given a message's topic and payload


class Wiretap:
    """`taken` hears of each message that the agent acknowledges, `delivered` of each that the broker does."""

    def __init__(
        self, broker_port: int, taken: Witness = lambda *_: None, delivered: Witness = lambda *_: None
    ) -> None:
        self._broker, self._taken, self._delivered = ("127.0.0.1", broker_port), taken, delivered
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._links: list[_Link] = []
        self.url = f"mqtt://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._listener:
            _hang_up(self._listener)
        self.cut()

    def cut(self) -> None:
        """Break every connection, losing what is on its way."""
        while self._links:
            self._links.pop().cut()

    def mute(self) -> None:
        """Let the present connections carry nothing more, without telling either end."""
        for link in list(self._links):
            link.muted = True

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                agent, _ = self._listener.accept()
                try:
                    broker = socket.create_connection(self._broker)
                except OSError:
                    agent.close()
                    continue
                self._links.append(link := _Link(agent, broker))
                for source, witness in ((agent, self._taken), (broker, self._delivered)):
                    threading.Thread(target=link.relay, args=(source, witness), daemon=True).start()


class _Link:
    def __init__(self, agent: socket.socket, broker: socket.socket) -> None:
        self.muted = False
        self._other = {agent: broker, broker: agent}
        self._unacknowledged: dict[tuple[socket.socket, bytes], tuple[str, bytes]] = {}
        self._version = 0
        for end in self._other:
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def cut(self) -> None:
        for end in self._other:
            _hang_up(end)

    def relay(self, source: socket.socket, acknowledged: Witness) -> None:
        pending = bytearray()
        with source, contextlib.suppress(OSError):
            try:
                while data := source.recv(1 << 16):
                    if not self.muted:
                        pending += data
                        for kind, body in _packets(pending):
                            self._read(source, kind, body, acknowledged)
                        self._other[source].sendall(data)
            finally:
                if not self.muted:
                    self.cut()

    def _read(self, source: socket.socket, kind: int, body: bytes, acknowledged: Witness) -> None:
        if kind >> 4 == CONNECT:
            self._version = body[6]
        elif kind >> 4 == PUBLISH and kind & 0b110:  # at QoS 1
            end = 2 + int.from_bytes(body[:2], "big")
            properties, start = _number(body, end + 2) or (0, 0) if self._version == 5 else (0, end + 2)
            message = body[2:end].decode(), body[start + properties :]
            self._unacknowledged[self._other[source], body[end : end + 2]] = message
        elif kind >> 4 == PUBACK:
            known = self._unacknowledged.pop((source, body[:2]), None)
            if known and body[2:3] < b"\x80":  # no reason code, or one of success
                acknowledged(*known)


def _packets(stream: bytearray) -> Iterator[tuple[int, bytes]]:
    """Take the complete packets from the front: the first byte and the body of each."""
    while (header := _number(stream, 1)) and len(stream) >= (end := sum(header)):
        packet = stream[0], bytes(stream[header[1] : end])
        del stream[:end]
        yield packet


def _number(data: bytes | bytearray, start: int) -> tuple[int, int] | None:
    """MQTT's integer of seven bits a byte, and the place after it; None if it is incomplete."""
    value = 0
    for count, byte in enumerate(data[start : start + 4]):
        value |= (byte & 127) << 7 * count
        if byte < 128:
            return value, start + count + 1
    return None


def _hang_up(end: socket.socket) -> None:
    with contextlib.suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
