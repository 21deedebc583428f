from types import SimpleNamespace

import pytest

from edge_runtime.agent import alerts
from edge_runtime.agent.refusals import Refusals


def changes(period, events):
    """(index, state, kind) for a stream of dicts that override a healthy result."""
    active, healthy = [], {"flags": (), "faults": {}, "missing": ()}
    return [
        (n, state, alert.kind)
        for n, event in enumerate(events)
        for state, alert in alerts.update(
            active, SimpleNamespace(**healthy | {"time": n * period} | event), 10
        )
    ]


@pytest.mark.parametrize(("period", "quiet"), [(0.125, 80), (60, 10)])
def test_a_flickering_flag_is_one_alert_at_any_event_rate(period, quiet):
    events = [{}, {"flags": ("out_of_range",)}] * 50 + [{}] * 200
    assert changes(period, events) == [(1, "raised", "out_of_range"), (99 + quiet, "cleared", "out_of_range")]


def test_a_faulty_sensor_that_falls_silent_has_not_recovered():
    events = [{"faults": {"S1": "stuck"}}] + [{"missing": ("S1",)}] * 100 + [{}] * 20
    assert changes(1, events) == [(0, "raised", "sensor_fault"), (110, "cleared", "sensor_fault")]


def test_refusals_keep_to_their_rate_and_account_for_the_rest():
    now, published = 0.0, []
    refusals = Refusals(2, clock=lambda: now)
    for n in range(1280):
        now = n / 128
        refusals.add(id=n)
        published += filter(None, [refusals.take()])
    now = 10.0
    published.append(refusals.take())
    assert len(published) == 10 + 2 * 10  # the burst, then ten seconds' worth
    assert sum(1 + refusal["suppressed"] for refusal in published) == 1280
    assert published[-1]["id"] == 1279


def test_a_replayed_archive_does_not_clear_a_live_alert():
    events = [{"flags": ("out_of_range",)}] + [{"time": -1e6 + n} for n in range(100)]
    assert changes(1, events) == [(0, "raised", "out_of_range")]
