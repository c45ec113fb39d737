"""One cavity in the running IOC: its records, calibration, limits and captures."""
