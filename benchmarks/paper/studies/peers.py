"""Other libraries and methods, on the same events."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.accuracy.sites import Record
from benchmarks.paper.bench import Bench, Json
from benchmarks.paper.rivals import peers as rivals
from benchmarks.paper.scoring import Predict, averaged, score_predictions, scores
from edge_runtime import Reading, Reconstructor
from edge_runtime.posterior.marginals import Marginals

PEERS: dict[str, Callable[[Bench], Predict]] = {
    "pysensors": rivals.pysensors,
    "conformal": rivals.conformal,
    "sbi": rivals.sbi,
}
INTERVAL = np.array([0.05, 0.95])


def peers(bench: Bench) -> Json:
    """Means over the records, of events spread evenly through each. Seconds are of one core's time."""
    found = {"default": bench.cached("peer-default", partial(_default, bench))}
    for name, build in PEERS.items():
        try:
            found[name] = bench.cached(f"peer-{name}", partial(_peer, bench, build))
        except ImportError as error:
            found[name] = {"absent": str(error)}
    return found


def _peer(bench: Bench, build: Callable[[Bench], Predict]) -> Json:
    predict = build(bench)
    return _summary([_scored(bench, record, predict) for record in bench.records.values()])


def _default(bench: Bench) -> Json:
    """It also sees the history, and the readings between the scored ones, as it would on site."""
    found = []
    for record in bench.records.values():
        model, scored = (
            Reconstructor(bench.bundle),
            {reading.id for reading in _thinned(bench, record).readings},
        )
        marginals, seconds = {}, 0.0
        for reading in (*record.history, *record.readings):
            if reading.id not in scored:
                model.observe(reading)
                continue
            start = time.process_time()
            marginals[reading.id] = model.reconstruct(reading).marginals(bench.basis)
            seconds += time.process_time() - start
        result = _scored(bench, record, partial(lambda known, reading: known[reading.id], marginals))
        found.append(result | {"seconds": result["seconds"] + seconds / len(scored)})
    return _summary(found)


def _thinned(bench: Bench, record: Record) -> Record:
    return record[:: max(len(record.readings) // (2 * bench.size.fewest_events), 1)]


def _scored(bench: Bench, record: Record, predict: Predict) -> Json:
    seconds = []

    def timed(reading: Reading) -> Marginals:
        start = time.process_time()
        (marginals := predict(reading)).quantiles(INTERVAL)
        seconds.append(time.process_time() - start)
        return marginals

    return scores(score_predictions(bench, _thinned(bench, record), timed)) | {"seconds": np.mean(seconds)}


def _summary(records: list[Json]) -> Json:
    covered = [record["coverage_90"] for record in records]
    return averaged(records) | {"least_coverage_90": min(covered), "most_coverage_90": max(covered)}
