"""A text file of numbers with no header, as `numpy.savetxt` and MATLAB's `writematrix` leave it."""

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from edge_runtime.arrays import Vector
from edge_runtime.errors import MorfError
from training.snapshots.failures import reading
from training.snapshots.stored import Boxes, Variable

log = logging.getLogger(__name__)


def is_matrix(path: Path) -> bool:
    """Whether the first row is all numbers."""
    try:
        return next(_rows(path), None) is not None
    except MorfError:
        return False


def matrix_variable(path: Path) -> Variable:
    first = next(_rows(path), np.zeros(0))
    column = np.array([row[0] for row in _rows(path)])
    for line, values in (("row", first), ("column", column)):
        if len(values) > 5 and (np.diff(values) > 0).all():
            log.warning(
                "%s: its first %s only rises. If it holds times or node numbers, remove it.", path, line
            )

    def boxes() -> Boxes:
        for number, row in enumerate(_rows(path)):
            yield (slice(number, number + 1), slice(0, len(row))), row[None]

    return Variable((len(column), len(first)), np.dtype(float), boxes)


def _rows(path: Path) -> Iterator[Vector]:
    width = None
    with reading(path), path.open(encoding="utf-8-sig", errors="replace") as file:
        for number, line in enumerate(file, start=1):
            if not line.strip() or line.lstrip()[0] in "#%":
                continue
            separator = next((mark for mark in ";\t," if mark in line), None)
            cells = (line if separator == "," else line.replace(",", ".")).split(separator)
            try:
                row = np.array([cell.strip() or "nan" for cell in cells], dtype=float)
            except ValueError as error:
                raise MorfError(
                    f"{path}, line {number}: {error}. Give only numbers, or add a header."
                ) from error
            if len(row) != (width := width or len(row)):
                raise MorfError(f"{path}, line {number}: {len(row)} numbers, not {width}. Fill every row.")
            yield row
