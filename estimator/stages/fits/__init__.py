"""The fits that feed the observer."""
