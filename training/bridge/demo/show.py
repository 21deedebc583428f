"""The demo from start to finish."""

import math
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice

import click
from rich.console import Console
from rich.live import Live
from threadpoolctl import threadpool_limits

from edge_runtime.agent.client import Client
from training.bridge.demo import lines
from training.bridge.demo.feed import Scene, scenes
from training.bridge.demo.player import SITE, SPEED, SUBSCRIPTIONS, Player, Result, temporary_agent
from training.bridge.demo.score import Score
from training.bridge.demo.view import NARROWEST, view

FRAME_SECONDS = 0.2  # any faster and the numbers cannot be read


def show(events: int | None) -> None:
    """Play `events` events, or until a signal. A fixed number that nobody watches is not paced."""
    console, score = Console(highlight=False), Score()
    watched = console.is_terminal
    drawable = console.is_interactive and not console.options.ascii_only and console.width >= NARROWEST
    with (
        _stop_on_signals() as stopped,
        threadpool_limits(1),  # the matrices are small, and idle threads spin
        temporary_agent() as agent,
        Client(agent.url, SITE, SUBSCRIPTIONS) as client,
    ):
        player = Player(client, SPEED if watched or events is None else math.inf, stopped)
        answers = player.play(islice(scenes(agent.bundle.manifest), events))
        if watched and drawable:
            _draw(answers, score, console)
        else:
            click.echo(f"A simulated bridge, served as site {SITE} at {agent.url}")
            for scene, result in answers:
                score.add(scene, result)
                click.echo(lines.event_line(scene, result, score))
    click.echo("\r" * watched + lines.summary(score))  # over an echoed ^C


def _draw(answers: Iterator[tuple[Scene, Result]], score: Score, console: Console) -> None:
    drawn_at = -math.inf
    with Live(console=console, auto_refresh=False, vertical_overflow="crop") as live:
        for scene, result in answers:
            score.add(scene, result)
            if due := time.monotonic() - drawn_at > FRAME_SECONDS:
                drawn_at = time.monotonic()
            live.update(view(scene, result, score, console.width), refresh=due)


@contextmanager
def _stop_on_signals() -> Iterator[Callable[[], bool]]:
    """Signals only ask to stop, so that not even a second Ctrl-C can cut the clearing up short."""
    received: set[int] = set()
    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
        numbers.append(signal.SIGHUP)
    earlier = {number: signal.signal(number, lambda number, _: received.add(number)) for number in numbers}
    try:
        yield lambda: bool(received)
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
