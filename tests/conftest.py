"""Shared fixtures. Tests run side by side, so each keeps to one thread."""

import os

os.environ.update(ORT_DISABLE_TELEMETRY="1", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import fcntl
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings

from tests.structures import morf, write_beam

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    """A beam, trained and exported once for all workers. Tests must not write in its folder."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "site"
    folder.mkdir(exist_ok=True)
    files = {"snapshots": "npz", "truth": "npz", "sensors": "csv", "probes": "csv", "readings": "csv"}
    paths = SimpleNamespace(
        checkpoint=folder / "beam.ckpt",
        bundle=folder / "beam.morf",
        **{name: folder / f"{name}.{ending}" for name, ending in files.items()},
    )
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not paths.bundle.exists():
            write_beam(folder)
            morf("train", paths.snapshots, "--sensors", paths.sensors, "--out", paths.checkpoint)
            morf("export", paths.checkpoint, "--out", paths.bundle, "--probes", paths.probes)
    return paths


@pytest.fixture(scope="session")
def outside_data():
    """The folder of measured records, which is not part of the repository."""
    if "MORF_TEST_DATA" not in os.environ:
        pytest.skip("MORF_TEST_DATA does not name the folder of measured records")
    return Path(os.environ["MORF_TEST_DATA"])
