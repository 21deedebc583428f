"""The agent's messages as text for a terminal."""

from datetime import UTC, datetime
from typing import Any

from edge_runtime.agent import topics


def describe(topic: str, message: dict[str, Any]) -> str:
    """Lines for a person to read, free of control characters whoever wrote the message."""
    try:
        lines = _result(message) if topic == topics.RECONSTRUCTION else [_notice(topic, message)]
    except (AttributeError, KeyError, OverflowError, OSError, TypeError, ValueError):
        lines = [f"{topic}: {message}"]
    return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)


def _notice(topic: str, message: dict[str, Any]) -> str:
    if topic == topics.STATUS:
        return f"The agent is {message['state']}."
    if topic == topics.ALERTS:
        about = " ".join(filter(None, (message["kind"], message["subject"], message["detail"])))
        return f"Alert {message['state']}: {about}"
    return f"Refused {message['id'] or 'a message'}: {message['reason']}"


def _result(message: dict[str, Any]) -> list[str]:
    context = message["context"]
    when = datetime.fromtimestamp(message["time"], UTC).isoformat(" ", "milliseconds")
    notes = [when.replace("+00:00", "Z"), f"id {message['id']}", f"alpha {context['alpha']:.3g}"]
    if context["regime"] is not None:
        notes.append(f"regime {context['regime']}")
    notes += message["flags"]
    if message["missing"]:
        notes.append("missing " + ",".join(message["missing"]))
    estimates = [*message["probes"].items()]
    estimates += [(f"peak {name} at {peak['point']}", peak) for name, peak in message["peaks"].items()]
    width = max(len(name) for name, _ in estimates)
    return ["  ".join(notes)] + [
        f"  {name:<{width}} {e['mean']:>11.4g}   90%: {e['q05']:>10.4g} to {e['q95']:<10.4g} {e['unit']}"
        for name, e in estimates
    ]
