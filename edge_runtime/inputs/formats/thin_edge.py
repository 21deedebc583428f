"""thin-edge.io measurements: numbers and groups of numbers, with an optional time."""

from collections.abc import Iterator
from typing import Any

from edge_runtime.inputs.config import InputConfig
from edge_runtime.inputs.formats.parser import Item, Message, Row, each
from edge_runtime.inputs.formats.text import flattened, read_json, shaped
from edge_runtime.inputs.formats.times import read_time

EXAMPLE = '{"time": "2024-01-31T12:00:00Z", "strain": {"S01": 1.2}}'


def parse(message: Message, config: InputConfig) -> Iterator[Item]:
    def read(entry: object) -> Row:
        values = shaped(entry, dict[str, Any], EXAMPLE)
        time = read_time(values.pop("time"), config.timezone, message.time) if "time" in values else None
        return Row(time, list(flattened(values)))

    return each(read_json(message.payload, EXAMPLE), read)
