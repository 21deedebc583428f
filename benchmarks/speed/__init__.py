"""Time and memory beside the recipe as written: `python -m benchmarks.speed --help`."""
