"""Full-field snapshots from arrays, tables and mesh results: checked, and read a block at a time."""

from training.snapshots.reader import read_snapshots
from training.snapshots.snapshots import Snapshots

__all__ = ["Snapshots", "read_snapshots"]
