"""Whether the channels of a pulse agree with each other and with the calibration."""
