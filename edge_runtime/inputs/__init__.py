"""What loggers send, turned into readings. Nothing here opens a socket, a file or a clock."""

from edge_runtime.inputs.config import InputConfig
from edge_runtime.inputs.intake import Intake, Receipt
from edge_runtime.inputs.tare import Tare

__all__ = ["InputConfig", "Intake", "Receipt", "Tare"]
