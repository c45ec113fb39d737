"""When in a pulse the cavity began to lose more, and how fast. docs/quench.md explains it."""
