"""Trains with default settings, serves every test record through the runtime, and prints the table."""

from collections.abc import Iterator
from pathlib import Path

import click
from threadpoolctl import threadpool_limits

from benchmarks.accuracy import cases
from benchmarks.accuracy.figures import HEADER, Figure
from benchmarks.accuracy.sites import Site, simulated_bridge

FOLDER = click.Path(file_okay=False, path_type=Path)
BRIDGE_CASES = ("domains", "peaks", "dead", "range", "faults")
MEASURED_CASES = ("earthquakes", "turbine", "earthquake-faults", "turbine-faults")


@click.command()
@click.option("--work", type=FOLDER, required=True, help="Holds the simulated bridge (8 GB) and the models.")
@click.option("--data", type=FOLDER, envvar="MORF_TEST_DATA", help="Holds painter-street and wind-turbine.")
@click.option("--only", type=click.Choice(BRIDGE_CASES + MEASURED_CASES), multiple=True)
def main(work: Path, data: Path | None, only: tuple[str, ...]) -> None:
    """Measure accuracy and calibration. What is already in the work folder is used again."""
    wanted = only or BRIDGE_CASES + MEASURED_CASES
    if data is None and set(wanted) & set(MEASURED_CASES):
        raise click.UsageError("Give --data, or choose bridge cases with --only.")
    figures: dict[str, Iterator[Figure]] = {}
    if set(wanted) & set(BRIDGE_CASES):
        bridge = simulated_bridge(work)
        figures |= {
            "domains": cases.domains(bridge),
            "peaks": cases.peaks(bridge),
            "dead": cases.dead_sensors(bridge),
            "range": cases.out_of_range(bridge),
            "faults": cases.sensor_faults(bridge, "Bridge", trials=40),
        }
    if data:
        overpass, turbine = Site(data / "painter-street", work), Site(data / "wind-turbine", work)
        figures |= {
            "earthquakes": cases.earthquakes(overpass),
            "turbine": cases.turbine(turbine),
            "earthquake-faults": cases.sensor_faults(overpass, "Painter Street", trials=4),
            "turbine-faults": cases.sensor_faults(turbine, "Wind turbine", trials=10),
        }
    click.echo(HEADER)
    with threadpool_limits(1):
        for name in wanted:
            for figure in figures[name]:
                click.echo(figure.row())


if __name__ == "__main__":
    main()
