"""Coverage of 95% intervals, and the levels of tests: `python -m benchmarks.coverage`."""
