"""The rivals' training: the product's batches, optimiser, schedule, averaging and validation."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import torch
from torch import Tensor, nn

from benchmarks.paper.bench import Bench
from edge_runtime.posterior.reference import Reference
from training.checkpoint import arrays, tensors
from training.examples import GROUP_SIZE, OUTAGE_GROUPS, Batch, Examples
from training.fit import CHECKS, DECAY, Plan
from training.network import single
from training.options import TrainingOptions
from training.source import Events

Net = TypeVar("Net", bound=nn.Module)


@dataclass(frozen=True)
class Trainer:
    """Rivals get the product's blended events too, and are spared its events with sensors missing."""

    bench: Bench
    source: Events
    steps: int

    @property
    def reference(self) -> Reference:
        return self.bench.bundle.reference

    @cached_property
    def plan(self) -> Plan:
        return Plan.of(self.source, TrainingOptions(steps=self.steps))

    @cached_property
    def examples(self) -> Examples:
        return Examples(self.source, self.reference, seed=0)

    def gaussian_mean(self, batch: Batch) -> Tensor:
        return batch.deviation @ single(self.reference.gain.T)

    def trained(
        self, name: str, build: Callable[[], Net], loss: Callable[[Net, Batch], Tensor], seed: int = 0
    ) -> Net:
        """Trained once, and kept under `name`."""
        torch.manual_seed(seed)
        network = build()
        weights = self.bench.arrays(name, lambda: arrays(self._best(network, loss).state_dict()))
        network.load_state_dict(tensors(weights))
        return network.eval().requires_grad_(False)

    def _best(self, network: Net, loss: Callable[[Net, Batch], Tensor]) -> Net:
        plan, validation = self.plan, self.examples.complete(True)
        optimiser = torch.optim.AdamW(
            network.parameters(), weight_decay=DECAY / plan.learning_rate, fused=True
        )
        average, least = copy.deepcopy(network).eval(), math.inf
        best = average
        for step in range(1, plan.steps + 1):
            optimiser.param_groups[0]["lr"] = plan.rate(step - 1)
            optimiser.zero_grad()
            loss(network, _complete(self.examples.training())).backward()
            nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            optimiser.step()
            with torch.no_grad():
                for mean, current in zip(average.parameters(), network.parameters(), strict=True):
                    mean.lerp_(current, max(10 / (9 + step), 0.004))
                if (plan.steps - step) % math.ceil(plan.steps / CHECKS) == 0:
                    with torch.random.fork_rng():
                        torch.manual_seed(0)
                        if (value := loss(average, validation).item()) < least:
                            best, least = copy.deepcopy(average), value
        return best


def _complete(batch: Batch) -> Batch:
    events = slice(OUTAGE_GROUPS * GROUP_SIZE, None)
    parts = batch.deviation, batch.live, batch.residual, batch.weight, batch.blend
    deviation, live, residual, weight, blend = (part[events] for part in parts)
    return Batch(deviation, live, residual, weight, blend, batch.whitening[-1:])
