"""Structures of many shapes as inputs, from a server in this process."""

import itertools
import socket
import time

import numpy as np
import pytest
from p4p.nt import NTEnum, NTScalar

from llrfdiag.config.inputs import Source as Name
from llrfdiag.ioc.inputs.events import Matching, PulseLoss, ReceivedPulse
from llrfdiag.ioc.inputs.network import Network
from llrfdiag.ioc.inputs.receiver import InputReceiver
from tests.pva.support import HEAD, Posted, source, stamp, structure
from tests.support import free_port, wait_for

ARRAY = NTScalar.buildType("ad", display=True).aspy()


@pytest.fixture
def port(monkeypatch):
    port = free_port()
    monkeypatch.setenv("EPICS_PVA_ADDR_LIST", f"127.0.0.1:{port}")
    monkeypatch.setenv("EPICS_PVA_BROADCAST_PORT", str(free_port()))
    return port


@pytest.fixture
def receiver(port):
    with InputReceiver() as receiver:
        yield receiver


class Listener:
    def __init__(self, receiver, *names, mask=None):
        self.feed, self.events = receiver.add(names, Matching(mask=mask), None), []
        self._stamps = itertools.count(time.time_ns(), 10**7)

    def stamp(self):
        return stamp(next(self._stamps))

    def until(self, condition):
        wait_for(lambda: self.events.extend(self.feed.poll()) or condition(), what=self.events)

    def connect(self):
        self.until(lambda: all(link.connected for link in self.feed.links))

    def pulses(self, count):
        """The first sample of each array, once there are so many pulses."""
        self.until(lambda: sum(isinstance(each, ReceivedPulse) for each in self.events) >= count)
        return [
            [a[0] for a in each.arrays] for each in self.events if isinstance(each, ReceivedPulse)
        ]

    def says(self, words):
        self.until(
            lambda: any(isinstance(it, PulseLoss) and words in it.reason for it in self.events)
        )


def test_a_field_that_holds_the_reference_may_be_left_out_or_not_exist(port, receiver):
    fields = structure(("a", "ad"), ("ref", "ad"))
    pulse = Posted([("value", fields), *HEAD], value={"a": [9], "ref": [9]})
    with source({"P": pulse}, port):
        heard = Listener(
            receiver, "pva://P/value/a", Name("pva://P/value/ref", auxiliary="reference")
        )
        typo = Listener(
            receiver, "pva://P/value/a", Name("pva://P/value/rev", auxiliary="reference")
        )
        heard.connect()
        for value in ({"a": [1], "ref": [-1]}, {"a": [2]}, {"a": [3], "ref": [-3]}):
            pulse.post(value=value, timeStamp=heard.stamp())
        heard.until(lambda: len(heard.events) == 3)
        assert [np.concatenate(it.arrays).tolist() for it in heard.events] == [
            [1, -1],
            [2],
            [3, -3],
        ]
        typo.until(lambda: pulse.post(value={"a": [4]}, timeStamp=stamp()) or typo.feed.incomplete)
        assert "pva://P/value/rev does not exist" in typo.feed.incomplete["reference"]
        assert (
            any(isinstance(it, ReceivedPulse) for it in typo.events) and not typo.feed.disconnected
        )


def test_a_structure_is_one_subscription_and_only_what_it_marks_is_new(port, receiver, monkeypatch):
    from p4p.client.raw import Context

    subscribed, monitor = [], Context.monitor
    monkeypatch.setattr(Context, "monitor", lambda *it: subscribed.append(it[1]) or monitor(*it))
    fields = structure(("a", "ab"), ("b", "af"), ("table", "ad"))
    pulse = Posted([("value", fields), *HEAD], value={"a": [9], "b": [9], "table": [7]})
    with source({"P": pulse}, port):
        table = Name("pva://P/value/table", static=True)
        heard = Listener(receiver, "pva://P/value/a", "pva://P/value.b", table)
        assert subscribed == ["P"]
        heard.connect()
        pulse.post(value={"a": [-1], "b": [1]}, timeStamp=heard.stamp())
        pulse.post(value={"a": [-2]}, timeStamp=heard.stamp())
        pulse.post(value={"a": [-3], "b": [3]}, timeStamp=heard.stamp(), alarm={"severity": 3})
        fresh = {"a": [-4], "b": [4], "table": [8]}
        pulse.post(value=fresh, timeStamp=heard.stamp(), alarm={"severity": 0})
        assert heard.pulses(2) == [[-1, 1, 7], [-4, 4, 8]]
        heard.says("no waveform came from pva://P/value.b")
        heard.says("has the severity INVALID")


def test_records_in_a_group_are_matched_by_their_own_timestamps(port, receiver):
    group = Posted([("a", ARRAY), ("b", ARRAY)], a={"display": {"units": "kW"}})
    with source({"G": group}, port):
        heard = Listener(receiver, "pva://G/a", "pva://G/b/value")
        heard.connect()
        stamps = {n: heard.stamp() for n in (1, 2)}
        for field, n in (("a", 1), ("a", 2), ("b", 1), ("b", 2)):
            group.post(**{field: {"value": [n], "timeStamp": stamps[n]}})
        assert heard.pulses(2) == [[1, 1], [2, 2]]
        assert Network().units(["pva://G/a", "pva://G/b/value", "pva://G/c"]) == ["kW", "", ""]


