"""`morf agent`, `morf replay` and `morf listen`. Each imports what it needs only when it runs."""

import contextlib
import math
import os
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from edge_runtime.agent.options import FILE, agent_options, broker_options, site_option, with_overrides
from edge_runtime.errors import MorfError
from edge_runtime.recordings.options import readings_options

if TYPE_CHECKING:
    from edge_runtime.agent.endpoint import BrokerConfig


@click.command()
@agent_options
@click.option("--metrics", metavar="[HOST:]PORT", help="Serve /metrics and /health; on loopback by default.")
@click.option("--log-format", type=click.Choice(["plain", "json"]), help="[default: plain]")
@click.option("--log-level", type=click.Choice(["debug", "info", "warning", "error"]), help="[default: info]")
def agent(
    path: Path | None,
    bundle: Path | None,
    site: str | None,
    state: Path | None,
    overrides: dict[str, Any],
    metrics: str | None,
    log_format: str | None,
    log_level: str | None,
) -> None:
    """Reconstruct readings live, over MQTT. With no broker given, the embedded one starts."""
    from edge_runtime.agent.signals import Signals

    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its pool would spin against the sites' threads
    with contextlib.suppress(KeyboardInterrupt), Signals() as signals:
        from edge_runtime.agent.config import load_config
        from edge_runtime.agent.daemon import serve

        config = load_config(path, bundle=bundle, site=site, state=state)
        log = {"format": log_format, "level": log_level}
        sys.exit(
            serve(with_overrides(config, broker=overrides, metrics={"listen": metrics}, log=log), signals)
        )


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
@click.option("--bundle", type=FILE, help="Convert the file's units and names to this model's.")
@readings_options
def replay(
    readings: Path,
    site: str,
    broker: "BrokerConfig",
    rate: float,
    bundle: Path | None,
    file_options: dict[str, Any],
) -> None:
    """Publish a file of READINGS as its logger would."""
    from edge_runtime.agent.client import Client
    from edge_runtime.agent.replay import SUBSCRIPTIONS, Replay
    from edge_runtime.bundle import Bundle
    from edge_runtime.readings.table import open_readings

    if math.isnan(rate):
        raise click.BadParameter("it must be a number.", param_hint="--rate")
    rows = open_readings(readings, Bundle.load(bundle) if bundle else None, **file_options)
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
