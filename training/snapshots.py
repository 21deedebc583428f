"""Full-field snapshots from an `.npz` file, checked, and read in blocks."""

import math
import struct
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edge_runtime.arrays import Array, Indices, Matrix, Vector
from edge_runtime.errors import MorfError, listing
from edge_runtime.readings.times import parse_time

BLOCK_VALUES = 2**25
LAYOUT = "Save `fields` (events, channels, points) and `channels` (names) with numpy.savez."


@dataclass(frozen=True)
class StoredArray:
    """An array inside an uncompressed file, of which only the events asked for are read."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, events: Indices) -> Array:
        block = np.empty((len(events), *self.shape[1:]), self.dtype)
        with self.path.open("rb") as file:
            for row, event in zip(block, events, strict=True):
                file.seek(self.offset + int(event) * row.nbytes)
                if file.readinto(row.data.cast("B")) != row.nbytes:
                    raise MorfError(f"{self.path} is cut short at event {event}. Write it again.")
        return block


@dataclass(frozen=True)
class Snapshots:
    """Fields in physical units, with what is known of their channels, points and events."""

    path: Path
    fields: Array | StoredArray  # (events, channels, points)
    channels: list[str]
    units: list[str]
    point_names: list[str] | None
    coords: Matrix | None
    time: Vector | None
    run: Indices | None
    regime: Indices | None

    def __len__(self) -> int:
        return self.fields.shape[0]

    @property
    def points(self) -> int:
        return self.fields.shape[2]

    def blocks(self, events: Indices) -> Iterator[tuple[slice, Array]]:
        """Copies of those events' fields, a few at a time, each with its place in `events`."""
        size = max(1, BLOCK_VALUES // math.prod(self.fields.shape[1:]))
        for start in range(0, len(events), size):
            place = slice(start, start + size)
            yield place, self.fields[events[place]]

    def check_finite(self, events: Indices, block: Array) -> None:
        if not np.isfinite(block).all():
            event, channel, point = np.argwhere(~np.isfinite(block))[0]
            raise MorfError(
                f'{self.path}: event {events[event]}, channel "{self.channels[channel]}", point {point} '
                f"is {block[event, channel, point]}. Remove that event or point, or fill the value."
            )


def read_snapshots(path: Path) -> Snapshots:
    try:
        with zipfile.ZipFile(path) as archive, np.load(path, allow_pickle=False) as file:
            for key in ("fields", "channels"):
                if key not in file:
                    raise MorfError(f"{path} has no `{key}` (it has {listing(file.files)}). {LAYOUT}")
            fields = _stored(path, archive.getinfo("fields.npy")) or file["fields"]
            known = ("channels", "units", "points", "coords", "time", "run", "regime")
            arrays = {key: file[key] for key in known if key in file}
    except OSError as error:
        raise MorfError(f"{path}: {error.strerror or error}. Check the path.") from error
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, KeyError) as error:
        pickled = "allow_pickle" in str(error)
        reason = "it holds Python objects; save names as arrays of strings" if pickled else error
        raise MorfError(f"{path} is not a readable .npz file ({reason}). {LAYOUT}") from error
    return _checked(path, fields, arrays)


def _stored(path: Path, member: zipfile.ZipInfo) -> StoredArray | None:
    if member.compress_type != zipfile.ZIP_STORED:
        return None
    with path.open("rb") as file:
        file.seek(member.header_offset + 26)  # the lengths of the local header's name and extra field
        file.seek(sum(struct.unpack("<HH", file.read(4))), 1)
        if np.lib.format.read_magic(file) != (1, 0):
            return None
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
        plain = not fortran and dtype.kind == "f" and dtype.isnative
        return StoredArray(path, file.tell(), shape, dtype) if plain else None


def _checked(path: Path, fields: Array | StoredArray, arrays: dict[str, np.ndarray]) -> Snapshots:
    if len(fields.shape) != 3 or 0 in fields.shape or fields.dtype.kind not in "fiu":
        raise MorfError(f"{path}: `fields` is {fields.dtype} of shape {fields.shape}. {LAYOUT}")
    events, channels, points = fields.shape

    def vector(key: str, length: int, noun: str) -> np.ndarray | None:
        if key in arrays and np.atleast_1d(arrays[key]).shape != (length,):
            raise MorfError(
                f"{path}: `{key}` has shape {arrays[key].shape}, and `fields` {fields.shape} has "
                f"{length} {noun}s. Give one value for each {noun}."
            )
        return np.atleast_1d(arrays[key]) if key in arrays else None

    def names(key: str, length: int, noun: str) -> list[str] | None:
        values = vector(key, length, noun)
        if values is None:
            return None
        return [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values.tolist()]

    def labels(key: str) -> Indices | None:
        values = vector(key, events, "event")
        return None if values is None else np.unique(values, return_inverse=True)[1]

    channel_names = names("channels", channels, "channel") or []
    if len(set(channel_names)) < channels or not all(channel_names):
        raise MorfError(f"{path}: `channels` is {listing(channel_names)}. Give each a name of its own.")
    return Snapshots(
        path=path,
        fields=fields,
        channels=channel_names,
        units=names("units", channels, "channel") or [""] * channels,
        point_names=names("points", points, "point"),
        coords=_coords(path, arrays["coords"], points) if "coords" in arrays else None,
        time=_seconds(path, vector("time", events, "event")),
        run=labels("run"),
        regime=labels("regime"),
    )


def _coords(path: Path, coords: np.ndarray, points: int) -> Matrix:
    if (
        coords.shape not in [(points,), (points, 1), (points, 2), (points, 3)]
        or coords.dtype.kind not in "fiu"
    ):
        raise MorfError(f"{path}: `coords` has shape {coords.shape}. Give numbers, ({points}, 1 to 3).")
    return coords.reshape(points, -1).astype(float)


def _seconds(path: Path, time: np.ndarray | None) -> Vector | None:
    if time is None:
        return None
    if time.dtype.kind == "M":
        time = (time - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    try:
        return np.array([parse_time(value) for value in time.tolist()])
    except ValueError as error:
        raise MorfError(f"{path}: in `time`, {error}.") from error
