"""The training loop: seeded, stopped on validation loss, and resumable to the same result."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import torch

from edge_runtime.posterior.reference import Reference
from edge_runtime.state import prefixed, under
from training.checkpoint import arrays, tensors
from training.examples import GROUP_SIZE, GROUPS, Examples
from training.network import Shape, SplitNetwork, single
from training.objective import Objective
from training.options import TrainingOptions
from training.source import Events

CHECKS = 40  # of the validation loss, in a full run
LEAST_PATIENCE = 400  # steps without a gain
DECAY = 6e-4  # of the weights, each step at the full learning rate
FLOW_PACE = 0.4  # the flow's learning rate over the encoder's


@dataclass(frozen=True)
class Plan:
    """The network's size and the training budget."""

    shape: Shape
    steps: int
    learning_rate: float

    @classmethod
    def of(cls, source: Events, options: TrainingOptions) -> "Plan":
        sensors, modes = source.sensors.observation.shape
        width = options.width or int(np.clip(32 * math.ceil((sensors + modes) / 32), 64, 256))
        epochs = 100 if modes <= 64 else 450
        steps = int(np.clip(epochs * (~source.validation).sum() // (GROUPS * GROUP_SIZE), 600, 14_000))
        shape = Shape(sensors, modes, width, blocks=3, flow_width=min(width, 192), flow_blocks=2)
        return cls(shape, options.steps or steps, options.learning_rate or min(6e-3, 0.768 / width))

    def rate(self, step: int) -> float:
        """A short warm-up, a plateau, then a straight fall to zero over the second half."""
        return self.learning_rate * min((step + 1) / min(100, self.steps), 1, 2 * (1 - step / self.steps))


class Fit:
    """A network in training. `best` is the running average of its weights at their least validation loss."""

    def __init__(self, source: Events, reference: Reference, plan: Plan, seed: int) -> None:
        self.plan, self._seed = plan, seed
        self._examples = Examples(source, reference, seed)
        self._reseed(-1)
        typical, self._validation = self._examples.complete(False), self._examples.complete(True)
        self._objective = Objective(source, reference, typical)
        self._network = SplitNetwork(plan.shape)
        self._network.encoder.whitening.copy_(single(whitening(source)))
        self._network.encoder.residual_scale.copy_(
            typical.whiten(typical.residual).square().mean(dim=0).sqrt()
        )
        self._average, self.best = (copy.deepcopy(self._network).eval() for _ in range(2))
        halves = [{"params": half.parameters()} for half in (self._network.encoder, self._network.flow)]
        self._optimiser = torch.optim.AdamW(halves, weight_decay=DECAY / plan.learning_rate, fused=True)
        self.step, self.best_step, self.best_loss = 0, 0, self._validation_loss()

    def run(self, on_step: Callable[[], None], on_check: Callable[[], None]) -> None:
        interval = math.ceil(self.plan.steps / CHECKS)
        patience = max(self.plan.steps // 4, LEAST_PATIENCE)
        while self.step < self.plan.steps and self.step - self.best_step < patience:
            self._update()
            on_step()
            if self.step % interval == 0 or self.step == self.plan.steps:
                if (loss := self._validation_loss()) < self.best_loss:
                    self.best_step, self.best_loss = self.step, loss
                    self.best.load_state_dict(self._average.state_dict())
                on_check()

    def run_to(self, step: int) -> SplitNetwork:
        """The network at a given step, whatever the validation loss says."""
        while self.step < step:
            self._update()
        return self._average

    def state(self) -> dict[str, np.ndarray]:
        state = {"progress": np.array([self.step, self.best_step, self.best_loss])}
        for name, network in self._networks().items():
            state |= prefixed(name, arrays(network.state_dict()))
        for index, moments in self._optimiser.state_dict()["state"].items():
            state |= prefixed(f"optimiser/{index}/", arrays(moments))
        return state

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        step, best_step, self.best_loss = state["progress"].tolist()
        self.step, self.best_step = int(step), int(best_step)
        for name, network in self._networks().items():
            network.load_state_dict(tensors(under(name, state)))
        count = len(list(self._network.parameters()))
        moments = {index: tensors(under(f"optimiser/{index}/", state)) for index in range(count)}
        self._optimiser.load_state_dict(self._optimiser.state_dict() | {"state": moments})

    def _networks(self) -> dict[str, SplitNetwork]:
        return {"current/": self._network, "average/": self._average, "best/": self.best}

    def _reseed(self, step: int) -> None:
        """Each step has random numbers of its own, so a resumed run draws what an unbroken one would."""
        torch.manual_seed(int(np.random.SeedSequence([self._seed, step + 2]).generate_state(1)[0]))

    def _update(self) -> None:
        self._reseed(self.step)
        for group, pace in zip(self._optimiser.param_groups, (1, FLOW_PACE), strict=True):
            group["lr"] = pace * self.plan.rate(self.step)
        self._optimiser.zero_grad()
        self._objective(self._network, self._examples.training()).backward()
        torch.nn.utils.clip_grad_norm_(self._network.parameters(), 1.0)
        self._optimiser.step()
        self.step += 1
        with torch.no_grad():
            share = max(10 / (9 + self.step), 0.004)
            for average, current in zip(self._average.parameters(), self._network.parameters(), strict=True):
                average.lerp_(current, share)

    @torch.no_grad()
    def _validation_loss(self) -> float:
        self._reseed(-2)
        return self._objective(self._average, self._validation).item()


def whitening(source: Events) -> np.ndarray:
    """The map that gives readings unit covariance while keeping each output closest to its own sensor."""
    sensors, spread = source.sensors, source.sensors.spread()
    covariance = sensors.observation @ sensors.observation.T + sensors.truncation + np.diag(sensors.noise**2)
    variances, basis = np.linalg.eigh(covariance / np.outer(spread, spread))
    return (basis / np.sqrt(np.maximum(variances, 1e-8))) @ basis.T / spread[:, None]
