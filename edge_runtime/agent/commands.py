"""`morf agent`, `morf replay` and `morf listen`. Each imports what it needs only when it runs."""

import contextlib
import logging
import math
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from edge_runtime.agent.options import FILE, broker_options, site_option
from edge_runtime.errors import MorfError

if TYPE_CHECKING:
    from edge_runtime.agent.config import AgentConfig
    from edge_runtime.agent.endpoint import BrokerConfig


@click.command()
@click.option("--config", "path", type=FILE, help="Settings in TOML. The other options override them.")
@click.option("--bundle", type=FILE, help="The exported model.")
@click.option("--site", metavar="NAME", help="Serve the topics under morf/NAME/.")
@click.option("--broker", metavar="URL", help="mqtt://HOST:PORT.  [default: start the embedded broker]")
@click.option(
    "--port", type=click.IntRange(0, 65535), help="The embedded broker's port; 0 is any.  [default: 1883]"
)
@click.option(
    "--state",
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder for queues and history.  [default: morf-state]",
)
def agent(
    path: Path | None,
    bundle: Path | None,
    site: str | None,
    broker: str | None,
    port: int | None,
    state: Path | None,
) -> None:
    """Reconstruct a site's readings live, over MQTT."""
    if broker is not None and port is not None:
        raise click.UsageError("--port is for the embedded broker; with --broker, put the port in its URL.")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt):  # a signal while starting: there is nothing to finish
        from edge_runtime.agent.service import Agent

        config = _configure(path, bundle, site, broker, port, state)
        logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
        with Agent(config) as service:
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, lambda *_: service.stop())
            service.run()
        logging.info("Stopped.")


def _configure(
    path: Path | None,
    bundle: Path | None,
    site: str | None,
    broker: str | None,
    port: int | None,
    state: Path | None,
) -> "AgentConfig":
    from msgspec.structs import replace

    from edge_runtime.agent.config import load_config

    config = load_config(path, bundle=bundle, site=site, state=state)
    if broker is not None:
        config = replace(config, broker=replace(config.broker, url=broker))
    if port is not None:
        config = replace(config, broker=replace(config.broker, url=None, embedded_port=port))
    return config


@click.command()
@click.argument("readings", type=FILE)
@site_option
@broker_options
@click.option(
    "--rate",
    type=click.FloatRange(0),
    default=1.0,
    show_default=True,
    metavar="X",
    help="Times real time; 0 is as fast as the agent answers.",
)
def replay(readings: Path, site: str, broker: "BrokerConfig", rate: float) -> None:
    """Publish a file of READINGS as its logger would."""
    from edge_runtime.agent.client import Client
    from edge_runtime.agent.replay import SUBSCRIPTIONS, Replay
    from edge_runtime.readings.table import read_readings

    if math.isnan(rate):
        raise click.BadParameter("it must be a number.", param_hint="--rate")
    rows = read_readings(readings)
    with Client(broker, site, SUBSCRIPTIONS) as client:
        player = Replay(client)
        player.run(rows, rate)
    summary = f"Sent {player.sent} readings" + (f"; {player.results} results seen." if player.agent else ".")
    for reason, _ in player.reasons.most_common(1):
        if not player.results:
            raise MorfError(f"{readings}: the agent refused the readings. {reason}")
        summary += f" Some were refused: {reason}"
    click.echo(summary)


@click.command()
@site_option
@broker_options
@click.option("--json", "as_json", is_flag=True, help="One JSON object a line, as when output is piped.")
@click.option("--count", type=click.IntRange(1), metavar="N", help="Stop after N results.")
def listen(site: str, broker: "BrokerConfig", as_json: bool, count: int | None) -> None:
    """Print a site's results. Alerts, refusals and the agent's state go to standard error."""
    import msgspec

    from edge_runtime.agent import topics
    from edge_runtime.agent.client import Client
    from edge_runtime.agent.listen import describe

    as_json = as_json or not sys.stdout.isatty()
    subscriptions = (topics.RECONSTRUCTION, topics.ALERTS, topics.REJECTED, topics.STATUS)
    printed, state = 0, None
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt), Client(broker, site, subscriptions) as client:
        click.echo(f"Listening to {topics.prefix(site)}{topics.RECONSTRUCTION}.", err=True)
        while True:
            for topic, message in client.receive(1):
                if topic == topics.RECONSTRUCTION:
                    click.echo(msgspec.json.encode(message) if as_json else describe(topic, message))
                    if (printed := printed + 1) == count:
                        return
                elif topic != topics.STATUS or state != (state := message.get("state")):
                    click.echo(describe(topic, message), err=True)
