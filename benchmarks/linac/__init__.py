"""Benchmarks of what is said of many stations together."""
