"""The whole agent: its state folder, model, worker process, broker and session."""

import sqlite3
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Self

from edge_runtime import Bundle, MorfError
from edge_runtime.agent import topics
from edge_runtime.agent.alerts import Alert
from edge_runtime.agent.broker import EmbeddedBroker
from edge_runtime.agent.children import lock
from edge_runtime.agent.config import AgentConfig
from edge_runtime.agent.connection import Address, BrokerError
from edge_runtime.agent.ledger import Ledger
from edge_runtime.agent.session import Session
from edge_runtime.agent.store import Store
from edge_runtime.agent.worker import Worker


class Agent:
    """Ready once constructed: `run` serves until `stop`, and leaving the `with` block frees everything."""

    def __init__(self, config: AgentConfig) -> None:
        topics.prefix(config.site)
        address = None if config.broker.url is None else Address.parse(config.broker.url)
        self.bundle = Bundle.load(config.bundle)
        state = Path(config.state)
        self._store_path = state / "sites" / f"{config.site}.sqlite"
        self._store_path.parent.mkdir(parents=True, exist_ok=True)
        self.broker: EmbeddedBroker | None = None
        with ExitStack() as stack, self._explaining_store_errors():
            if (held := lock(state / "lock", patience=1)) is None:
                raise MorfError(f"{state}: another agent is using this folder. Stop it, or change --state.")
            stack.enter_context(held)
            ledger = Ledger(config, stack.enter_context(closing(Store(self._store_path))))
            if damaged := ledger.store.set_aside:
                now = time.time()
                with ledger.transaction():
                    ledger.alert("raised", Alert("store_damaged", None, damaged.name, now, now), None, now)
            worker = stack.enter_context(Worker())
            self._session = stack.enter_context(closing(Session(config, self.bundle, ledger, worker)))
            if address is None:
                self.broker = stack.enter_context(
                    EmbeddedBroker(state / "broker", config.broker.embedded_port)
                )
                address = Address.parse(self.broker.url)
            self._address = address
            self._resources = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    @property
    def url(self) -> str:
        """The broker that the agent is on."""
        return str(self._address)

    def run(self) -> None:
        with self._explaining_store_errors():
            self._session.run(self._address, self.broker.revive if self.broker else lambda: None)

    def stop(self) -> None:
        """Make `run` return. Safe from any thread and from a signal handler."""
        self._session.stop()

    def wait_until_online(self, timeout: float) -> bool:
        return self._session.online.wait(timeout)

    @contextmanager
    def _explaining_store_errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise MorfError(
                f"{self._store_path}: {error}. Check the disk's space and permissions, then start again."
            ) from error


@contextmanager
def running(config: AgentConfig, patience: float = 60.0) -> Iterator[Agent]:
    """An agent that is online, on a thread of its own, for the length of a `with` block.

    An error that ended it early is raised when the block is left.
    """
    with Agent(config) as agent, ThreadPoolExecutor(1, "morf-agent") as thread:
        serving = thread.submit(agent.run)
        try:
            deadline = time.monotonic() + patience
            while not agent.wait_until_online(0.05):
                if serving.done() or time.monotonic() > deadline:
                    raise BrokerError(f"{agent.url}: the agent did not come online.")
            yield agent
        finally:
            agent.stop()
            serving.result()
