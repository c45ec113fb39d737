"""Saving the pulses around a fault, or on request."""
