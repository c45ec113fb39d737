"""The alarms that the keys `linac` and `beam_phase_deg` bring. The tests run in their order."""

import pytest

from tests.alarm_server.room import CAVITIES, Room
from tests.alarm_server.servers import START_S
from tests.opi.sites import AWKWARD_PREFIX, BEAM_LIMITS

pytestmark = [pytest.mark.alarm_server, pytest.mark.timeout(900)]

EAST = list(CAVITIES)[:5]
COMMON = "Whole linac/Common cause"
PROCESS = f"Diagnostics IOC/{AWKWARD_PREFIX}LINAC:IOC:HEARTBEAT"


@pytest.fixture(scope="module")
def room(homes, tmp_path_factory):
    linac = {"groups": {"east": {"shares": "rack", "cavities": EAST}}}
    with Room(tmp_path_factory.mktemp("room"), (), {"limits": BEAM_LIMITS}, linac=linac) as room:
        room.start_simulator()
        room.start_linac()
        room.start_shard(1)
        room.start_shard(2)
        room.open_console(*homes)
        room.start_server()
        yield room


def test_a_drift_of_the_beam_sounds_and_beam_that_stops_does_not(room):
    room.sim("CAV01").put("BEAM:SHARE", 0)
    room.sim("CAV07").put("FAULT:REF_TAP", 7)
    room.console.wait("CAV07/Beam phase", START_S, severity="MAJOR")
    assert room.news() == ["MAJOR Alarm: CAV07: beam phase fault"]
    assert room.alarms() == {"CAV07/Beam phase": "MAJOR"}


def test_a_shared_move_below_the_limits_is_one_alarm(room):
    for name in EAST:
        room.sim(name).put("FAULT:REC_DRIFT", 0.7)
    room.console.wait(COMMON, START_S, severity="MINOR")
    assert room.news() == ["MINOR Alarm: several RF stations have moved together"]
    assert room.alarms(*EAST) == {}


def test_the_linac_s_process_is_one_alarm_and_keeps_what_was_acknowledged(room):
    room.acknowledge(COMMON, "MINOR_ACK")
    room.linac.kill()
    room.console.wait(PROCESS, severity="UNDEFINED")
    assert room.news() == ["UNDEFINED Alarm: RF diagnostics IOC of the linac is down"]
    assert room.alarms("Whole linac") == {COMMON: "MINOR_ACK"}
