"""A subscriber that stops reading harms nobody else, unlike under caproto's own server."""

import signal
import sys
from pathlib import Path

import psutil
import pytest

from tests.support import Client, Process, free_port, wait_for
from tests.support.screens import Screens

FLOOD = Path(__file__).with_name("flood.py")


def freeze_a_subscriber(server_kind, patience_s):
    """Whether another client's updates went on, and how many MB the server grew."""
    port = free_port()
    with (
        Process([sys.executable, FLOOD, server_kind, port]) as server,
        Screens(port, ["ARRAY"]) as screen,
        Client(port) as client,
    ):
        counts = client.monitor("COUNT")
        screen.open()
        screen.send_signal(signal.SIGSTOP)
        memory = psutil.Process(server.pid).memory_info
        before, start = memory().rss, client.get("COUNT")
        # That is 80 MB of updates, far more than the sockets hold.
        end = client.wait("COUNT", lambda count: count > start + 1000, timeout=120)
        grown_mb = (memory().rss - before) / 1e6
        try:
            wait_for(lambda: counts[-1].value >= end, patience_s)
        except AssertionError:
            return False, grown_mb
        return True, grown_mb


@pytest.mark.parametrize(("server_kind", "copes"), [("ours", True), ("plain", False)])
def test_a_frozen_subscriber_stops_no_other_and_grows_no_memory(server_kind, copes):
    others_went_on, grown_mb = freeze_a_subscriber(server_kind, patience_s=30 if copes else 1.5)
    assert others_went_on == copes
    assert (grown_mb < 15) == copes, grown_mb
