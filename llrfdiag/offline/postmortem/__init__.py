"""The analysis of a post-mortem: what happened, in order, across the stations."""
