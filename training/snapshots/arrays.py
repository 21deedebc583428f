"""Snapshots from named arrays, whichever kind of file holds them."""

import logging
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC
from pathlib import Path

import numpy as np

from edge_runtime.errors import MorfError, did_you_mean, listing
from edge_runtime.readings.times import instants
from edge_runtime.recordings.dates import plain_date
from edge_runtime.units import UnitError, conversion
from training.snapshots.axes import Axes, find_axes, stated_axes
from training.snapshots.description import LABELS, OF_EVENTS, TEXT, Description
from training.snapshots.hdf5 import hdf5_variables
from training.snapshots.labels import AXIS_OF, check_length, tidy
from training.snapshots.matlab import matlab_variables
from training.snapshots.matrix_text import matrix_variable
from training.snapshots.numpy_files import npy_variable, npz_variables
from training.snapshots.piece import Piece, component_names, name_and_unit, texts
from training.snapshots.stored import Fields, StoredArray, Variable

Variables = Mapping[str, Variable]

log = logging.getLogger(__name__)


def _npy_variables(path: Path) -> Variables:
    """One array or, for `fields.npy`, also the labels that lie beside it."""
    beside = [path.with_stem(key) for key in (*LABELS, "axes")] if path.stem == "fields" else []
    return {file.stem: npy_variable(file) for file in (path, *filter(Path.exists, beside))}


OPENERS: dict[str, Callable[[Path], Variables]] = {
    ".npz": npz_variables,
    ".npy": _npy_variables,
    ".mat": matlab_variables,
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5", ".nc"), hdf5_variables),
    **dict.fromkeys(TEXT, lambda path: {path.stem: matrix_variable(path)}),
}


def array_piece(path: Path, variables: Variables, description: Description) -> Piece:
    origin, labels = str(path), _labels(path, variables, description)
    arrays = _field_arrays(path, variables, description, labels)
    inside = _lookup(variables, "axes")
    stated = stated_axes(description.axes or (texts(inside.whole()) if inside else []), origin)
    given = {k: v for k, v in description.given.items() if k not in OF_EVENTS or len(description.files) < 2}
    known = labels | {key: tidy(str(description.path), key, values) for key, values in given.items()}
    lengths = {key: (AXIS_OF[key], len(known[key])) for key in known if key in AXIS_OF}
    if len(arrays) > 1:
        lengths = {key: pair for key, pair in lengths.items() if pair[0] != "channels"}

    parts, sizes, channels, units = [], set(), [], []
    for title, variable in arrays.items():
        shape = variable.seen_shape
        if variable.dtype.kind not in "fiu" or 0 in shape:
            raise MorfError(f"{path}: `{title}` is {variable.dtype} of shape {shape}. Give real numbers.")
        name, unit = name_and_unit(title.rpartition("/")[2])
        if title == path.stem and len(description.files) > 1:  # step7 and step8 hold the same field
            name = re.sub(r"[\W_]*\d+", "", name) or "field"
        ours = name == "fields" and "channels" in known
        usual = len(shape) == 3 and (ours or shape[1] < min(shape[0], shape[2]))
        axes = find_axes(f"{path}: `{title}`", shape, lengths, stated, usual, ours and path.suffix == ".npz")
        size = {"events": 1, "channels": 1} | dict(zip(axes, shape, strict=True))
        sizes.add((size["events"], size["points"]))
        if len(sizes) > 1:
            raise MorfError(
                f"{path}: `{title}` has other events or points than the arrays before it. Match them."
            )
        parts.append(_stored(variable, axes))
        channels += component_names(name, size["channels"], [str(n) for n in range(size["channels"])])
        units += [unit or variable.unit] * size["channels"]
    for key, names in (("channels", channels), ("units", units)):
        if key in labels:
            check_length(origin, key, labels[key], len(names))
            names[:] = texts(labels.pop(key))
    events, points = sizes.pop()
    fields = Fields(parts, (events, len(channels), points))
    return Piece(origin, path, fields, channels, units, labels)


def _stored(variable: Variable, axes: Axes) -> tuple[StoredArray, bool]:
    axes = axes[::-1] if variable.column_major else axes
    by_point = "channels" in axes and axes.index("points") < axes.index("channels")
    return variable.by_event(axes.index("events") if "events" in axes else None), by_point


def _lookup(variables: Variables, name: str) -> Variable | None:
    """By its whole path or, if only one ends so, by its last part."""
    name = name.strip("/")
    ends = [variable for key, variable in variables.items() if key.endswith(f"/{name}")]
    return variables.get(name) or (ends[0] if len(ends) == 1 else None)


def _absent(path: Path, variables: Variables, name: str) -> MorfError:
    return MorfError(
        f"{path} has no `{name}` (it has {listing(variables) or 'no arrays'}). Save `fields` (events, "
        "channels, points) and `channels` (names), or name your own arrays in a description "
        f"(docs/snapshots.md).{did_you_mean(name, variables)}"
    )


def _labels(path: Path, variables: Variables, description: Description) -> dict[str, np.ndarray]:
    labels = {}
    for key in LABELS:
        if key in description.given:
            continue
        if variable := _lookup(variables, description.name_of(key)):
            values = variable.whole()
            if key == "time" and variable.unit and values.dtype.kind in "fiu":
                values = _seconds(values, variable.unit)
            # In mesh tools `points` are the positions, and those of 2 or 3 dimensions cannot be names.
            positions = key == "points" and values.ndim == 2 and min(values.shape) > 1
            labels["coords" if positions else key] = tidy(str(path), "coords" if positions else key, values)
        elif key in description.names:
            raise _absent(path, variables, description.names[key])
    if "mask" in variables and "masked" not in labels | description.given:
        log.warning("%s: `mask` is ignored. Name it `masked`, true where there is no value.", path)
    return labels


def _seconds(values: np.ndarray, unit: str) -> np.ndarray:
    """From a unit such as netCDF's "hours since 2024-01-31", as far as it is understood."""
    step, _, origin = unit.partition(" since ")
    with suppress(UnitError):
        values = values * conversion(step, "s").scale
        if start := plain_date(origin):
            return values + instants(start.time, UTC)[0]
    return values


def _field_arrays(
    path: Path, variables: Variables, description: Description, labels: Mapping[str, np.ndarray]
) -> dict[str, Variable]:
    """Those asked for; else `fields`; else one for each channel, by its name; else the only one there is."""
    if description.fields:
        return dict(_named(path, variables, name, description) for name in description.fields)
    channels = texts(description.given.get("channels", labels.get("channels", np.array([]))))
    taken = {description.name_of(key).strip("/") for key in LABELS}
    others = [
        name
        for name, variable in variables.items()
        if sum(length > 1 for length in variable.shape) > 1 and not {name, name.rpartition("/")[2]} & taken
    ]
    for names in (["fields"], channels, others if len(others) == 1 else []):
        found = {name: variable for name in names if (variable := _lookup(variables, name))}
        if names and len(found) == len(names):
            return found
    raise _absent(path, variables, "fields")


def _named(path: Path, variables: Variables, name: str, description: Description) -> tuple[str, Variable]:
    """An array of the file or, failing that, a file of one array beside the description."""
    if variable := _lookup(variables, name):
        return name, variable
    file = description.path.parent / name
    if file.suffix.lower() in (".npy", *TEXT) and file.is_file() and len(description.files) < 2:
        return file.stem, OPENERS[file.suffix.lower()](file)[file.stem]
    raise _absent(path, variables, name)
