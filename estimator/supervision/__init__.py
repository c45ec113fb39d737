"""From diagnoses to alarms, states and events, with no clock, records or files."""
