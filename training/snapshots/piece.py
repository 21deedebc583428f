"""Some consecutive events as a reader found them, and the naming of channels that all readers share."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from edge_runtime.arrays import Array
from edge_runtime.errors import MorfError, did_you_mean, listing
from edge_runtime.mesh import Mesh
from edge_runtime.tables.names import split_unit
from edge_runtime.units import is_unit
from training.snapshots.stored import Fields

# Six components are left numbered, because solvers differ on the order of the shear terms.
COMPONENTS = {2: "xy", 3: "xyz", 9: [row + column for row in "xyz" for column in "xyz"]}


@dataclass(frozen=True)
class Piece:
    origin: str  # the file and the place in it, for messages
    series: Path  # the file that holds or lists these events
    fields: Array | Fields  # (events, channels, points)
    channels: list[str]
    units: list[str]
    labels: dict[str, np.ndarray] = field(default_factory=dict)  # of points and of events
    mesh: Mesh | None = None
    side_files: Sequence[Path] = ()


def name_and_unit(title: str) -> tuple[str, str]:
    """`w [mm]` or `w (mm)` as ("w", "mm"). In round brackets, what is not a unit is part of the name."""
    name, unit = split_unit(title := title.strip())
    return (name, unit) if name and (title.endswith("]") or is_unit(unit)) else (title, "")


def component_names(array: str, count: int, own: Sequence[str] = ()) -> list[str]:
    """The channels of an array with `count` values at each point. `own` are the file's names for them."""
    if count == 1:
        return [array]
    parts: Sequence[object] = own if len(set(own)) == count else COMPONENTS.get(count, range(count))
    return [f"{array}_{part}" for part in parts]


def chosen(wanted: Sequence[str], channels: Sequence[str], arrays: Sequence[str], origin: str) -> list[int]:
    """The places of the channels that are wanted, each by its own name or by its array's."""
    places = []
    for name in wanted:
        found = [place for place, pair in enumerate(zip(channels, arrays, strict=True)) if name in pair]
        if not found:
            raise MorfError(
                f'{origin} has no field "{name}" (it has {listing(channels, 20) or "none"}). '
                f"Correct `fields` in the description.{did_you_mean(name, [*arrays, *channels])}"
            )
        places += found
    return places


def texts(values: np.ndarray) -> list[str]:
    """Labels as text. Whole numbers lose their decimal point, since MATLAB and VTK store them as floats."""

    def text(value: object) -> str:
        if isinstance(value, bytes):
            return value.decode(errors="replace")
        return str(int(value) if isinstance(value, float) and value.is_integer() else value)

    return [text(value) for value in np.ravel(values).tolist()]
