"""Records of each kind over PV Access: reading, writing, and what they cost unwatched."""

import asyncio
import contextlib
import queue
import threading
from dataclasses import replace

import numpy as np
import pytest
from p4p import Type, Value
from p4p.client.thread import RemoteError

from llrfdiag.config import config_from_dict
from llrfdiag.errors import UserError
from llrfdiag.estimator.supervision.limit_edits import with_write
from llrfdiag.estimator.supervision.limits import Band
from llrfdiag.ioc.records import Analog, Button, Limits, StringTable, Text, Waveform
from llrfdiag.ioc.transports.pva.mirror import host_of
from llrfdiag.ioc.transports.pva.server import PvaServer
from llrfdiag.ioc.transports.serving import serving
from tests.pva.support import TIMEOUT_S, client, server_settings, time_of
from tests.station.rig import PAPER
from tests.support import free_port, wait_for

CONFIG = config_from_dict({"protocols": ["pva"], "cavities": {"A": PAPER}})


@pytest.fixture
def serve(monkeypatch):
    """Gives a client, with `.call(function)` to run on the server's thread."""
    loop, port = asyncio.new_event_loop(), free_port()
    for name, value in server_settings(port).items():
        monkeypatch.setenv(name, value)
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()

    def run(coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, loop).result(TIMEOUT_S)

    async def call(function, *arguments):
        return function(*arguments)

    def start(*records, ca_port=None, **keys):
        server = serving(records, replace(CONFIG, **keys), ca_port)
        run(server.__aenter__())
        stack.callback(lambda: run(server.__aexit__(None, None, None)))
        pvs = stack.enter_context(client(port))
        pvs.call, pvs.port = lambda *given: run(call(*given)), port
        return pvs

    with contextlib.ExitStack() as stack:
        yield start
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()


def get(pvs, name):
    return pvs.get(name, timeout=TIMEOUT_S)


def put(pvs, name, value, **options):
    return pvs.put(name, value, timeout=TIMEOUT_S, **options)


def watch(pvs, name):
    """A function that gives the next update."""
    updates = queue.SimpleQueue()
    subscription = pvs.monitor(name, updates.put, "record[queueSize=16]")
    return lambda _keep=subscription: updates.get(timeout=TIMEOUT_S)


def limited():
    record = Analog("X", "A value", value=0.0, limits=Limits(-2, -1, 1, 2))

    def edit(field, limit):
        record.set_limits(Limits(*with_write(Band(*record.limits), field.lower(), limit, {})))

    record.on_limit = edit
    return record


def test_a_limit_is_edited_through_its_field_and_shows_in_both(serve):
    record = limited()
    pvs = serve(record)
    value, high = watch(pvs, "X"), watch(pvs, "X.HIGH")
    assert (value()["valueAlarm.highWarningLimit"], high().value) == (1, 1)
    put(pvs, "X.HIGH", 1.5)
    assert (value()["valueAlarm.highWarningLimit"], high().value) == (1.5, 1.5)
    assert record.writer.endswith("at 127.0.0.1")
    for name, written, words in (
        ("X.HIGH", 3, r"X\.HIGH: the limits must keep the order"),
        ("X.HIGH", np.nan, "not a finite number"),
        ("X.HIGH", {"display.units": "m"}, "does not set value"),
        ("X", 1, "read-only"),
        ("X.DESC", "new", "read-only"),
    ):
        with pytest.raises(RemoteError, match=words):
            put(pvs, name, written)
    assert record.limits == (-2, -1, 1.5, 2)


@pytest.mark.parametrize(
    ("rule", "allowed"), [(False, False), (("127.0.0.2",), False), (("127.0.0.1",), True)]
)
def test_allow_writes_holds(serve, rule, allowed):
    record = limited()
    pvs = serve(record, allow_writes=rule)
    with contextlib.nullcontext() if allowed else pytest.raises(RemoteError, match="allow_writes"):
        put(pvs, "X.HIGH", 1.5)
    assert record.limits.high == (1.5 if allowed else 1)


