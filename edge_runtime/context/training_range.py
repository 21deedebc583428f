"""The range of responses that the network was trained on."""

from dataclasses import dataclass

from edge_runtime.arrays import Matrix
from edge_runtime.context.recent import Recent


@dataclass(frozen=True)
class TrainingRange:
    """Limits on the band energies of a reading and of its running means, (memories, bands)."""

    low: Matrix
    high: Matrix

    def holds(self, recent: Recent) -> bool:
        return bool(((self.low <= recent.energies) & (recent.energies <= self.high)).all())
