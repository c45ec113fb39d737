"""From input waveforms to whole pulses: subscribe, queue, match, and account for every loss."""
