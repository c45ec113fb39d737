"""What raw pulses tell of a station that nobody has described yet."""
