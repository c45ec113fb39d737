"""The demo: a simulator and a diagnostics IOC as processes, seen through a client."""
