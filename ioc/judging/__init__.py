"""From diagnoses to alarms, states and averages. No I/O, and time is passed in."""
