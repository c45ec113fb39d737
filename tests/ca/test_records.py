"""Records as real clients see them."""

import contextlib
import json
import logging
import math
import socket
import sys
import time

import caproto as ca
import numpy as np
import pytest

from llrfdiag.ioc.records import (
    AlarmStatus,
    Analog,
    Binary,
    Enum,
    Integer,
    Limits,
    Severity,
    String,
    Text,
    Waveform,
)
from tests.support import Client, Process, Refused, free_port, wait_for
from tests.support.source import ServerThread

VALUE, LOG, ALARM, PROPERTY = 1, 2, 4, 8
LONG_NAME = "T:" + "A_NAME_OVER_FORTY_CHARACTERS:" * 2


def make_records():
    limits = Limits(-4, -2, 2, 4)
    reading = Analog("T:AI", "A reading", units="deg", precision=2, display=(-9, 9), limits=limits)
    banded = Analog("T:BAND", "With deadbands", value=0.0, mdel=1)

    def edit(field, limit):
        if not 2 <= limit <= 50:
            raise ValueError("out of range")
        reading.set_limits(reading.limits._replace(**{field.lower(): limit}))

    reading.on_limit, banded.adel = edit, 10
    return [
        reading,
        banded,
        Analog("T:AO", "A setting", value=1.5, on_write=lambda value: 1 / value),
        Integer("T:COUNT", "A counter", value=2**31 + 5),
        Enum("T:MBBI", "A state", states=["One", "Two", "Three"], value=2),
        Binary("T:BO", "A command", states=["Idle", "Go"], value=0, on_write=lambda value: None),
        String(LONG_NAME, "A string", value="short"),
        Text("T:TEXT", "A text", value="long " * 30),
        Waveform("T:WF", "An array", length=6, dtype=np.float32, value=np.arange(3.0), units="Hz"),
        Waveform("T:BIG", "A large array", length=100_000, value=np.arange(100_000.0)),
    ]


@pytest.fixture
def server():
    with ServerThread(make_records(), free_port()) as server:
        yield server


@pytest.fixture
def client(server):
    with Client(server.port) as client:
        yield client


def post(server, client, name, *arguments):
    server.call(server.records[name].post, *arguments)
    # The reply comes after every update of the post.
    return client.read(name)


def test_a_record_starts_invalid_and_has_its_own_alarm(server, client):
    assert client.read("T:AI")[1:3] == (Severity.INVALID, AlarmStatus.UDF)
    post(server, client, "T:AI", 5.0, Severity.MAJOR, AlarmStatus.HIHI)
    assert post(server, client, "T:BAND", 1.0).severity == Severity.NO_ALARM
    assert (client.get("T:AI.SEVR"), client.get("T:AI.STAT")) == ("MAJOR", "HIHI")


def test_fields(client):
    expected = {
        "T:AI.RTYP": "ai",
        "T:AI.SCAN": "I/O Intr",
        "T:AI.DESC": "A reading",
        "T:AI.EGU": "deg",
        "T:AI.LOPR": -9,
        "T:AI.HIHI": 4,
        "T:AI.HSV": "MINOR",
        "T:BAND.ADEL": 10,
        "T:AO.RTYP": "ao",
        "T:COUNT.VAL": 5,
        "T:MBBI.TWST": "Three",
        "T:BO.ONAM": "Go",
        "T:WF.NORD": 3,
        "T:WF.NELM": 6,
        "T:WF.FTVL": "FLOAT",
        f"{LONG_NAME}.NAME": LONG_NAME[:39],
        f"{LONG_NAME}.NAME$": LONG_NAME,
    }
    assert {name: client.get(name) for name in expected} == expected
    assert not client.exists("T:AI.NOPE")


def test_a_monitor_of_a_field_follows_the_posts(server, client):
    seen = [client.monitor(name) for name in ("T:BAND.SEVR", "T:AO.OVAL", "T:WF.NORD")]
    post(server, client, "T:BAND", 0.0, Severity.MINOR, AlarmStatus.HIGH)
    post(server, client, "T:AO", 2.5)
    post(server, client, "T:WF", np.ones(5))
    assert [updates[-1].value for updates in seen] == ["MINOR", 2.5, 5]


