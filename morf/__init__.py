"""morf-ast from Python. The names below are public, and docs/python.md shows them; the modules are not."""

from edge_runtime import Bundle, MorfError, Reading, ReadingError, Reconstruction, Reconstructor
from morf._messages import Message, Subscription, decode, subscribe
from morf._models import export, load, reconstruct, train

__all__ = [
    "Bundle",
    "Message",
    "MorfError",
    "Reading",
    "ReadingError",
    "Reconstruction",
    "Reconstructor",
    "Subscription",
    "decode",
    "export",
    "load",
    "reconstruct",
    "subscribe",
    "train",
]
