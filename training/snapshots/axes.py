"""Which axis of an array is the events, which the channels and which the points."""

import logging
import re
from collections.abc import Mapping, Sequence
from itertools import permutations

from edge_runtime.errors import MorfError

USUAL = ("events", "channels", "points")
WORDS = {"time": "events", "step": "events", "component": "channels", "node": "points", "cell": "points"}
WORDS |= {role.removesuffix("s"): role for role in USUAL}
HOW = 'in the file or in a description (docs/snapshots.md), as axes = "points,channels,events"'

Axes = tuple[str, ...]
Lengths = Mapping[str, tuple[str, int]]  # for each label, the axis that it belongs to and its length

log = logging.getLogger(__name__)


def stated_axes(words: Sequence[str], origin: str) -> Axes:
    axes = tuple(
        WORDS.get(word.lower().removesuffix("s"), "") for word in re.findall(r"\w+", " ".join(words))
    )
    if words and ("" in axes or "points" not in axes or len(set(axes)) < len(axes)):
        raise MorfError(
            f'{origin}: `axes` is "{",".join(words)}". List points, with events and channels where the array '
            "has them, each once and in the array's order."
        )
    return axes


def find_axes(
    array: str, shape: tuple[int, ...], lengths: Lengths, stated: Axes, usual: bool, sure: bool
) -> Axes:
    """The stated order; else the only one that the labels' lengths allow; else the usual one, if it may be.

    `array` names it in messages. The usual order is taken without a warning only if it is `sure`.
    """
    if stated:
        axes = stated if len(stated) == len(shape) else tuple(axis for axis in stated if axis != "channels")
        if len(axes) != len(shape):
            raise MorfError(f"{array} has shape {shape}, and `axes` is {', '.join(stated)}. Name each axis.")
        if misfit := _misfit(shape, axes, lengths):
            raise MorfError(f"{array} has shape {shape}, stated as {', '.join(axes)}, and {misfit}.")
        return axes
    if len(shape) not in (2, 3):
        raise MorfError(f"{array} has shape {shape}. Give an array of (events, channels, points).")
    roles = USUAL if len(shape) == 3 else ("events", "points")
    fitting = [axes for axes in permutations(roles) if not _misfit(shape, axes, lengths)]
    if not fitting:
        raise MorfError(f"{array} has shape {shape}, and {_misfit(shape, roles, lengths)}, or state `axes`.")
    # Orders that differ only in where they put axes of length 1 read the same values.
    alike = (
        len({tuple(a for a, length in zip(axes, shape, strict=True) if length > 1) for axes in fitting}) == 1
    )
    if alike and (fitting[0] == USUAL or not usual):
        return fitting[0]
    if not alike and not (usual and USUAL in fitting):
        choices = " or ".join(f"({', '.join(axes)})" for axes in fitting[:3])
        raise MorfError(f"{array} has shape {shape}, which could be {choices}. State the order {HOW}.")
    if alike or not sure:
        taken = ", ".join(f"{length} {axis}" for axis, length in zip(fitting[0], shape, strict=True))
        reason = "the only order that fits its labels" if alike else "though nothing in the file confirms it"
        log.warning("%s is read as %s, %s. To be sure, state the order %s.", array, taken, reason, HOW)
    return fitting[0]


def _misfit(shape: tuple[int, ...], axes: Axes, lengths: Lengths) -> str:
    sizes = dict.fromkeys(USUAL, 1) | dict(zip(axes, shape, strict=True))
    for label, (axis, length) in lengths.items():
        if length != sizes[axis]:
            return f"`{label}` has {length} for its {sizes[axis]} {axis}. Give one value for each {axis[:-1]}"
    return ""