def test_timestamps_keep_their_nanoseconds_and_strictly_advance(server, client):
    stamp = time.time_ns() + 123
    updates = client.monitor("T:AI")
    post(server, client, "T:AI", 1.0, 0, 0, stamp)
    post(server, client, "T:AI", 2.0, 0, 0, stamp - 10**9)
    server.call(server.records["T:AI"].post_alarm, Severity.INVALID, AlarmStatus.COMM, stamp)
    client.get("T:AI")
    assert [update.time_ns - stamp for update in updates[1:]] == [0, 1, 2]
    assert updates[-1][:2] == (2.0, Severity.INVALID)


def test_masks_and_deadbands(server, client):
    updates = {mask: client.monitor("T:BAND", mask) for mask in (VALUE, LOG, ALARM)}
    for arguments in [(0.5,), (2.0,), (11.0,), (11.0, 1, 4), (math.nan, 1, 4), (math.nan, 1, 4)]:
        post(server, client, "T:BAND", *arguments)
    seen = {mask: [str(update.value) for update in updates[mask][1:]] for mask in updates}
    assert seen == {VALUE: ["2.0", "11.0", "nan"], LOG: ["11.0", "nan"], ALARM: ["11.0"]}


def test_deadbands_can_be_set(server, client):
    field, updates = client.monitor("T:BAND.MDEL"), client.monitor("T:BAND", VALUE)
    logged = client.monitor("T:BAND", LOG)
    with pytest.raises(Refused):
        client.put("T:BAND.MDEL", math.nan)
    client.put("T:BAND.MDEL", 5)
    client.put("T:BAND.ADEL", -1)
    for value in (2.0, 2.0, 6.0):
        post(server, client, "T:BAND", value)
    seen = [[update.value for update in each] for each in (field, updates, logged)]
    assert seen == [[1, 5], [0, 6], [0, 2, 2, 6]]


def test_updates_do_not_wait_for_acknowledgements(server, client):
    client.get("T:AO")
    (circuit,) = server._server._circuits
    tcp = circuit._transport.get_extra_info("socket")
    assert tcp.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


def test_a_post_can_be_kept_from_the_archiver(server, client):
    screen, archiver = client.monitor("T:AO", VALUE), client.monitor("T:AO", LOG | ALARM)
    post(server, client, "T:AO", 2.0, 0, 0, None, False)
    assert (len(screen), len(archiver)) == (2, 1)
    post(server, client, "T:AO", 2.0)
    assert (len(screen), len(archiver)) == (2, 2)


def test_a_limit_is_validated_logged_and_announced(client, caplog):
    caplog.set_level(logging.INFO)
    properties, field = client.monitor("T:AI", PROPERTY), client.monitor("T:AI.HIHI")
    for nonsense in (1, math.nan, math.inf, "many", 51):
        with pytest.raises(Refused):
            client.put("T:AI.HIHI", nonsense)
    client.put("T:AI.HIHI", "7.5")
    assert client.control("T:AI").upper_alarm_limit == 7.5
    assert (len(properties), [update.value for update in field]) == (2, [4, 7.5])
    assert "T:AI.HIHI set to 7.5 by 'tester' at 127.0.0.1" in caplog.text


@pytest.mark.parametrize("name", ["T:AI", "T:AI.EGU", "T:AI.PROC", "T:BAND.HIGH", "T:AO.DESC"])
def test_readbacks_and_fields_are_read_only(client, name):
    assert not client.writable(name)
    with pytest.raises(Refused, match="NOWTACCESS"):
        client.put(name, 1)


def test_a_failing_callback_fails_only_its_write(client):
    for name, value in [("T:AO", 0), ("T:BO", 2), ("T:BO", "Stop")]:
        with pytest.raises(Refused, match="PUTFAIL"):
            client.put(name, value)
    client.put("T:BO", "Go")
    assert (client.get("T:AO"), client.get("T:BO")) == (1.5, "Go")


