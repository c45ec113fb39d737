"""What is learned from healthy pulses: the record, and the procedure that makes it."""
