"""`morf train` and `morf evaluate`."""

from collections import Counter
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click
import msgspec
import numpy as np

from edge_runtime.bundle import Bundle
from edge_runtime.commands import FILE, check_output, inference_options, settings_from
from edge_runtime.config import read_toml
from edge_runtime.errors import MorfError
from edge_runtime.progress import progress_bars
from edge_runtime.readings.table import read_readings
from edge_runtime.reconstructor import Reconstructor
from training import evaluation
from training.layout import read_sensors
from training.options import TrainingOptions
from training.snapshots import read_snapshots


def require_training_extra() -> None:
    if absent := [name for name in ("torch", "onnx", "onnxscript") if find_spec(name) is None]:
        raise MorfError(
            f"This command needs {absent[0]}. Install the training extra: repeat the pip install of "
            'morf-ast with [train] after its path, as in pip install ".[train]".'
        )


@click.command()
@click.argument("snapshots", type=FILE)
@click.option("--sensors", type=FILE, required=True, help="CSV of name,channel,point,noise.")
@click.option("--out", type=FILE, required=True, help="The checkpoint to write.")
@click.option("--config", type=FILE, help="TOML options. Without it, they adapt to the data.")
@click.option("--seed", type=click.IntRange(0, 2**31), default=0, show_default=True)
def train(snapshots: Path, sensors: Path, out: Path, config: Path | None, seed: int) -> None:
    """Learn a posterior from full-field snapshots. Run it again to resume after an interruption."""
    require_training_extra()
    options = read_toml(config, TrainingOptions) if config else TrainingOptions()
    data = read_snapshots(snapshots)
    layout = read_sensors(sensors, data.channels, data.points, snapshots)
    check_output(out, snapshots, sensors, config)
    from training.pipeline import train_model  # torch takes seconds to import, so the checks come first

    with progress_bars() as bars:
        manifest = train_model(data, layout, options, seed, out, bars).manifest
    scores = manifest.validation
    click.echo(
        f"Wrote {out}: {manifest.modes} modes, {manifest.provenance['variance_kept']:.2%} of the variance. "
        f"Validation NRMSE: network {scores['network_nrmse']:.2%}, reference {scores['reference_nrmse']:.2%}."
    )
    if not manifest.use_network:
        click.echo(
            "The network was not reliably better than the Gaussian reference on the validation runs, so "
            "the model falls back to the reference, with a fitted spread. More varied runs may help."
        )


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
        clean = evaluation.truth_at(loaded, fields, order, loaded.sensor_rows)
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
