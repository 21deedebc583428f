"""The network as two ONNX graphs, and the check that they agree with PyTorch."""

import logging
import warnings

import numpy as np
import onnx
import torch

from edge_runtime.errors import MorfError
from edge_runtime.posterior.flow import Condition, Network, heun
from edge_runtime.posterior.reference import SensorModel
from edge_runtime.settings import Settings
from training.network import SplitNetwork

OPSET, IR_VERSION = 18, 9
CHECKED_READINGS, CHECKED_SAMPLES = 24, 33
TOLERANCE = 1e-3  # posterior standard deviations


def to_onnx(network: SplitNetwork) -> tuple[bytes, bytes]:
    """The encoder and the velocity field, each taking any number of rows."""
    shape, rows = network.shape, {0: torch.export.Dim("rows")}
    reading = {"deviation": torch.zeros(2, shape.sensors), "live": torch.ones(2, shape.sensors)}
    with torch.no_grad():
        code = network.encoder(*reading.values())[2][:1]
    step = {"time": torch.zeros(1, 1), "state": torch.zeros(2, shape.modes), "code": code}
    return (
        _graph(network.encoder, reading, (rows, rows), list(Condition._fields)),
        _graph(network.flow, step, (None, rows, None), ["velocity"]),
    )


def _graph(
    module: torch.nn.Module, inputs: dict[str, torch.Tensor], shapes: tuple, outputs: list[str]
) -> bytes:
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        program = torch.onnx.export(
            module.eval(),
            tuple(inputs.values()),
            input_names=list(inputs),
            output_names=outputs,
            dynamic_shapes=shapes,
            opset_version=OPSET,
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    model = program.model_proto
    model.ir_version = IR_VERSION
    # The exporter notes stack traces, with the paths of this machine, on every part of the graph.
    graph = model.graph
    for part in (graph, *graph.node, *graph.input, *graph.output, *graph.initializer, *graph.value_info):
        del part.metadata_props[:]
    onnx.checker.check_model(model)
    return model.SerializeToString()


def check_agreement(exported: Network, original: Network, sensors: SensorModel) -> float:
    """The largest gap between the two networks' samples, in posterior standard deviations.

    The readings are drawn from the reference's prior, weak and strong, some with sensors missing.
    """
    generator = np.random.default_rng(0)
    count, modes = sensors.observation.shape
    gaps = []
    for amplitude in np.geomspace(0.1, 3, CHECKED_READINGS):
        deviation = amplitude * sensors.observation @ generator.standard_normal(modes)
        deviation += sensors.noise * generator.standard_normal(count)
        live = generator.random(count) >= generator.choice([0, 0.2])
        draws = generator.standard_normal((CHECKED_SAMPLES, modes), np.float32)
        ours, theirs = (_residuals(network, deviation, live, draws) for network in (exported, original))
        gaps.append(np.abs(ours - theirs).max() / theirs.std(axis=0).mean())
    gap = float(np.max(gaps))
    if not gap <= TOLERANCE:
        raise MorfError(
            f"ONNX Runtime and PyTorch differ by {gap:.2g} posterior standard deviations (at most "
            f"{TOLERANCE:g} is allowed), so no bundle was written. Install the versions in constraints.txt."
        )
    return gap


def _residuals(network: Network, deviation: np.ndarray, live: np.ndarray, draws: np.ndarray) -> np.ndarray:
    condition = network.encode(deviation[None], live[None])
    flowed = heun(lambda time, state: network.velocity(time, state, condition.code), draws, Settings().steps)
    return condition.centre + condition.scale * flowed
