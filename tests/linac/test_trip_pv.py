"""Which changes of the trip PV save a post-mortem."""

from llrfdiag.ioc.records import AlarmStatus, Binary, Severity
from tests.station.rig import Pvs, write_config
from tests.support import Client, forked, free_port
from tests.support.source import ServerThread


def test_only_a_rise_that_it_saw_counts_also_in_alarm_and_without_stations(tmp_path):
    fault, port = Binary("MPS:FAULT", "", ("Permit", "Fault"), value=1), free_port()
    config = write_config(tmp_path, linac={"trip_pv": fault.name})
    source = ServerThread([fault], free_port())
    process = forked("run", config, "--linac", "--port", port, sources=[source.port])
    with process, Client(port) as client:
        linac = Pvs(client, "T:LINAC:")
        linac.says("MISSING:TEXT", "The trip PV MPS:FAULT is not connected")
        with source:
            linac.wait("MISSING:TEXT", "CAV01: its IOC is down.")
            source.call(fault.post, 1, Severity.MAJOR, AlarmStatus.STATE)
            later_s = linac.get("IOC:HEARTBEAT") + 2
            linac.wait("IOC:HEARTBEAT", lambda seconds: seconds >= later_s)
            assert linac.get("TO_SHARDS:REQUESTS") == linac.get("TRIP:TEXT") == ""
            source.call(fault.post, 0)
            # Too short for any poll.
            source.call(lambda: (fault.post(1, Severity.MAJOR, AlarmStatus.STATE), fault.post(0)))
            linac.says("TRIP:TEXT", "Not seen: CAV01 (its IOC is down)")
            linac.says("CAPTURE:TEXT", "Not saved: there are no pulses")
        assert process.stop() == 0 and "Traceback" not in process.stderr
