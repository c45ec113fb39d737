"""A pulse whose RF ended early: what its waveforms show before that. docs/trips.md explains it.

Times are in samples. Loads, losses and detunings are in half-bandwidths.
"""
