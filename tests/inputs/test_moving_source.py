"""A source known by its host name may appear late, and come back at another address."""

import sys
import time

import numpy as np

from tests.support import Process, Source, free_port, wait_for

# The name server is a file, which holds the address of the host `source`.
RECEIVER = """
import pathlib, socket, sys, time
from llrfdiag.ioc.inputs.events import Matching, ReceivedPulse
from llrfdiag.ioc.inputs.receiver import InputReceiver
socket.gethostbyname = lambda host: pathlib.Path(sys.argv[1]).read_text()
with InputReceiver() as receiver:
    feed = receiver.add(["WAVE"], Matching(), 10)
    for _ in range(10_000):
        time.sleep(0.02)
        for event in feed.poll():
            if isinstance(event, ReceivedPulse):
                print("pulse", event.arrays[0][0])
"""


def test_a_source_is_followed_to_its_new_address(tmp_path, monkeypatch):
    hosts, port = tmp_path / "hosts", free_port()
    environment = {"EPICS_CA_ADDR_LIST": f"source.invalid:{port}"}
    with Process([sys.executable, "-c", RECEIVER, hosts], env=environment) as receiver:
        wait_for(lambda: "has no address yet" in receiver.stderr)
        for number in (1, 2):
            monkeypatch.setenv("EPICS_CAS_INTF_ADDR_LIST", f"127.0.0.{number}")
            with Source({"WAVE": (2, np.int32)}, port) as source:
                (tmp_path / "new").write_text(f"127.0.0.{number}")
                (tmp_path / "new").replace(hosts)
                source.wait_watched(30)
                source.send({"WAVE": [number, 0]}, time.time_ns() + 10**8)
                wait_for(lambda n=number: f"pulse {n}" in receiver.stdout)
        assert receiver.alive
