"""Studies too long for the test suite. Run one with `python -m benchmarks.NAME`."""
