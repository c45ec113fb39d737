"""The simulator's interlocks and its linac, seen through Channel Access."""

import pytest

from llrfdiag.config import load_config
from tests.support import Client, forked, free_port, wait_for
from tests.support.processes import ROOT

EXAMPLE = ROOT / "examples" / "linac.yaml"
NAMES = list(load_config(EXAMPLE).cavities)
PERIOD_NS = 50_000_000


@pytest.fixture(scope="module")
def port():
    port = free_port()
    with forked("sim", "--port", port, "--linac", EXAMPLE, "--rate", 20) as process:
        yield port
        assert "Traceback" not in process.stderr


@pytest.fixture
def client(port):
    with Client(port) as client:
        yield client
        client.put("SIM:LINAC:CLEAR", 1)


def watch(client, name):
    readings = client.monitor(name)
    wait_for(lambda: readings)
    return readings


def test_a_station_trips_alone_until_it_is_cleared(client):
    ends = watch(client, "SIM:DTL2:TRUE:RF_END")
    for suffix, value in {":CAUSE": "Arc", ":TIME": 700.25, ":DELAY": 5, "": 1}.items():
        client.put(f"SIM:DTL2:FAULT:TRIP{suffix}", value)
    wait_for(lambda: ends[-1].severity)
    assert [it.value for it in ends] == pytest.approx([950, 705.25, 705.25])
    assert client.get("SIM:DTL2:TRUE:LOSS_ONSET") == pytest.approx(700.25)
    assert client.get("SIM:LINAC:TRIP") == "Permit"
    client.put("SIM:DTL2:FAULT:CLEAR", 1)
    client.wait("SIM:DTL2:TRUE:RF_END", pytest.approx(950))


def test_a_cascade_trips_stations_in_turn_under_the_trip_pvs_timestamp(client):
    ends = {name: watch(client, f"SIM:{name}:TRUE:RF_END") for name in NAMES}
    trips = watch(client, load_config(EXAMPLE).linac.trip_pv)
    client.put("SIM:CCL2:FAULT:TRIP:TIME", 500)
    client.put("SIM:CCL2:FAULT:TRIP:OFF", 2)
    client.put("SIM:LINAC:FOLLOWERS:LATE", 1)
    client.put("SIM:LINAC:CASCADE:CCL2", 1)
    wait_for(lambda: len(trips) == 3 and len(ends["DTL1"]) == 4)
    assert trips[2].time_ns - trips[1].time_ns >= 4 * PERIOD_NS
    cuts = {name: (it[1].time_ns, round(it[1].value)) for name, it in ends.items() if it[1:]}
    time_ns, late = trips[1].time_ns, cuts.pop("DTL1")
    assert cuts == {"CCL2": (time_ns, 500), "CCL3": (time_ns, 540), "CCL4": (time_ns, 570)}
    assert late[0] > time_ns
    assert late[1] == 600


def test_shifts_and_steps_reach_their_stations_until_cleared(client):
    def along(suffix, expected):
        for name, value in zip(NAMES, expected, strict=True):
            client.wait(f"SIM:{name}:TRUE:{suffix}", pytest.approx(value, abs=0.2))

    client.put("SIM:LINAC:SHIFT:mod1", 2)
    client.put("SIM:LINAC:BEAM_STEP:CCL1", 3)
    client.put("SIM:CCL4:FAULT:REF_TAP", 1)
    along("FWD_DRIFT", [2, 2, 2, 0, 0, 0, 0, 0])
    along("BEAM_PHASE_DRIFT", [0, 0, 0, 0, 3, 3, 3, 2])
    client.put("SIM:LINAC:CLEAR", 1)
    along("FWD_DRIFT", [0] * 8)
    along("BEAM_PHASE_DRIFT", [0] * 7 + [-1])
    assert client.get("SIM:LINAC:SHIFT:mod1") == 0


def test_a_receiver_follows_the_gallerys_temperature(client):
    before = client.get("SIM:LINAC:GALLERY")
    client.put("SIM:LINAC:GALLERY:DRIFT:DTL2", -0.3)
    client.put("SIM:LINAC:GALLERY:HEAT", 10)
    client.wait("SIM:LINAC:GALLERY", pytest.approx(before + 10, abs=0.3))
    client.wait("SIM:DTL2:TRUE:REC_DRIFT", pytest.approx(-3, abs=0.3))
    assert client.get("SIM:DTL3:TRUE:REC_DRIFT") == pytest.approx(0, abs=0.3)
    client.put("SIM:LINAC:CLEAR", 1)
    client.wait("SIM:DTL2:TRUE:REC_DRIFT", pytest.approx(0, abs=0.3))
