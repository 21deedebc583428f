"""The ways in which a column's label may spell a sensor's name and its unit."""

import re
from collections.abc import Callable

from edge_runtime.tables.names import fold, split_unit
from edge_runtime.units import is_unit

# One letter after a space or underscore is no unit: S1_N is likelier north than newtons.
SUFFIX = re.compile(r"(.+?)(?:, *|[\s_]+(?=[^\s_]{2})|\s+in\s+| ?/ ?)([^\s_]+)")


def whole(label: str) -> tuple[str, str]:
    """The label is the name. Any unit in brackets within it still counts."""
    inside = [split_unit(label)[1], *re.findall(r"[\[({<]([^\])}>]*[^\W\d][^\])}>]*)[\])}>]", label[:200])]
    return label, next(filter(is_unit, inside), "")


def own_name(label: str) -> tuple[str, str]:
    """As `whole`, for the name of a sensor. One letter in round brackets is no unit there, as in D1(M)."""
    return label, whole(re.sub(r"\([A-Za-z]\)", "", label))[1]


def suffixed(label: str) -> tuple[str, str]:
    match = SUFFIX.fullmatch(label) if len(label) < 100 else None
    return (match[1], match[2]) if match and is_unit(match[2]) else ("", "")


# Ways to part a label into name and unit, and to compare the name, from the strictest.
SPELLINGS: list[tuple[Callable[[str], tuple[str, str]], Callable[[str], str]]] = [
    (own_name, str),
    (split_unit, str),
    (own_name, fold),
    (split_unit, fold),
    (suffixed, fold),
]


def names_in(label: str) -> set[str]:
    """Every folded name that a label may stand for."""
    return {fold(label), fold(split_unit(label)[0]), fold(suffixed(label)[0])} if len(label) < 200 else set()
