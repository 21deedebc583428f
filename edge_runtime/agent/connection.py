"""A site's messages over one MQTT connection, all at QoS 1 and within the broker's limits."""

import logging
import socket
from collections.abc import Iterable

from paho.mqtt import client as mqtt

from edge_runtime.agent.endpoint import Address, BrokerConfig
from edge_runtime.agent.window import Message, Refusal, Window, full_topic
from edge_runtime.agent.wire import BrokerError, VersionError, Wire
from edge_runtime.errors import MorfError

__all__ = ["BrokerError", "Connection", "Message", "Refusal", "full_topic"]

log = logging.getLogger(__name__)

POLL_MESSAGES = 500
POLL_BYTES = 4 << 20


class Connection:
    """Connected and subscribed once constructed; any failure is a `BrokerError` that names its cause.

    A `client_id` makes the session persistent, and `will` is retained.
    """

    def __init__(
        self,
        broker: BrokerConfig,
        prefix: str,
        subscriptions: Iterable[str],
        client_id: str = "",
        will: Message | None = None,
    ) -> None:
        self._prefix = prefix
        self._arrived: list[mqtt.MQTTMessage] = []
        self._arrived_bytes = 0
        self._owed: list[tuple[int, int]] = []
        self._wire = wire = self._reach(broker, client_id, will)
        self.address, self.protocol, self.session_present = wire.address, wire.protocol, wire.session_present
        self._window = Window(wire, broker, prefix, loud=bool(client_id))
        self.in_flight, self.max_packet_bytes = self._window.in_flight, self._window.max_packet_bytes
        try:
            self._check_terms(broker, client_id)
            for topic in subscriptions:
                self.subscribe(topic)
        except BaseException:
            self.close(will=True)
            raise

    def subscribe(self, topic: str) -> None:
        name = full_topic(self._prefix, topic)
        try:
            self._wire.client.subscribe(name, qos=1)
        except ValueError as error:
            raise MorfError(f"{name!r} is not a topic filter: + is a whole level, and # the last.") from error
        for code in self._wire.answer(f"the subscription to {name}"):
            if code.is_failure:
                raise BrokerError(
                    f"{self.address}: the broker refused the subscription to {name} ({code}). "
                    "Let this user read it in the broker's access rules."
                )
            if code.value == 0:
                log.warning("%s sends %s at QoS 0 only, so its messages can be lost.", self.address, name)

    def unsubscribe(self, topics: Iterable[str]) -> None:
        """Drop filters that the session may hold from an earlier connection."""
        if names := [full_topic(self._prefix, topic) for topic in topics]:
            self._wire.client.unsubscribe(names)
            self._wire.answer("the end of a subscription")

    def publish(self, message: Message) -> int:
        """The ticket stays in `in_flight` until the broker accepts it, or `take_refused` gives it."""
        return self._window.publish(message)

    def take_refused(self) -> list[Refusal]:
        """What has been refused since the last call. Under MQTT 3.1.1 a broker does not tell."""
        return self._window.take_refused()

    def poll(self, timeout: float, wake: socket.socket | None = None) -> list[Message]:
        """Wait for traffic, or for `wake` to be readable, and return the messages that have arrived."""
        self._wire.turn(0 if self._arrived else timeout, self._has_enough, wake)
        self._window.tend()
        arrived, self._arrived, self._arrived_bytes = self._arrived, [], 0
        self._owed += [(message.mid, message.qos) for message in arrived]
        return [Message(self._short_topic(m.topic), bytes(m.payload), m.retain) for m in arrived]

    def acknowledge(self) -> None:
        """Tell the broker that every message `poll` has returned is safe with us."""
        for mid, qos in self._owed:
            self._wire.client.ack(mid, qos)
        self._owed.clear()

    def close(self, will: bool = False) -> None:
        """Hang up. With `will`, without saying goodbye, so that the broker publishes the last will."""
        self._wire.close(goodbye=not will)

    def _reach(self, broker: BrokerConfig, client_id: str, will: Message | None) -> Wire:
        """The first node that takes us. Only a broker's own word makes us fall back from MQTT 5."""
        failures: dict[Address, BrokerError] = {}
        for address in broker.addresses:
            for protocol in ("5", "3.1.1") if broker.protocol == "auto" else (broker.protocol,):
                wire = Wire(broker, address, protocol, client_id)
                wire.client.on_message = lambda _client, _data, message: self._on_message(message)
                if will:
                    wire.client.will_set(full_topic(self._prefix, will.topic), will.payload, 1, retain=True)
                try:
                    wire.connect()
                    return wire
                except BrokerError as error:
                    wire.close(goodbye=False)
                    failures[address] = error
                    if not isinstance(error, VersionError):
                        break
        errors = list(failures.values())
        raise type(errors[0])(" ".join(dict.fromkeys(map(str, errors)))) from errors[0]

    def _check_terms(self, broker: BrokerConfig, client_id: str) -> None:
        if getattr(self._wire.announced, "MaximumQoS", 1) < 1:
            raise BrokerError(
                f"{self.address}: the broker offers only QoS 0, which loses messages. Allow QoS 1."
            )
        kept = getattr(self._wire.announced, "SessionExpiryInterval", broker.session_expiry_seconds)
        if client_id and kept < broker.session_expiry_seconds:
            log.warning("%s keeps readings for an absent agent for only %d s.", self.address, kept)

    def _on_message(self, message: mqtt.MQTTMessage) -> None:
        self._arrived.append(message)
        self._arrived_bytes += len(message.payload)

    def _has_enough(self) -> bool:
        return len(self._arrived) >= POLL_MESSAGES or self._arrived_bytes >= POLL_BYTES

    def _short_topic(self, name: str) -> str:
        rest = name.removeprefix(self._prefix)
        return rest if name.startswith(self._prefix) and not rest.startswith("/") else "/" + name
