"""The columns of a table of snapshots that are not fields."""

import re
from collections.abc import Sequence

from training.snapshots.piece import name_and_unit

OF_EVENTS = ("time", "run", "regime")
# Each role, with the spellings that solvers and ParaView give it.
SPELLINGS = {
    "event": r"event|step|time ?step|(load ?)?case|frame",
    "id": "id",
    "points": r"(point|node|element|cell)( ?(id|label|number|name))?",
    **{
        axis: rf"(coord(inate)?s? ?)?{axis}( ?(location|coord(inate)?))?|points ?{n}"
        for n, axis in enumerate("xyz")
    },
    **{key: key for key in OF_EVENTS},
}


def role_of(column: str) -> str:
    plain = re.sub(r"\(.*\)", "", re.sub("[_:]", " ", name_and_unit(column)[0])).strip().lower()
    return next((role for role, spelling in SPELLINGS.items() if re.fullmatch(spelling, plain)), "")


def is_header(cells: Sequence[str]) -> bool:
    """Whether they name the columns of a long or a wide table."""
    return any(role_of(cell) in ("points", "x") or re.fullmatch(r"\w+[:@]\w+.*", cell) for cell in cells)
