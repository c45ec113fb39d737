"""Calibrating a running cavity, and keeping its calibrations."""
