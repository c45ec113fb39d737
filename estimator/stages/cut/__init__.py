"""A pulse whose RF ended early: what its waveforms show before that.

Times are in samples. Loads, losses and detunings are in half-bandwidths.
"""
