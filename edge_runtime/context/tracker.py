"""The long and the fast memory joined into one estimate of the operating condition."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass

from edge_runtime.arrays import Vector
from edge_runtime.context.history import History
from edge_runtime.context.recent import Recent
from edge_runtime.context.scale import best_scale, gate_is_open
from edge_runtime.posterior.sampler import Observation
from edge_runtime.records import pack, unpack
from edge_runtime.settings import Settings
from edge_runtime.state import prefixed, under

# The fast memory takes over when its scale is this many times both the history's and the training data's.
BURST = 10.0


@dataclass(frozen=True)
class Context:
    """The operating condition at one event."""

    alpha: float  # the transport's scale, alpha_v
    gate_alpha: float  # alpha_g
    gate: bool  # whether the spread is transported
    regime: int | None  # the HSMM's state; None while history is pooled
    burst: bool  # whether the scales come from the last few readings instead of the history

    @property
    def transport_to(self) -> float | None:
        return self.alpha if self.gate else None


class ContextTracker:
    """Follows one stream of observations in time order. `spread` is each sensor's in training."""

    def __init__(
        self,
        spread: Vector,
        settings: Settings,
        state: Mapping[str, bytes] | None = None,
        executor: Executor | None = None,
    ) -> None:
        state = state or {}
        self._spread, self._settings = spread, settings
        self._history = History(
            settings.history,
            skip_bursts=settings.calibrated,
            state=under("history/", state),
            executor=executor,
        )
        self.recent = Recent(**unpack(state["recent"])) if "recent" in state else Recent.empty()

    def add(self, time: float, observation: Observation) -> Context:
        curves = observation.curves()
        earlier = self._history.add(time, observation.deviation / self._spread, curves)
        self.recent = self.recent.after(time, observation.energies(), curves)
        alpha, gate_alpha = map(best_scale, earlier.curves)
        fast_gate_alpha = best_scale(self.recent.curves[1])
        burst = self._settings.calibrated and fast_gate_alpha > BURST * max(gate_alpha, 1)
        if burst:
            alpha, gate_alpha = best_scale(self.recent.curves[0]), fast_gate_alpha
        gate = gate_is_open(gate_alpha, self._settings.tolerance)
        return Context(alpha, gate_alpha, gate, earlier.regime, burst)

    def take_changes(self) -> dict[str, bytes | None]:
        return prefixed("history/", self._history.take_changes()) | {"recent": pack(vars(self.recent))}
