"""What a gateway runs. The names below are the public Python interface; the modules are internal."""

from edge_runtime.bundle import Bundle
from edge_runtime.context.history import HistorySettings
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
