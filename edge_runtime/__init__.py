"""What a gateway runs. The names below are the public Python interface; the modules are internal.

Each is imported at its first use, so that a command or a worker process loads only what it needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from edge_runtime.bundle import Bundle
    from edge_runtime.context.settings import HistorySettings
    from edge_runtime.errors import MorfError, ReadingError
    from edge_runtime.readings.reading import Reading
    from edge_runtime.readings.table import read_readings
    from edge_runtime.reconstruction import Reconstruction
    from edge_runtime.reconstructor import Reconstructor
    from edge_runtime.settings import Settings

__all__ = [
    "Bundle",
    "HistorySettings",
    "MorfError",
    "Reading",
    "ReadingError",
    "Reconstruction",
    "Reconstructor",
    "Settings",
    "read_readings",
]

_HOMES = {
    "Bundle": "bundle",
    "HistorySettings": "context.settings",
    "MorfError": "errors",
    "Reading": "readings.reading",
    "ReadingError": "errors",
    "Reconstruction": "reconstruction",
    "Reconstructor": "reconstructor",
    "Settings": "settings",
    "read_readings": "readings.table",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
