"""The TOML file that says what result files cannot say of themselves."""

import glob
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import msgspec
import numpy as np

from edge_runtime.config import read_toml
from edge_runtime.errors import MorfError
from edge_runtime.tables import read_rows
from training.snapshots.numpy_files import npy_variable

OF_EVENTS = ("time", "run", "regime")
LABELS = ("channels", "units", "points", "coords", "masked", *OF_EVENTS)
TEXT = (".csv", ".tsv", ".txt")
# What a folder is searched for, in turn.
PATTERNS = (
    "fields.npy",
    "*.pvd",
    "*.xdmf",
    "*.xmf",
    "*.vtu",
    "*.vtk",
    "*.npz",
    "*.h5",
    "*.hdf5",
    "*.mat",
    "*.csv",
)


class Keys(msgspec.Struct, forbid_unknown_fields=True, kw_only=True):
    """See docs/snapshots.md for the meaning of each."""

    files: str | list[str] = []
    fields: str | list[str] = []
    axes: str | list[str] = []
    mesh: str | None = None
    channels: str | list[str] | None = None
    units: str | list[str] | dict[str, str] | None = None
    points: str | list[str | int] | None = None
    coords: str | None = None
    masked: str | None = None
    time: str | list[float | str] | None = None
    run: str | list[int | str] | None = None
    regime: str | list[int | str] | None = None


@dataclass(frozen=True)
class Description:
    """The files to read, in order, and how."""

    path: Path  # as the user gave it
    files: list[Path]
    fields: list[str] = field(default_factory=list)
    axes: list[str] = field(default_factory=list)
    names: dict[str, str] = field(default_factory=dict)  # of labels that the files call something else
    given: dict[str, np.ndarray] = field(default_factory=dict)  # labels that are not in the files
    units: dict[str, str] = field(default_factory=dict)
    mesh: Path | None = None
    side_files: list[Path] = field(default_factory=list)

    @classmethod
    def of(cls, path: Path) -> "Description":
        if path.suffix.lower() != ".toml":
            return cls(path, _matches(path))
        keys, folder = read_toml(path, Keys), path.parent
        fields = _several(keys.fields)
        files = [file for pattern in _several(keys.files) for file in _matches(folder, pattern)]
        if not files and not (fields and all((folder / name).is_file() for name in fields)):
            raise MorfError(f'{path} names no results. Add a line such as files = "results/*.vtu".')
        if len(set(map(Path.resolve, files))) < len(files):
            raise MorfError(f"{path}: `files` takes in a file twice. List each once.")
        side = [path, *(folder / name for name in fields if (folder / name).is_file())]
        mesh = folder / keys.mesh if keys.mesh else None
        units = keys.units if isinstance(keys.units, dict) else {}
        described = cls(path, files, fields, _several(keys.axes), units=units, mesh=mesh, side_files=side)
        for key in LABELS:
            described._take(key, getattr(keys, key))
        return described

    def name_of(self, key: str) -> str:
        return self.names.get(key, key)

    def _take(self, key: str, value: object) -> None:
        if isinstance(value, list):
            self.given[key] = np.array(value)
        elif isinstance(value, str) and Path(value).suffix.lower() in (".npy", *TEXT):
            self.side_files.append(self.path.parent / value)
            self.given[key] = _side_file(self.side_files[-1], key)
        elif isinstance(value, str):
            self.names[key] = value


def _several(value: str | Sequence[str]) -> list[str]:
    return [value] if isinstance(value, str) else list(value)


def _side_file(path: Path, key: str) -> np.ndarray:
    """A `.npy` array, or a table's column: `x`, `y` and `z` for coords, and else the one of that name."""
    if path.suffix.lower() == ".npy":
        return npy_variable(path).whole()
    if key == "coords":
        rows = read_rows(path, ["x"], ["y", "z"], with_units=[*"xyz"])
        return np.array([[row.number(axis) for axis in "xyz" if axis in row.cells] for row in rows])
    column = key.removesuffix("s")
    return np.array([row.cells[column] for row in read_rows(path, [column])])


def _matches(base: Path, pattern: str = "") -> list[Path]:
    """A file, the matches of a pattern, or a folder's results, with numbers in names sorted by value."""
    path = base / pattern
    if path.is_dir():
        searches = (sorted(path.glob(depth + kind)) for depth in ("", "*/") for kind in PATTERNS)
        found = next(filter(None, searches), [])
        problem = "has no result files (.pvd, .xdmf, .vtu, .vtk, .npz, .h5, .mat, .csv or fields.npy)"
    elif path.exists():
        return [path]
    else:
        whole = str(Path(glob.escape(str(base))) / pattern) if pattern else str(base)
        found = [file for match in glob.glob(whole, recursive=True) for file in _matches(Path(match))]  # noqa: PTH207
        problem = "No such file or directory"
    found = [file for file in found if not file.name.startswith(".")]
    if not found:
        raise MorfError(f"{path}: {problem}. Check the path.")
    return sorted(
        found, key=lambda file: [int(s) if s.isdecimal() else s for s in re.split(r"(\d+)", str(file))]
    )
