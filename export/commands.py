"""`morf export`."""

from pathlib import Path

import click

from edge_runtime.commands import FILE, check_output
from training.commands import require_training_extra


@click.command()
@click.argument("checkpoint", type=FILE)
@click.option("--out", type=FILE, required=True, help="The bundle to write, such as site.morf.")
@click.option("--probes", type=FILE, help="CSV of name,channel,point: values to publish with every event.")
def export(checkpoint: Path, out: Path, probes: Path | None) -> None:
    """Pack a checkpoint into a verified bundle for the gateway."""
    require_training_extra()
    from export.build import export_bundle
    from training.checkpoint import Checkpoint
    from training.layout import read_probes

    check_output(out, checkpoint, probes)
    trained = Checkpoint.load(checkpoint)
    manifest = trained.manifest
    places = read_probes(probes, manifest.channels, manifest.points, checkpoint) if probes else []
    export_bundle(trained, places, out)
    click.echo(
        f"Wrote {out} ({out.stat().st_size / 1e6:.1f} MB, {len(places)} probes); ONNX agrees with PyTorch."
    )
