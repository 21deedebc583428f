"""One MQTT connection, driven from its owner's thread.

paho's own thread, queue and reconnection go unused. An error therefore reaches the owner, a stalled
owner misses its keepalive, and nothing queued or owed on one connection can leak into the next.
"""

import contextlib
import select
import socket
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

from paho.mqtt import client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

from edge_runtime.errors import MorfError

DEFAULT_PORT = 1883
KEEPALIVE_SECONDS = 30
HANDSHAKE_SECONDS = 10
POLL_MESSAGES = 500
POLL_BYTES = 4 << 20


class BrokerError(MorfError):
    """The broker cannot be reached, or the connection has ended. A new one may work."""


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    @classmethod
    def parse(cls, url: str) -> "Address":
        """From `mqtt://HOST:PORT`; the scheme and port may be left out. Errors never echo a password."""
        remedy = "Write it as mqtt://HOST:PORT."
        if "@" in url:
            raise MorfError(f"The broker's address cannot hold a user or password. {remedy}")
        try:
            parts = urlsplit(url if "://" in url else f"mqtt://{url}")
            host, port = parts.hostname or "", DEFAULT_PORT if parts.port is None else parts.port
            host.encode("idna")
        except ValueError as error:
            raise MorfError(f"{url!r} is not a broker's address ({error}). {remedy}") from error
        if parts.scheme != "mqtt" or not host or not port or parts.path.strip("/") or parts.query:
            raise MorfError(f"{url!r} is not the address of a plain MQTT broker. {remedy}")
        return cls(host, port)

    def __str__(self) -> str:
        return f"mqtt://[{self.host}]:{self.port}" if ":" in self.host else f"mqtt://{self.host}:{self.port}"


@dataclass(frozen=True)
class Message:
    """`topic` is relative to the site. `retained` marks one that the broker kept from earlier."""

    topic: str
    payload: bytes
    retained: bool = False


class Connection:
    """Connected and subscribed once constructed; any later failure is a `BrokerError`.

    Topics are relative to `prefix`. A `client_id` makes the session persistent, and `will` is retained.
    """

    def __init__(
        self,
        address: Address,
        prefix: str,
        subscriptions: Iterable[str],
        client_id: str = "",
        will: Message | None = None,
    ) -> None:
        self.address = address
        self.in_flight: dict[int, Message] = {}  # published and not yet acknowledged, by packet id
        self._prefix = prefix
        self._arrived: list[mqtt.MQTTMessage] = []
        self._arrived_bytes = 0
        self._owed: list[tuple[int, int]] = []
        self._answers: list[Any] = []
        self._client = client = mqtt.Client(
            CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=not client_id,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.max_inflight_messages_set(0)  # the owner keeps the window
        client.on_connect = lambda _client, _data, _flags, code, _more: self._answers.append(code)
        client.on_subscribe = lambda _client, _data, _mid, codes, _more: self._answers.extend(codes)
        client.on_publish = lambda _client, _data, mid, _code, _more: self._on_acknowledged(mid)
        client.on_message = lambda _client, _data, message: self._on_message(message)
        if will:
            client.will_set(prefix + will.topic, will.payload, qos=1, retain=True)
        try:
            client.connect(address.host, address.port, KEEPALIVE_SECONDS)
            self._socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._await_answer("the connection")
            for topic in subscriptions:
                client.subscribe(prefix + topic, qos=1)
                self._await_answer(f"the subscription to {prefix}{topic}")
        except OSError as error:
            self.close(will=True)
            raise BrokerError(f"{address}: {error.strerror or error}.") from error
        except BrokerError:
            self.close(will=True)
            raise

    def publish(self, message: Message) -> int:
        """Send at QoS 1. The packet id stays in `in_flight` until the broker acknowledges it."""
        sent = self._client.publish(self._prefix + message.topic, message.payload, 1, message.retained)
        self.in_flight[sent.mid] = message  # a failed write shows at the next poll
        return sent.mid

    def poll(self, timeout: float, wake: socket.socket | None = None) -> list[Message]:
        """Wait for traffic, or for `wake` to be readable, and return the messages that have arrived."""
        self._pump(0 if self._arrived else timeout, wake)
        arrived, self._arrived, self._arrived_bytes = self._arrived, [], 0
        self._owed += [(message.mid, message.qos) for message in arrived]
        return [Message(m.topic.removeprefix(self._prefix), bytes(m.payload), m.retain) for m in arrived]

    def acknowledge(self) -> None:
        """Tell the broker that every message `poll` has returned is safe with us."""
        for mid, qos in self._owed:
            self._client.ack(mid, qos)
        self._owed.clear()

    def close(self, will: bool = False) -> None:
        """Hang up. With `will`, without saying goodbye, so that the broker publishes the last will."""
        if (link := self._client.socket()) is None:
            return
        if not will:
            # Closing with data unread resets the connection, and the broker may then miss the goodbye.
            with contextlib.suppress(OSError), self._socket().dup() as lingering:
                self._client.disconnect()
                lingering.settimeout(1)
                deadline = time.monotonic() + 1
                while lingering.recv(1 << 16) and time.monotonic() < deadline:
                    pass
        link.close()

    def _on_acknowledged(self, mid: int) -> None:
        self.in_flight.pop(mid, None)

    def _on_message(self, message: mqtt.MQTTMessage) -> None:
        self._arrived.append(message)
        self._arrived_bytes += len(message.payload)

    def _socket(self) -> Any:
        if link := self._client.socket():
            return link
        raise BrokerError(f"{self.address}: the connection was lost.")

    def _await_answer(self, request: str) -> None:
        deadline = time.monotonic() + HANDSHAKE_SECONDS
        while not self._answers:
            if time.monotonic() > deadline:
                raise BrokerError(f"{self.address}: no MQTT answer to {request}.")
            self._pump(0.5)
        if (answer := self._answers.pop()).is_failure:
            raise BrokerError(f"{self.address}: the broker refused {request} ({answer}).")

    def _pump(self, timeout: float, wake: socket.socket | None = None) -> None:
        link = self._socket()
        waiting, readable = select.poll(), select.poll()
        readable.register(link, select.POLLIN)
        waiting.register(link, select.POLLIN | (select.POLLOUT if self._client.want_write() else 0))
        if wake:
            waiting.register(wake, select.POLLIN)
        waiting.poll(1000 * max(timeout, 0))
        if hasattr(socket, "TCP_QUICKACK"):  # or a broker that delays small packets waits 40 ms for us
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        for _ in range(POLL_MESSAGES):
            if not self._client.socket() or not readable.poll(0):
                break
            self._step(self._client.loop_read)
            if len(self._arrived) >= POLL_MESSAGES or self._arrived_bytes >= POLL_BYTES:
                break
        self._step(self._client.loop_write)
        self._step(self._client.loop_misc)

    def _step(self, step: Callable[[], Any]) -> None:
        """paho closes the socket when a step fails; the next use of the connection finds that out."""
        try:
            step()
        except Exception as error:  # whatever a peer that does not speak MQTT makes paho raise
            raise BrokerError(f"{self.address}: the answer is not MQTT ({error}).") from error
