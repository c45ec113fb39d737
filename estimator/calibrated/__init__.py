"""What a calibration holds, which every stage reads, and the independent checks of it."""
