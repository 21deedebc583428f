"""What to check before a long computation that ends in a drawing. It imports no matplotlib."""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from edge_runtime.errors import MorfError
from edge_runtime.files import check_writable


def check_drawing(option: str, path: Path, endings: Sequence[str], *others: Path | None) -> None:
    """`others` are the command's other files, which `path` must not replace."""
    if find_spec("matplotlib") is None:
        raise MorfError(f"{option} needs matplotlib. Install it, or morf-ast with its [train] extra.")
    if path.suffix.lower() not in endings:
        raise MorfError(f"{option} is {path}. Give a name that ends in {' or '.join(endings)}.")
    if any(other and other.resolve() == path.resolve() for other in others):
        raise MorfError(f"{path} is also another file of this command. Give {option} another name.")
    check_writable(path)
