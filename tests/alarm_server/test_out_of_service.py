"""A station that is out of service sounds nothing, until it returns."""

import pytest

from tests.alarm_server.room import IOC, IOC_IS_DOWN

pytestmark = [pytest.mark.alarm_server, pytest.mark.timeout(900)]


def test_work_is_silent_also_across_a_restart_and_a_fault_that_is_left_then_sounds(room):
    sim, ioc = room.sim("CAV03"), room.ioc("CAV03")
    ioc.put("SERVICE", 1)
    sim.put("FAULT:STOP:PICKUP", 1)
    ioc.wait("ALARM:INPUT", "Major")
    assert room.news() == []
    sim.put("FAULT:REC_DRIFT", 37)
    sim.put("FAULT:STOP:PICKUP", 0)
    ioc.wait("ALARM:RECEIVER", "Major")
    room.sim("CAV05").put("FAULT:REC_DRIFT", 6)
    room.console.wait("CAV05/Receiver chain", severity="MAJOR")
    assert room.news() == ["MAJOR Alarm: CAV05: receiver chain fault"]

    room.shards[1].stop()
    room.console.wait(IOC, severity="UNDEFINED")
    room.restart_ioc()
    assert (room.news(), room.alarms("CAV03")) == ([IOC_IS_DOWN], {})

    # It returns by itself.
    ioc.put("SERVICE:HOURS", 2 / 3600)
    room.console.wait("CAV03/Receiver chain", severity="MAJOR")
    assert room.news() == ["MAJOR Alarm: CAV03: receiver chain fault"]
    assert room.alarms("CAV03") == {"CAV03/Receiver chain": "MAJOR"}
