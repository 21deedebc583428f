"""Peak memory of `morf train` by the number of events: python -m benchmarks.training_memory [EVENTS]..."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

POINTS, WAVES, SENSORS, BLOCK = 2000, 40, 16, 1000
TRAIN = "from edge_runtime.cli import main; main()"


def write_site(folder: Path, events: int) -> None:
    """Random sine waves on two channels, in a chunked HDF5 file with the events last."""
    generator, waves = np.random.default_rng(0), np.arange(1, WAVES + 1)
    sines = np.sin(np.pi * np.outer(np.linspace(0, 1, POINTS), waves))
    shapes = np.stack([sines / waves**2, sines / waves]).astype(np.float32)
    with h5py.File(folder / "snapshots.h5", "w") as file:
        file.attrs.update(channels=["w", "M"], axes="channels,points,events")
        fields = file.create_dataset(
            "fields", (2, POINTS, events), np.float32, chunks=(1, 20, min(BLOCK, events))
        )
        for start in range(0, events, BLOCK):
            loads = generator.standard_normal((WAVES, min(BLOCK, events - start)), np.float32)
            fields[:, :, start : start + BLOCK] = shapes @ loads
    rows = [f"S{n},M,{(n + 1) * POINTS // (SENSORS + 1)},0.01" for n in range(SENSORS)]
    (folder / "sensors.csv").write_text("\n".join(["name,channel,point,noise", *rows]))
    (folder / "train.toml").write_text("modes = 32\nsteps = 20")


def peak_megabytes(folder: Path) -> float:
    arguments = "train snapshots.h5 --sensors sensors.csv --config train.toml --out site.ckpt".split()  # noqa: SIM905
    child = subprocess.Popen([sys.executable, "-c", TRAIN, *arguments], cwd=folder, stdout=sys.stderr)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit("morf train failed")
    return usage.ru_maxrss * 1024 / 1e6


if __name__ == "__main__":
    print("| Events | Snapshots, MB | Peak memory, MB |\n|---|---|---|")
    for count in map(int, sys.argv[1:] or (2000, 25_000, 100_000)):
        with tempfile.TemporaryDirectory() as name:
            write_site(Path(name), count)
            print(
                f"| {count:,} | {count * POINTS * 8 / 1e6:,.0f} | {peak_megabytes(Path(name)):.0f} |",
                flush=True,
            )