def test_a_client_of_a_server_on_every_interface_is_known_by_its_ipv4_address():
    peers = ("127.0.0.2:4000", "[::ffff:127.0.0.2]:4000", "[::1]:4000")
    assert list(map(host_of, peers)) == ["127.0.0.2", "127.0.0.2", "127.0.0.1"]


@pytest.mark.parametrize("outcome", ["", "no pulses came"])
def test_a_put_that_blocks_ends_with_its_action(serve, outcome):
    button, actions, answers = Button("GO", "", ("Idle", "Go")), [], queue.SimpleQueue()

    def act():
        actions.append(asyncio.get_running_loop().create_future())
        return actions[-1]

    button.action = act
    pvs = serve(button)
    put(pvs, "GO", {"value.index": 1}, wait=False)
    threading.Thread(
        target=lambda: answers.put(put(pvs, "GO", {"value.index": 1}, wait=True, throw=False))
    ).start()
    wait_for(lambda: len(actions) == 2)
    # The server answers in order, so an answer to the put would have come by now.
    assert get(pvs, "GO")["value.index"] == 1
    assert answers.empty()
    pvs.call(actions[1].set_result, outcome)
    answer = answers.get(timeout=TIMEOUT_S)
    assert str(answer) == f"GO: {outcome}" if outcome else answer is None


def test_a_record_is_mirrored_and_refreshed_only_for_a_client(serve):
    refreshes = []

    def refresh():
        refreshes.append(None)
        wave.post(np.arange(len(refreshes) + 1.0))

    wave = Waveform("W", "", length=8, refresh=refresh)
    pvs = serve(wave)
    assert not (refreshes or wave.monitors)
    for length in (2, 3):
        with client(pvs.port) as visitor:
            assert len(get(visitor, "W").value) == length
            assert wave.watched
        wait_for(lambda: not wave.monitors)


def test_a_deadband_holds_for_monitors_and_a_new_client_gets_the_latest(serve):
    record = Analog("X", "", value=0.0, mdel=1.0)
    pvs = serve(record)
    update = watch(pvs, "X")
    assert update().value == 0
    pvs.call(record.post, 0.5)
    with client(pvs.port) as newcomer:
        value = get(newcomer, "X")
    assert (value.value, time_of(value)) == (0.5, record.time_ns)
    pvs.call(record.post, 2.0, 1, 4)
    value = update()
    assert value.value == 2
    assert value.alarm.todict() == {"severity": 1, "status": 1, "message": "HIGH"}


def test_text_is_a_string_and_rows_are_a_table(serve):
    text = Text("T", "", value="Δ" * 50)
    table = StringTable("LOG", "Events", ["Time", "Capture file"])
    pvs = serve(text, table)
    assert get(pvs, "T").value == get(pvs, "T.VAL$").value == "Δ" * 50
    rows = watch(pvs, "LOG")
    assert rows().value.todict() == {"time": [], "capture_file": []}
    pvs.call(table.post, [("noon", "a\udc80.h5"), ("one", "")])
    value = rows()
    assert (value.getID(), value.labels) == ("epics:nt/NTTable:1.0", ["Time", "Capture file"])
    assert value.value.todict() == {"time": ["noon", "one"], "capture_file": ["a?.h5", ""]}


def test_pvlist_names_the_records(serve, monkeypatch):
    pvs = serve(limited(), Text("T", ""))
    ask = Value(Type([("query", ("S", None, [("op", "s")]))]), {"query.op": "channels"})
    # pvlist connects to this channel directly. p4p cannot, and has to search for it.
    monkeypatch.setattr(PvaServer, "testChannel", lambda _, name: name == "server")
    assert sorted(pvs.rpc("server", ask, timeout=TIMEOUT_S).value) == ["T", "X"]


def test_a_port_for_channel_access_is_refused_without_it(serve):
    with pytest.raises(UserError, match="EPICS_PVAS_SERVER_PORT"):
        serve(limited(), ca_port=free_port())
