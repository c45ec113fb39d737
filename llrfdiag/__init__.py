"""Tell which part of an RF station is drifting."""
