"""A crane runway girder with web openings, solved by scikit-fem. docs/tutorial.md uses it.

Plane stress, div(t sigma) = 0, on quadratic triangles; the flanges are strips of greater thickness t.
The girder rests on a pin and a roller. The crane's two wheels press on the top flange, and brake along it.
Lengths are in m and forces in N.
"""

import csv
from collections.abc import Iterator
from pathlib import Path

import click
import meshio
import numpy as np
import skfem
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay
from skfem.helpers import ddot, sym_grad, trace

SPAN, DEPTH, FLANGE = 6.0, 1.0, 0.05
WEB_THICKNESS, FLANGE_THICKNESS = 0.012, 0.12
YOUNG, POISSON = 210e9, 0.3
OPENINGS, RADIUS = np.array([[1.2, 0.5], [2.4, 0.5], [3.6, 0.5], [4.8, 0.5]]), 0.25
WHEEL_BASE, WHEEL_SPREAD = 1.6, 0.2
JOB = 5  # lifts of one load


def triangulate() -> skfem.MeshTri:
    heights = [0, *np.linspace(FLANGE, DEPTH - FLANGE, 10), DEPTH]
    lattice = np.stack(np.meshgrid(np.linspace(0, SPAN, 61), heights), axis=-1).reshape(-1, 2)
    angles = np.arange(24) * np.pi / 12
    rings = [r * np.c_[np.cos(angles), np.sin(angles)] + OPENINGS[:, None] for r in (RADIUS, 1.25 * RADIUS)]

    def clearance(points: np.ndarray) -> np.ndarray:
        return np.linalg.norm(points[:, None] - OPENINGS, axis=2).min(axis=1) / RADIUS

    nodes = np.vstack([lattice[clearance(lattice) > 1.45], np.reshape(rings, (-1, 2))])
    cells = Delaunay(nodes).simplices
    return skfem.MeshTri(nodes.T.copy(), cells[clearance(nodes[cells].mean(axis=1)) > 1].T.copy())


@skfem.BilinearForm
def stiffness(u: skfem.DiscreteField, v: skfem.DiscreteField, w: dict) -> np.ndarray:
    thickness = np.where(abs(w["x"][1] - DEPTH / 2) > DEPTH / 2 - FLANGE, FLANGE_THICKNESS, WEB_THICKNESS)
    a, b = sym_grad(u), sym_grad(v)
    return thickness * YOUNG / (1 - POISSON**2) * ((1 - POISSON) * ddot(a, b) + POISSON * trace(a) * trace(b))


@skfem.LinearForm
def wheels(v: np.ndarray, w: dict) -> np.ndarray:
    offsets = [w["x"][0] - w["position"] + side * WHEEL_BASE / 2 for side in (-1, 1)]
    bells = [np.exp(-0.5 * (x / WHEEL_SPREAD) ** 2) / (WHEEL_SPREAD * np.sqrt(2 * np.pi)) for x in offsets]
    return (w["first"] * bells[0] + w["second"] * bells[1]) * (w["braking"] * v[0] - v[1])


class Girder:
    def __init__(self) -> None:
        self.mesh = triangulate()
        self._basis = skfem.Basis(self.mesh, skfem.ElementVector(skfem.ElementTriP2()))
        self._top = self._basis.boundary(lambda x: np.isclose(x[1], DEPTH))
        pin, roller = (self._basis.get_dofs(lambda x, at=at: np.isclose(x[0], at)) for at in (0, SPAN))
        slide = self._basis.nodal_dofs[0, :1]  # the first node is the lower left corner
        held = np.concatenate([pin.all("u^2"), roller.all("u^2"), slide])
        self._free = self._basis.complement_dofs(held)
        self._solver = splu(stiffness.assemble(self._basis)[self._free][:, self._free].tocsc())
        corners = (np.array([[0.0, 1, 0], [0, 0, 1]]), np.ones(3))
        self._corners = skfem.Basis(self.mesh, self._basis.elem, quadrature=corners)

    def solve(self, position: float, first: float, second: float, braking: float) -> dict[str, np.ndarray]:
        """Fields at the nodes, named with their units. Strains are averaged over the cells around a node."""
        load = wheels.assemble(self._top, position=position, first=first, second=second, braking=braking)
        u = np.zeros(self._basis.N)
        u[self._free] = self._solver.solve(load[self._free])
        strain, nodes = sym_grad(self._corners.interpolate(u)), self.mesh.t.T.ravel()
        ex, ey, exy = (
            np.bincount(nodes, strain[i, j].ravel()) / np.bincount(nodes) for i, j in [(0, 0), (1, 1), (0, 1)]
        )
        modulus = YOUNG / (1 - POISSON**2) / 1e6
        return {
            "deflection [mm]": 1e3 * u[self._basis.nodal_dofs[1]],
            "strain [um/m]": 1e6 * ex,
            "sx [MPa]": modulus * (ex + POISSON * ey),
            "sy [MPa]": modulus * (ey + POISSON * ex),
            "txy [MPa]": modulus * (1 - POISSON) * exy,
        }

    def lifts(self, count: int, seed: int) -> Iterator[dict[str, np.ndarray]]:
        """The crane at random places, with a load for each job that its wheels share unevenly."""
        generator = np.random.default_rng(seed)
        for lift in range(count):
            if lift % JOB == 0:
                load = generator.uniform(100e3, 400e3)
            share = generator.uniform(0.4, 0.6)
            position, braking = generator.uniform(0, SPAN), generator.normal(0, 0.04)
            yield self.solve(position, load * share, load * (1 - share), braking)


@click.group()
def main() -> None:
    """Stand in for an FE package, and for a logger."""


@main.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option("--events", default=600)
@click.option("--seed", default=0)
def solve(folder: Path, events: int, seed: int) -> None:
    """Write one VTU file for each lift, in a folder for each job."""
    girder = Girder()
    points, cells = np.pad(girder.mesh.p.T, ((0, 0), (0, 1))), [("triangle", girder.mesh.t.T)]
    for event, lift in enumerate(girder.lifts(events, seed)):
        fields = {name: values.astype("f4") for name, values in lift.items()}
        job = folder / f"job-{event // JOB:03}"
        job.mkdir(parents=True, exist_ok=True)
        meshio.write(job / f"lift-{event % JOB}.vtu", meshio.Mesh(points, cells, fields), compression=None)


@main.command()
@click.argument("sensors", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--events", default=20)
@click.option("--seed", default=2)
def log(sensors: Path, events: int, seed: int) -> None:
    """Print what a logger would record of new lifts, one a second."""
    generator = np.random.default_rng([seed, 1])
    rows = list(csv.DictReader(sensors.read_text().splitlines()))
    click.echo(",".join(["time", *(row["name"] for row in rows)]))
    for event, lift in enumerate(Girder().lifts(events, seed)):
        fields = {name.split()[0]: values for name, values in lift.items()}
        values = (generator.normal(fields[r["channel"]][int(r["point"])], float(r["noise"])) for r in rows)
        click.echo(",".join([str(1_700_000_000 + event), *(f"{value:.5g}" for value in values)]))


if __name__ == "__main__":
    main()
