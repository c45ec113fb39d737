"""Phoebus screens, the alarm tree and the archiver list for a configuration."""
