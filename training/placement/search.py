"""The search for a layout: greedy choice, then exchanges, from several starts where that is cheap."""

from collections.abc import Callable, Sequence

import numpy as np

from training.placement.design import Design, Gains

SWEEPS = 6
MOST_RESTARTS = 30
RESTART_WORK = 2e8  # entries of F, times the layout's size, times the restarts
LEAST_GAIN = 1e-6  # of a location's own, for another to take its place


def best_layout(
    design: Design, count: int, seed: int = 0, advance: Callable[[float], None] = lambda share: None
) -> list[int]:
    """`count` locations, the most useful first. `advance` is told of each further share of the work."""
    generator = np.random.default_rng(seed)
    restarts = min(MOST_RESTARTS, int(RESTART_WORK / (design.factor.size * count)))
    starts: list[list[int]] = [[]]
    starts += [generator.permutation(len(design.locations))[:count].tolist() for _ in range(restarts)]
    step = 1 / (len(starts) * SWEEPS * count)
    layouts = [_exchanged(_filled(design, start, count), lambda: advance(step)) for start in starts]
    layout = min(layouts, key=design.variance)
    return [layout[place] for place in _filled(design.among(layout), [], count).layout]


def _filled(design: Design, start: Sequence[int], count: int) -> Gains:
    gains = Gains(design)
    for location in start:
        gains.add(location)
    while len(gains.layout) < count:
        gains.add(int(gains().argmax()))
    return gains


def _exchanged(gains: Gains, tick: Callable[[], None]) -> list[int]:
    """Each location in turn gives way to the best one, given the others, until none does."""
    for _ in range(SWEEPS):
        before = list(gains.layout)
        for location in before:
            gains.remove(location)
            offers = gains()
            better = offers.max() > (1 + LEAST_GAIN) * offers[location]
            gains.add(int(offers.argmax()) if better else location)
            tick()
        if gains.layout == before:
            break
    return gains.layout
