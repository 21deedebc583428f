"""The bridge-deck benchmark and the demo. NumPy and SciPy only."""
