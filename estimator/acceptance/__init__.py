"""Accepting one part: its present state becomes its zero, and every other value stays."""