@pytest.mark.parametrize("moved", [True, False])
def test_a_pulse_id_is_found_in_the_nanoseconds_or_where_base_moves_it(port, receiver, moved):
    """With info(Q:time:tag, "nsec:lsb:20"), base clears those bits and sends them as userTag."""
    pvs = {name: Posted(ARRAY[2], value=[0]) for name in "AB"}
    with source(pvs, port):
        heard = Listener(receiver, "pva://A", "pva://B", mask=0x1FFFF)
        heard.connect()
        for n, senders in enumerate(("AB", "A", "AB", "AB"), 1):
            for name in senders:
                # Each has a clock of its own.
                when = heard.stamp()
                when["nanoseconds"] = (when["nanoseconds"] >> 20 << 20) + (0 if moved else n)
                when["userTag"] = n if moved else ord(name)
                pvs[name].post(value=[n], timeStamp=when)
        assert heard.pulses(3) == [[1, 1], [3, 3], [4, 4]]


def test_a_pulse_in_pieces_under_one_timestamp_is_refused_but_not_for_one_repeat(port, receiver):
    pulse = Posted([("a", "ad"), ("b", "ad"), *HEAD], a=[0], b=[0])
    with source({"P": pulse}, port):
        heard = Listener(receiver, "pva://P/a", "pva://P/b")
        heard.connect()
        stamps = [heard.stamp() for _ in range(7)]
        for n in (1, 1, 2, 3):
            pulse.post(a=[n], b=[n], timeStamp=stamps[n])
            heard.pulses(n)
        for n in (4, 5):
            for field in "ab":
                pulse.post(**{field: [n]}, timeStamp=stamps[n])
        heard.says("several updates under one timeStamp")
        # As an overflowing queue merges them.
        pulse.post(a=[6], b=[5], timeStamp=stamps[6])
        heard.events.clear()
        heard.says("several updates under one timeStamp")
        assert [6, 5] not in heard.pulses(0)


def test_only_a_whole_pulse_may_come_without_a_timestamp(port, receiver):
    bare, other = Posted([("a", "ad"), ("b", "ad")], a=[0]), Posted(ARRAY[2], value=[0])
    with source({"BARE": bare, "OTHER": other}, port):
        whole = Listener(receiver, "pva://BARE/a", "pva://BARE/b")
        whole.connect()
        bare.post(a=[1], b=[2])
        assert whole.pulses(1) == [[1, 2]]
        Listener(receiver, "pva://BARE/a", "pva://OTHER").says("has no timeStamp to match it")


@pytest.mark.parametrize(
    ("field", "words"),
    [
        ("value/c", "value has no field c. Name one that it has: a, text, flags"),
        ("value/a/more", "value/a is not a structure"),
        ("value", "is a structure, not numbers. Name one of its fields after /value/: a, text"),
        ("value/text", "holds text, not numbers"),
        ("value/flags", "holds booleans, not numbers"),
    ],
)
def test_a_field_that_is_of_no_use_is_explained(port, receiver, field, words):
    fields = structure(("a", "ad"), ("text", "as"), ("flags", "a?"))
    pulse = Posted([("value", fields), *HEAD], value={"text": ["x"], "flags": [True]}, alarm={})
    pulse.post(timeStamp=stamp())
    with source({"P": pulse}, port):
        heard = Listener(receiver, f"pva://P/{field}")
        heard.says(words)
        assert not heard.feed.disconnected


def test_a_request_that_the_source_refuses_is_explained(port, receiver):
    with source({"P": Posted([("a", "ad")], a=[1])}, port):
        Listener(receiver, "pva://P/b").says("pva://P/b is refused by its source")


def test_a_source_may_get_its_address_late_and_change_its_structure(port, receiver, monkeypatch):
    address = []
    monkeypatch.setenv("EPICS_PVA_ADDR_LIST", f"source.invalid:{port}")
    monkeypatch.setattr(socket, "gethostbyname", lambda _: "".join(address) or socket.inet_aton(""))
    heard = Listener(receiver, "pva://P/a")
    for field in "ba":
        pulse = Posted([(field, "ad"), *HEAD], timeStamp=heard.stamp())
        with source({"P": pulse}, port):
            address[:] = ["127.0.0.1"]
            heard.connect()
            if field == "a":
                pulse.post(a=[5], timeStamp=heard.stamp())
                assert heard.pulses(1) == [[5]]
            else:
                heard.says("the PV has no field a")
        heard.until(lambda: heard.feed.disconnected)


def test_timing_pvs(port, receiver):
    number = Posted([("value", "H"), *HEAD], value=950)
    pvs = {
        "N": number,
        "S": Posted([("timing", structure(("period", "s")))], timing={"period": "0.4"}),
        "E": Posted(NTEnum.buildType().aspy()[2], value={"index": 1, "choices": ["1", "2"]}),
    }
    with source(pvs, port):
        scalars = receiver.add_scalars(["pva://N", "pva://S/timing/period", "pva://E", "pva://N/x"])

        def reads(name, expected):
            def arrived():
                scalars.poll(time.monotonic())
                return str(scalars.readings[name]).startswith(expected)

            wait_for(arrived, what=lambda: scalars.readings)

        reads("pva://N", "950.0")
        reads("pva://S/timing/period", "0.4")
        reads("pva://E", "is an enum")
        reads("pva://N/x", "does not exist")
        number.post(alarm={"severity": 3})
        reads("pva://N", "is INVALID")
        number.post(value=np.uint16(900), alarm={"severity": 0})
        reads("pva://N", "900.0")
    reads("pva://N", "is not connected")
