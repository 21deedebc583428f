"""A reading as the JSON of the `readings` topic. `edge_runtime.inputs` reads it back."""

import msgspec

from edge_runtime.readings.reading import Reading


def encode_reading(reading: Reading) -> bytes:
    values = {name: None if value is None else float(value) for name, value in reading.values.items()}
    return msgspec.json.encode({"id": reading.id, "time": float(reading.time), "values": values})
