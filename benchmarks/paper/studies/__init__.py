"""Each study takes a `Bench` and returns its part of results.json."""
