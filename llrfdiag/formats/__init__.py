"""Files: recorded pulses, captures, calibrations, and state that survives a crash."""
