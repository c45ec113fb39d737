"""Microphonics: the spectrum of the detuning from pulse to pulse."""
