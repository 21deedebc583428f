"""`morf evaluate`."""

from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click
import msgspec
import numpy as np

from edge_runtime.bundle import Bundle
from edge_runtime.commands import FILE, inference_options, settings_from
from edge_runtime.progress import progress_bars
from edge_runtime.readings.table import read_readings
from edge_runtime.reconstructor import Reconstructor
from training import evaluation
from training.snapshots import read_snapshots


@click.command()
@click.argument("bundle", type=FILE)
@click.argument("truth", type=FILE)
@click.option("--readings", type=FILE, help="The events' readings. Without it: the truth plus sensor noise.")
@click.option("--channels", help="Score only these, as Mx,My,Mxy.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with each channel's scores.")
@inference_options
def evaluate(
    bundle: Path,
    truth: Path,
    readings: Path | None,
    channels: str | None,
    as_json: bool,
    history: Path | None,
    **choices: Any,
) -> None:
    """Score a bundle against known fields, beside the Gaussian reference."""
    model = Reconstructor(Bundle.load(bundle), settings_from(**choices))
    loaded, fields = model.bundle, read_snapshots(truth)
    rows = evaluation.rows_to_score(
        loaded, [name.strip() for name in channels.split(",")] if channels else ()
    )
    earlier = read_readings(history, loaded.sensor_names) if history else []
    if readings:
        events = read_readings(readings, loaded.sensor_names)
        order = evaluation.matching_events(fields, events, readings)
    else:
        start = max((reading.time for reading in earlier), default=0.0) + 1
        order, times = evaluation.order_of_play(fields, start)
        weights = loaded.manifest.weights(loaded.manifest.sensors)
        clean = weights(evaluation.truth_at(loaded, fields, order, weights.rows))
        events = evaluation.simulated_readings(loaded, clean, times, model.settings.seed)
    values = evaluation.truth_at(loaded, fields, order, rows)
    with progress_bars() as bars:
        result = evaluation.evaluate(model, bars.track(events, description="Scoring"), values, rows, earlier)
    summary = _summary(result) | {"refused": len(events) - len(result.events), "values": len(rows)}
    click.echo(msgspec.json.format(msgspec.json.encode(summary)) if as_json else _table(summary))


def _summary(result: evaluation.Evaluation) -> dict[str, Any]:
    def scores(channel: str | None) -> dict[str, dict[str, float]]:
        return {name: asdict(score) for name, score in result.scores(channel).items()}

    return scores(None) | {
        "channels": {channel: scores(channel) for channel in result.channels},
        "alpha": float(np.median(result.alpha)),
        "gate": float(result.gate.mean()),
        "flags": dict(Counter(flag for flags in result.flags for flag in flags)),
        "events": len(result.events),
    }


def _table(summary: dict[str, Any]) -> str:
    lines = [f"{'':20}{'NRMSE':>9}{'nCRPS':>9}{'ACE':>9}{'SCE':>9}{'90% covers':>13}"]
    for key, name in (("model", "Model"), ("reference", "Gaussian reference")):
        cells = "{nrmse:9.2%}{ncrps:9.2%}{ace:9.4f}{sce:+9.4f}{coverage_90:13.1%}".format(**summary[key])
        lines.append(f"{name:20}{cells}")
    lines.append(
        "\n{events} events ({refused} refused), {values} field values each. "
        "Median alpha {alpha:.3g}; gate open on {gate:.0%}.".format(**summary)
    )
    lines += [f"Flagged {flag}: {count}" for flag, count in summary["flags"].items()]
    return "\n".join(lines)
