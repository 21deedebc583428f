"""Files of readings reconstructed into one `.npz`, written event by event."""

import logging
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

from edge_runtime.errors import MorfError, ReadingError
from edge_runtime.files import replacing
from edge_runtime.readings.reading import Reading
from edge_runtime.reconstruction import Reconstruction, checked_levels
from edge_runtime.reconstructor import Reconstructor

# Single precision keeps four digits of a response whose mean is at most this many times its spread.
SINGLE_PRECISION_OFFSET = 1e3
REFUSED = (np.nan, False, "refused")  # alpha, gate and flags

log = logging.getLogger(__name__)


def serve(
    model: Reconstructor, readings: Iterable[Reading], history: Sequence[Reading] = ()
) -> Iterator[tuple[Reading, Reconstruction | None]]:
    """Each reading with its result, or None if it was refused.

    A row of `history` joins the context just before the first reading that is not older than it.
    """
    waiting = sorted(history, key=lambda reading: reading.time, reverse=True)
    refused: list[str] = []
    late: list[str] = []
    for reading in readings:
        while waiting and waiting[-1].time <= reading.time:
            row = waiting.pop()
            try:
                if (row.time, row.values) != (reading.time, reading.values):
                    model.observe(row)
            except ReadingError as error:
                refused.append(f"a row of the history: {error}")
        try:
            result = model.reconstruct(reading)
        except ReadingError as error:
            refused.append(f"reading {reading.id}: {error}")
            result = None
        if result and "late" in result.flags:
            late.append(reading.id)
        yield reading, result
    if late:
        log.warning(
            "%d readings, from %s on, are older than a row above them, and so have less context. "
            "Sort the file by time, and look for a wrong clock.",
            len(late),
            late[0],
        )
    if refused:
        log.warning("Refused %d of the rows. The first was %s.", len(refused), refused[0])
    if waiting:
        log.warning("%d rows of the history are later than every reading, and were not used.", len(waiting))


def write_results(
    path: Path,
    model: Reconstructor,
    results: Iterable[tuple[Reading, Reconstruction | None]],
    levels: Sequence[float],
) -> int:
    """Write one row for each reading, NaN where it was refused, and return how many were reconstructed."""
    pod, manifest = model.bundle.model.pod, model.bundle.manifest
    single = (np.abs(pod.mean).max(axis=1) < SINGLE_PRECISION_OFFSET * pod.scales).all()
    dtype = np.dtype(np.float32 if single else np.float64)
    shapes = {"mean": pod.mean.shape, "std": pod.mean.shape, "quantiles": (len(levels), *pod.mean.shape)}
    columns: dict[str, list] = {name: [] for name in ("time", "id", "alpha", "gate", "flags")}
    with ExitStack() as stack:
        file = stack.enter_context(replacing(path))
        spools = {name: stack.enter_context(tempfile.TemporaryFile(dir=path.parent)) for name in shapes}
        for reading, result in results:
            field = result.field(levels) if result else None
            for name, spool in spools.items():
                spool.write(
                    (getattr(field, name) if field else np.full(shapes[name], np.nan)).astype(dtype).data
                )
            outcome = (
                (result.context.alpha, result.context.gate, ",".join(result.flags)) if result else REFUSED
            )
            for column, value in zip(columns.values(), (reading.time, reading.id, *outcome), strict=True):
                column.append(value)
        served = sum(flags != REFUSED[-1] for flags in columns["flags"])
        if not served:
            raise MorfError(f"No reading could be used, so {path} was not written. Check the sensor columns.")
        small = columns | {
            "levels": checked_levels(levels),
            "channels": manifest.channels,
            "units": manifest.units,
        }
        with zipfile.ZipFile(file, "w") as archive:
            for name, values in small.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                    np.lib.format.write_array(entry, np.asarray(values))
            for name, spool in spools.items():
                _copy(spool, archive, name, (len(columns["time"]), *shapes[name]), dtype)
    return served


def _copy(
    spool: IO[bytes], archive: zipfile.ZipFile, name: str, shape: tuple[int, ...], dtype: np.dtype
) -> None:
    with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
        np.lib.format.write_array_header_1_0(
            entry, {"descr": dtype.str, "fortran_order": False, "shape": shape}
        )
        spool.seek(0)
        shutil.copyfileobj(spool, entry, 2**22)
    spool.close()
