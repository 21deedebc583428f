"""A month of readings through one agent, which leaves the state that other cases start from."""

import shutil
import threading
from pathlib import Path

import msgspec

from benchmarks.speed.live import LiveAgent, live_agent
from benchmarks.speed.traffic import Traffic

MONTH = 30 * 86_400.0
BLOCK = 1000  # events
SAMPLING_SECONDS = 0.1


class Block(msgspec.Struct):
    """The most memory in use during some events, in megabytes."""

    agent: float = 0.0
    with_refit: float = 0.0
    broker: float = 0.0

    def note(self, sizes: dict[str, float]) -> None:
        self.agent, self.broker = max(self.agent, sizes["agent"]), max(self.broker, sizes["broker"])
        self.with_refit = max(self.with_refit, sizes["agent"] + sizes["refit"])


class Soak(msgspec.Struct):
    time: float  # of the last reading
    blocks: list[Block]


def soak(bundle: Path, traffic: Traffic, state: Path, events: int) -> Soak:
    """Run once: the outcome is kept in `state`."""
    saved = state / "soak.json"
    if not saved.exists():
        shutil.rmtree(state, ignore_errors=True)
        with live_agent(bundle, state) as agent:
            blocks = [_block(agent, traffic, MONTH / events) for _ in range(events // BLOCK)]
        saved.write_bytes(msgspec.json.encode(Soak(traffic.time, blocks)))
    return msgspec.json.decode(saved.read_bytes(), type=Soak)


def _block(agent: LiveAgent, traffic: Traffic, interval: float) -> Block:
    block, done = Block(), threading.Event()

    def watch() -> None:
        while not done.wait(SAMPLING_SECONDS):
            block.note(agent.megabytes())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        agent.serve([traffic.after(interval) for _ in range(BLOCK)])
    finally:
        done.set()
        watcher.join()
    return block
