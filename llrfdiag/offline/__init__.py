"""Analysis of recorded pulses, behind the Python API and the commands."""
