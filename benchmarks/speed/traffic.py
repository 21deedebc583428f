"""As many readings as a measurement needs, made of a site's recorded ones."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from edge_runtime import Reading

START = 1_600_000_000.0
STAY = 300  # readings from one record before another takes over


class Traffic:
    """Stretches of the records in a seeded order, so that regimes come and return, on a clock of its own."""

    def __init__(self, records: Sequence[Sequence[Reading]], time: float = START) -> None:
        self.time = time
        self._readings = self._stretches(records)

    def after(self, seconds: float) -> Reading:
        self.time += seconds
        return Reading(self.time, next(self._readings).values)

    @staticmethod
    def _stretches(records: Sequence[Sequence[Reading]]) -> Iterator[Reading]:
        generator, cycles = np.random.default_rng(0), [itertools.cycle(record) for record in records]
        while True:
            yield from itertools.islice(cycles[generator.integers(len(cycles))], STAY)
