"""Posting a cavity's pulses, values and events to its records."""
