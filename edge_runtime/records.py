"""Saved state as bytes: MessagePack, with NumPy arrays kept bit for bit and nothing pickled."""

import zlib
from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np

from edge_runtime.errors import MorfError

_ARRAY = 1  # MessagePack extension code
_NUMERIC = "biuf"
_CHECK_BYTES = 4


def pack(record: Mapping[str, Any]) -> bytes:
    """Encode plain values and numeric arrays, nested freely, followed by a checksum."""
    body = msgspec.msgpack.encode(dict(record), enc_hook=_encode)
    return body + _checksum(body)


def unpack(data: bytes) -> dict[str, Any]:
    """The record given to `pack`. Arrays come back writable, tuples as lists, NumPy scalars as plain ones."""
    body = data[:-_CHECK_BYTES]
    try:
        if data[-_CHECK_BYTES:] != _checksum(body):
            raise ValueError("its checksum does not match")
        return _DECODER.decode(body)
    except (msgspec.DecodeError, ValueError, TypeError) as error:
        raise MorfError(
            f"A saved record is damaged ({error}). Restore the state directory or start with an empty one."
        ) from error


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(_CHECK_BYTES, "big")


def _encode(value: object) -> object:
    if isinstance(value, np.generic) and value.dtype.kind in _NUMERIC:
        return value.item()
    if isinstance(value, np.ndarray) and value.dtype.kind in _NUMERIC:
        parts = (value.dtype.str, value.shape, value.tobytes())
        return msgspec.msgpack.Ext(_ARRAY, msgspec.msgpack.encode(parts))
    raise TypeError(f"A record cannot hold {value!r}.")


def _decode(code: int, data: memoryview) -> np.ndarray:
    dtype, shape, content = msgspec.msgpack.decode(data, type=tuple[str, list[int], bytearray])
    if code != _ARRAY or np.dtype(dtype).kind not in _NUMERIC:
        raise ValueError("it holds a value of an unknown kind")
    return np.frombuffer(content, dtype).reshape(shape)


_DECODER = msgspec.msgpack.Decoder(dict[str, Any], ext_hook=_decode)
