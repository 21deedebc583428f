"""The studies of the paper, on our deck: `python -m benchmarks.paper --help`."""
