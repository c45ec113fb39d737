"""The control room's files: Phoebus screens and settings, the alarm tree and the archiver list."""
