"""MQTT topic filters."""

import re

from edge_runtime.errors import SettingError


def check_filter(text: str) -> None:
    levels = text.split("/")
    partial = any(len(level) > 1 and ("+" in level or "#" in level) for level in levels)
    if not text or "\0" in text or "#" in levels[:-1] or partial:
        raise SettingError(f'"{text}" is no topic filter: + stands for one whole level, and # for the last.')
    if text.startswith("$"):
        raise SettingError(f'"{text}" starts with $. Name the topics that the logger publishes on.')


def pattern(text: str) -> re.Pattern[str]:
    """Matches the filter's topics in full, with a group for each wildcard."""
    if text == "#":
        return re.compile("(.*)", re.S)
    levels = ["([^/]*)" if level == "+" else re.escape(level) for level in text.removesuffix("/#").split("/")]
    return re.compile("/".join(levels) + ("(?:/(.*))?" if text.endswith("/#") else ""), re.S)


def overlap(first: str, second: str) -> bool:
    """Whether some topic matches both filters."""
    ones, others = first.split("/"), second.split("/")
    for one, other in zip(ones, others, strict=False):
        if "#" in (one, other):
            return True
        if one != other and "+" not in (one, other):
            return False
    return ones[len(others) :] + others[len(ones) :] in ([], ["#"])
