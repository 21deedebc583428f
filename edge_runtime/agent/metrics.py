"""Each site's status as Prometheus metrics. They are read at a scrape, and cost an event nothing."""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from importlib import metadata
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from edge_runtime.agent.monitor import Snapshot, condition

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
NOT_GAUGES = {"schema", "time", "turned", "lag"}

Sample = tuple[str, str, Any, dict[str, str]]  # name, help, value, labels


class Sites(Collector):
    def __init__(self, snapshot: Callable[[], Snapshot]) -> None:
        self._snapshot = snapshot
        self._version = metadata.version("morf-ast")

    def collect(self) -> Iterator[Metric]:
        samples: list[Sample] = [("build_info", "The agent's version.", 1, {"version": self._version})]
        for site, status in self._snapshot().items():
            samples += [(name, text, v, {"site": site} | more) for name, text, v, more in _samples(status)]
        families: dict[str, Metric] = {}
        for name, text, value, labels in samples:
            if isinstance(value, int | float):
                kind = "counter" if name.endswith("_total") else "gauge"
                family = families.setdefault(name, Metric(f"morf_{name.removesuffix('_total')}", text, kind))
                family.add_sample(f"morf_{name}", labels, value)
        yield from families.values()


def exposition(snapshot: Callable[[], Snapshot]) -> Callable[[], tuple[bytes, str]]:
    """A function that gives the page, and its content type."""
    registry = CollectorRegistry(auto_describe=False)
    registry.register(Sites(snapshot))
    ProcessCollector(registry=registry)
    return lambda: (generate_latest(registry), CONTENT_TYPE)


def _samples(status: Mapping[str, Any]) -> Iterator[Sample]:
    """Those whose value is not a number are left out later."""
    yield "online", "Whether the site is connected and serving.", condition(status) == "online", {}
    yield "problem", "Whether /health names a problem.", bool(status.get("problem")), {}
    if (turned := status.get("turned")) is not None:
        yield "loop_age_seconds", "Time since the site's loop went round.", time.monotonic() - turned, {}
    if model := status.get("model"):
        yield "model_info", "The bundle being served.", 1, {"model": model}
    for name, value in status.get("counters", {}).items():
        yield f"{name}_total", f"counters.{name} in the site's status.", value, {}
    for name in sorted(status.keys() - NOT_GAUGES):
        yield name, f"{name} in the site's status.", status[name], {}
    yield "lag_seconds", "How long the oldest message in the inbox has waited.", status.get("lag"), {}
    latest, sensors = status.get("latest") or {}, status.get("sensors") or {}
    yield "latest_event_timestamp_seconds", "The time of the last event served.", latest.get("time"), {}
    if sensors:
        yield "sensors", "The model's sensors.", sensors["total"], {}
        yield "sensors_missing", "Sensors not used in the last event.", len(sensors["missing"]), {}
        yield "sensors_faulty", "Sensors found faulty in the last event.", len(sensors["faults"]), {}
        yield "sensor_coverage", "The share of sensor values in their 90% interval.", sensors["coverage"], {}
    for kind, count in Counter(alert["kind"] for alert in status.get("alerts", ())).items():
        yield "alerts_raised", "Alerts now raised.", count, {"kind": kind}
