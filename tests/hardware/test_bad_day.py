"""Trouble around a running IOC: its source, its load, its port and who may write to it."""

import signal
import socket

import pytest

from llrfdiag.formats.decoding import pack
from tests.hardware.sender import RATE_HZ, Sender, counts
from tests.station.rig import EIGHT_ARRAYS, INVALID, MAJOR, Pvs, running_ioc, write_config
from tests.support import (
    Client,
    Refused,
    Source,
    forked,
    forked_module,
    free_port,
    llrfdiag,
    wait_for,
)

SLOW_ANALYSIS = """
import time
from llrfdiag.estimator.analyzer import Analyzer
measure = Analyzer.measure
Analyzer.measure = lambda *given, **named: time.sleep(0.02) or measure(*given, **named)
"""


def base_ioc(port):
    environment = {"EPICS_CA_SERVER_PORT": str(port), "EPICS_CAS_SERVER_PORT": str(port)}
    return forked_module("tests.hardware.base_ioc", env=environment)


def packed_sender(name):
    return Sender(name, lambda pulse: {"PACKED": pack(pulse)})


def test_an_epics_base_ioc_that_starts_late_goes_silent_and_is_killed(tmp_path):
    inputs = {name: keys | {"scale": 2.0**-13} for name, keys in EIGHT_ARRAYS.items()}
    packed = {"packed": "SIM:OTHER:PACKED", "channels": list(inputs)}
    cavities = {
        "CAV01": {"inputs": inputs, "repetition_hz": 20, "match": {"tolerance_s": 0.012}},
        "OTHER": {"inputs": packed, "repetition_hz": RATE_HZ},
    }
    config = write_config(tmp_path, cavities, {"inputs": {}, "calibration": "identity"})
    port, base_port, other = free_port(), free_port(), packed_sender("OTHER")
    with (
        Source(other.waveforms(), free_port()) as other.source,
        llrfdiag("run", config, "--port", port, sources=[base_port, other.source.port]) as ioc,
        Client(port) as client,
    ):
        pvs, others = Pvs(client, "T:CAV01:"), Pvs(client, "T:OTHER:")

        def becomes(*states):
            # All the while the other cavity, fed by another IOC, goes on pulsing.
            wait_for(lambda: other.play() or pvs.get("STATE") in states, 90, f"STATE {states}")

        other.source.wait_watched(170)
        pvs.says("STATE:TEXT", "Not connected: SIM:CAV01:PICKUP:I")
        with base_ioc(base_port) as source:
            becomes("Running")
            pvs.wait("FAULT", "Cavity detuning")
            pvs.near("DETUNING", 3500, 20)
            pvs.near("REC_DRIFT", 0.5, 0.02)
            source.send_signal(signal.SIGSTOP)
            becomes("Stale", "Disconnected")
            assert (pvs.get("FAULT"), pvs.read("DETUNING").severity) == ("No data", INVALID)
            assert pvs.read("ALARM:INPUT").severity == MAJOR
            source.send_signal(signal.SIGCONT)
            becomes("Running")
        becomes("Disconnected")
        with base_ioc(base_port) as source:
            becomes("Running")
            pvs.wait("FAULT", "Cavity detuning")
            others.wait("PULSES", other.count - 1)
            assert counts(others).tolist() == [other.count - 1, 0, 0]
            # Shutting libca down in good order would wait for this source for ever.
            source.send_signal(signal.SIGSTOP)
            assert ioc.stop() == 0
    assert "Traceback" not in ioc.stderr


def test_overload_drops_the_oldest_and_counts_them_and_writes_stay_forbidden(tmp_path):
    keys = {"calibration": "identity", "repetition_hz": RATE_HZ}
    config = write_config(tmp_path, defaults=keys, allow_writes=["127.0.0.2"])
    sender = packed_sender("CAV01")
    with (
        Source(sender.waveforms(), free_port()) as sender.source,
        running_ioc(config, sender.source.port, patch=SLOW_ANALYSIS) as (ioc, pvs),
    ):
        sender.source.wait_watched(170)
        wait_for(lambda: sender.play(40, pause_s=0) or pvs.get("MISSED") > 100, 120)
        pvs.says("MISSED:TEXT", "overloaded")
        for suffix in ("CAL:START", "DETUNING.HIGH", "DETUNING", "DETUNING.EGU"):
            assert not pvs.writable(suffix)
            with pytest.raises(Refused, match="NOWTACCESS"):
                pvs.put(suffix, 1)
        # Only the newest pulses have this, and they are sent into a full queue.
        sender.play(40, pause_s=0)
        sender.station.inject(detuning_hz=3000)
        sender.play(10, pause_s=0)
        pvs.wait("FAULT:FIRST", "Cavity detuning")
        wait_for(lambda: counts(pvs).sum() >= sender.count - 1)
        assert (counts(pvs).sum(), pvs.get("REJECTED")) == (sender.count - 1, 0)
    assert "refused a write to T:CAV01:CAL:START by 'tester' at 127.0.0.1" in ioc.stderr


@pytest.mark.parametrize("kind", [socket.SOCK_STREAM, socket.SOCK_DGRAM], ids=["TCP", "UDP"])
def test_a_busy_port_is_an_error(tmp_path, kind):
    port = free_port()
    with socket.socket(type=kind) as taken:
        # As other IOCs do, and with which a second bind may succeed in silence.
        taken.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        taken.bind(("127.0.0.1", port))
        if kind == socket.SOCK_STREAM:
            taken.listen()
        with forked("run", write_config(tmp_path), "--port", port) as ioc:
            assert ioc.wait() == 2
    assert f"port {port} of 127.0.0.1: it is in use" in ioc.stderr
    assert "Traceback" not in ioc.stderr
