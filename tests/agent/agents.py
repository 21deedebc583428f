"""Agents for tests, in this process or as the real command, and the answers they should give."""

import subprocess
import sys
from contextlib import contextmanager
from dataclasses import asdict

import msgspec

from edge_runtime import Bundle, Reconstructor
from edge_runtime.agent.config import AgentConfig
from tests.agent.brokers import DEADLINE, free_port, wait_for

MORF = [sys.executable, "-c", "from edge_runtime.cli import main; main()"]


def configure(site, folder, url=None, **tables):
    """Settings for the site "deck". With no `url`, the embedded broker takes a free port."""
    broker = ({"url": url} if url else {"embedded_port": free_port()}) | tables.pop("broker", {})
    publish = {"status_seconds": 0.02} | tables.pop("publish", {})
    plain = {"site": "deck", "bundle": str(site.bundle), "state": str(folder / "state")}
    return msgspec.convert(plain | tables | {"broker": broker, "publish": publish}, AgentConfig)


def payload(reading, **changes):
    return {"id": reading.id, "time": reading.time, "values": dict(reading.values)} | changes


def offline(site, readings, settings=None):
    """What one uninterrupted `Reconstructor` makes of the readings, in the form of `essence`."""
    model = Reconstructor(Bundle.load(site.bundle), settings)
    return [
        (r.id, r.context.alpha, r.modal_mean.tolist(), {k: asdict(v) for k, v in r.probes().items()})
        for r in map(model.reconstruct, readings)
    ]


def essence(results):
    return [(r["id"], r["context"]["alpha"], r["modal_mean"], r["probes"]) for r in results]


@contextmanager
def agent_process(site, folder, *options, launcher=()):
    """`morf agent`, online. Its log is in `folder`/agent.log."""
    journal = folder / "agent.log"
    command = [
        *launcher,
        *MORF,
        "agent",
        "--bundle",
        site.bundle,
        "--site",
        "deck",
        "--state",
        folder / "state",
        *options,
    ]
    with journal.open("w") as stream, subprocess.Popen(command, stderr=stream) as process:
        try:
            wait_for(lambda: "Online" in journal.read_text() or process.poll() is not None, "the agent")
            assert process.poll() is None, journal.read_text()
            yield process
        finally:
            process.kill()
            process.wait(DEADLINE)