@pytest.mark.parametrize(
    ("rule", "allowed"),
    [(False, False), ([], False), (["127.0.0.2"], False), (["localhost"], True)],
)
def test_allow_writes(rule, allowed):
    with ServerThread(make_records(), free_port(), rule) as server, Client(server.port) as client:
        for name in ("T:AO", "T:AI.HIGH", "T:AI.MDEL", "T:COUNT.ADEL"):
            assert client.writable(name) == allowed


def test_a_short_array_has_a_tail_of_zeros_at_full_count(client):
    assert client.get("T:WF").tolist() == [0, 1, 2]
    assert client.monitor("T:WF", count=6)[0].value.tolist() == [0, 1, 2, 0, 0, 0]


def test_a_waveform_is_computed_on_demand_and_knows_its_watchers(server):
    record = server.records["T:WF"]
    record.refresh = lambda: record.post(record.value + 1)
    with Client(server.port) as client:
        assert [client.get("T:WF")[0] for _ in range(2)] == [1, 2]
        assert not record.watched
        assert client.monitor("T:WF")[0].value[0] == 3
        assert client.get("T:WF")[0] == 3
        assert record.watched
    wait_for(lambda: not record.watched)


def test_a_client_that_thaws_gets_the_latest_values(server, client):
    arrays, numbers = client.monitor("T:BIG"), client.monitor("T:AO")
    with client.frozen("T:BIG"):
        for n in range(100):
            server.call(server.records["T:BIG"].post, np.full(100_000, float(n)))
            server.call(server.records["T:AO"].post, float(n))
    wait_for(lambda: arrays[-1].value[0] == numbers[-1].value == 99)
    assert len(arrays) < 100


def test_a_waveform_that_outgrows_nelm_has_its_watchers_reconnect(server, client):
    client.monitor("T:WF")
    record = server.records["T:WF"]
    server.call(setattr, record, "length", 10)
    server.call(record.post, np.ones(10))
    client.get("T:AO")
    assert len(client.get("T:WF")) == 10


def test_a_string_is_not_served_as_a_number(client):
    with pytest.raises(Refused, match="cannot be read as a number"):
        client.request(LONG_NAME, ca.ChannelType.DOUBLE)


def test_what_channel_access_cannot_carry_is_refused_at_the_start():
    with pytest.raises(ValueError, match="units"):
        Analog("A", "", units="furlongs")
    with pytest.raises(ValueError, match="16 states"):
        Enum("A", "", states=["x" * 26])


def test_a_client_that_talks_nonsense_is_dropped_alone(server, client):
    with socket.create_connection(("127.0.0.1", server.port), timeout=30) as stranger:
        stranger.sendall(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n".ljust(30_000))
        with contextlib.suppress(ConnectionResetError):
            assert stranger.recv(100) == b""
    assert client.get("T:AO") == 1.5


def test_every_type_has_the_layout_that_caproto_expects(client):
    for dbr_type in set(range(35)) - {21, 28}:
        reply = client.request("T:AO", dbr_type - ca.ChannelType.DOUBLE)
        assert reply.data[0] == {0: b"1.500", 2: 1.5, 6: 1.5}.get(dbr_type % 7, 1), dbr_type


LIBCA = """
import epics, json
pv = epics.get_pv("T:AI", connect=True, timeout=30)
epics.caput("T:AI.HIGH", 3, wait=True)
epics.caput("T:BO", "Go", wait=True)
print(json.dumps({
    "control": pv.get_ctrlvars(timeout=30),
    "writable": pv.write_access,
    "texts": [epics.caget(name, as_string=True) for name in ("T:MBBI", "T:BO", "T:TEXT")],
    "sum": epics.caget("T:BIG").sum(),
}))
"""


def test_libca_finds_reads_and_writes(server):
    with Process([sys.executable, "-c", LIBCA], sources=[server.port]) as process:
        assert process.wait() == 0
    seen = json.loads(process.stdout)
    control = {"units": "deg", "precision": 2, "upper_warning_limit": 3, "lower_alarm_limit": -4}
    assert control.items() <= seen["control"].items()
    assert not seen["writable"]
    assert seen["texts"] == ["Three", "Go", ("long " * 30).strip()]
    assert seen["sum"] == sum(range(100_000))
