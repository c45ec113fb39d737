"""Real processes and real clients for tests and benchmarks, all on loopback."""

from tests.support.client import Client, Reading, Refused
from tests.support.forking import forked
from tests.support.processes import Process, free_port, llrfdiag, wait_for
from tests.support.source import Source

__all__ = [
    "Client",
    "Process",
    "Reading",
    "Refused",
    "Source",
    "forked",
    "free_port",
    "llrfdiag",
    "wait_for",
]
