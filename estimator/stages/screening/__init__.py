"""What makes a pulse unusable, and the set-up mistakes that a raw pulse gives away."""
