"""What names and places the points and the events, checked."""

import numpy as np

from edge_runtime.arrays import Indices, Mask, Matrix, Vector
from edge_runtime.errors import MorfError
from edge_runtime.readings.times import parse_time
from training.snapshots.piece import texts

AXIS_OF = {"channels": "channels", "units": "channels", "points": "points", "coords": "points"}
AXIS_OF |= dict.fromkeys(("time", "run", "regime"), "events")


def tidy(origin: str, key: str, values: np.ndarray) -> np.ndarray:
    """A label with one row for each of the things that it labels."""
    if key == "coords":
        return _coords(origin, values)
    if key == "masked":
        return values
    if values.size != max(values.shape, default=1):
        raise MorfError(
            f"{origin}: `{key}` has shape {values.shape}. Give one value for each {AXIS_OF[key][:-1]}."
        )
    if key == "time":
        return _seconds(origin, values.ravel())
    return values.ravel() if values.dtype.kind in "biuf" else np.array(texts(values), dtype=str)


def check_length(origin: str, key: str, values: np.ndarray, length: int) -> None:
    if len(values) != length:
        axis = AXIS_OF[key]
        raise MorfError(
            f"{origin}: `{key}` has {len(values)} for {length} {axis}. Give one value for each {axis[:-1]}."
        )


def numbered(values: np.ndarray | None) -> tuple[Indices | None, list[str]]:
    """Each event's label as a number from 0, and the labels."""
    if values is None:
        return None, []
    names, numbers = np.unique(values, return_inverse=True)
    return numbers, texts(names)


def stated_mask(origin: str, values: np.ndarray, channels: int, points: int) -> Mask:
    flags: np.ndarray = np.array([text.lower() for text in texts(values)]).reshape(values.shape)
    if flags.size == points:
        flags = flags.reshape(1, points)
    if (
        flags.shape not in [(1, points), (channels, points)]
        or not np.isin(flags, ["0", "1", "false", "true"]).all()
    ):
        raise MorfError(
            f"{origin}: `masked` is {values.dtype} of shape {values.shape}. Give true or 1 where there is no "
            f"value and false or 0 elsewhere, as ({points},) or ({channels}, {points})."
        )
    return np.broadcast_to(np.isin(flags, ["1", "true"]), (channels, points)).copy()


def _coords(origin: str, coords: np.ndarray) -> Matrix:
    rows = coords[:, None] if coords.ndim == 1 else coords
    if rows.ndim == 2 and rows.shape[1] > 3:
        rows = rows.T
    if rows.ndim != 2 or not 1 <= rows.shape[1] <= 3 or coords.dtype.kind not in "fiu":
        raise MorfError(f"{origin}: `coords` has shape {coords.shape}. Give numbers, (points, 1 to 3).")
    if not np.isfinite(rows).all():
        point = np.argwhere(~np.isfinite(rows))[0, 0]
        raise MorfError(f"{origin}: point {point} is at {rows[point].tolist()}. Give finite `coords`.")
    return rows.astype(float)


def _seconds(origin: str, time: np.ndarray) -> Vector:
    if time.dtype.kind in "Mm":
        time = (time - np.zeros((), time.dtype)) / np.timedelta64(1, "s")
    try:
        return np.array([parse_time(v) for v in (time.tolist() if time.dtype.kind in "iuf" else texts(time))])
    except ValueError as error:
        raise MorfError(
            f"{origin}: in `time`, {error}. Give seconds, or dates like 2024-01-31T12:00."
        ) from error
