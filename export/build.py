"""A checkpoint made into a bundle."""

from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

import msgspec

from edge_runtime.bundle import Bundle
from edge_runtime.manifest import Probe
from edge_runtime.posterior.onnx_network import OnnxNetwork
from edge_runtime.posterior.reference import Reference
from export.graphs import check_agreement, to_onnx
from training.checkpoint import Checkpoint


def export_bundle(checkpoint: Checkpoint, probes: Sequence[Probe], out: Path) -> None:
    """Write the bundle, unless its ONNX graphs disagree with the checkpoint's network."""
    model = checkpoint.model
    encoder, velocity = to_onnx(checkpoint.network)
    gap = check_agreement(OnnxNetwork(encoder, velocity), checkpoint.network, model.sensors)
    provenance = checkpoint.manifest.provenance | {
        "exported_by": f"morf-ast {version('morf-ast')}",
        "onnx_gap": float(f"{gap:.2g}"),
    }
    manifest = msgspec.structs.replace(checkpoint.manifest, probes=list(probes), provenance=provenance)
    reference = Reference.of(model.sensors)
    Bundle(manifest, model, reference, model.pod.variance_under(reference.root), encoder, velocity).save(out)
