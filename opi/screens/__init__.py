"""One module for each Phoebus screen, and the parts that they share."""
