"""The accuracy and calibration table: `python -m benchmarks.accuracy --help`."""
