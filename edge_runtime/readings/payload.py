"""The JSON payload of the `readings` topic."""

import codecs
import math
import re
from typing import Any

import msgspec

from edge_runtime.errors import ReadingError
from edge_runtime.readings.reading import Reading
from edge_runtime.readings.times import parse_time

MAX_ID_LENGTH = 256
EXAMPLE = '{"time": 1700000000.25, "values": {"S01": 1.2}}'

# Loggers write bare nan and inf, which are not JSON. Strings match first, so their content is kept.
_STRING_OR_NON_FINITE = re.compile(rb'("(?:[^"\\]|\\.)*+"?)|[-+]?\b(?:nan|inf(?:inity)?)\b', re.I | re.S)


class _Payload(msgspec.Struct):
    time: int | float | str
    values: dict[str, Any]
    id: str | int | None = None


_DECODER = msgspec.json.Decoder(_Payload, float_hook=float)


def encode_reading(reading: Reading) -> bytes:
    values = {name: None if value is None else float(value) for name, value in reading.values.items()}
    return msgspec.json.encode({"id": reading.id, "time": float(reading.time), "values": values})


def decode_reading(payload: bytes) -> Reading:
    """The reading in a payload, or a `ReadingError`. A value that is not a number is missing."""
    message = _parse(payload.removeprefix(codecs.BOM_UTF8).rstrip(b"\0 \t\r\n"))
    try:
        time = parse_time(message.time)
    except (ValueError, OverflowError) as error:
        raise ReadingError(f'"time" cannot be read: {error}') from error
    id = "" if message.id is None else str(message.id)
    if len(id) > MAX_ID_LENGTH:
        raise ReadingError(f'"id" has {len(id)} characters. Keep it to {MAX_ID_LENGTH}.')
    return Reading(time, {name: _number(value) for name, value in message.values.items()}, id)


def _parse(text: bytes) -> _Payload:
    try:
        try:
            return _DECODER.decode(text)
        except msgspec.DecodeError:
            return _DECODER.decode(_STRING_OR_NON_FINITE.sub(lambda found: found[1] or b"null", text))
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise ReadingError(f"Not a reading ({error}). Send JSON like {EXAMPLE}.") from error


def _number(value: object) -> float | None:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    try:
        number = float(value)
    except (ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None
