"""Benchmarks of the running IOC: `python -m benchmarks.live --help`."""
