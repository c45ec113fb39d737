"""What the screens lead with: a fault's name, its age, its level and the advice."""

import pytest

from llrfdiag.ioc.bus import LinacAdvice
from llrfdiag.ioc.publish.summary import age_in_words
from llrfdiag.ioc.pvs.status import INSPECT_INPUT
from tests.station.rig import IDENTITY
from tests.supervision.driver import HEALTHY, OFF, arc, pulse

RECEIVER = pulse(receiver_drift_deg=5)
SHARED = "Five stations of the group east moved with it."


@pytest.fixture
def bench(make):
    bench = make(keys={"captures": {"enabled": False}}, **IDENTITY)
    bench.give([HEALTHY] * 20)
    return bench


def summary(bench):
    return tuple(map(bench.get, ("SUMMARY", "FAULT:LEVEL", "FAULT:SUDDEN")))


def tell(bench, text):
    bench.station.bus.publish([LinacAdvice(text)])


def test_a_lost_input_leaves_the_fault_standing_and_both_grow_old(bench):
    assert (*summary(bench), bench.get("SUMMARY:AGE")) == ("", "OK", "None", "")
    bench.give([RECEIVER] * 20)
    assert INSPECT_INPUT not in bench.get("FAULT:TEXT")
    bench.wait(135)
    assert bench.station.resting and bench.get("FAULT") == "No data"
    assert summary(bench) == ("Receiver chain", "Major", "None")
    assert bench.records["FAULT:LEVEL"].severity == 2
    assert "Last seen: Receiver chain +5" in bench.get("SUMMARY:TEXT")
    assert bench.get("FAULT:TEXT").endswith(INSPECT_INPUT)
    bench.feed.disconnected = ["SIM:CAV01:PACKED"]
    bench.wait(75)
    assert (bench.get("SUMMARY:AGE"), bench.get("STATE:AGE")) == ("3 min", "1 min")
    assert "Stale" not in bench.get("EVENTS")


def test_an_arc_stays_in_the_words_until_the_reset(bench):
    bench.give([arc(), *[OFF] * 20])
    assert summary(bench) == ("Arc", "Major", "Arc")
    assert (bench.get("FAULT"), bench.get("FAULT:FIRST:NAME")) == ("Loaded Q", "Arc")
    bench.give([HEALTHY] * 20)
    assert summary(bench) == ("Arc", "OK", "Arc") and "arc detectors" in bench.get("SUMMARY:TEXT")
    bench.give([RECEIVER] * 20)
    assert summary(bench) == ("Receiver chain after arc", "Major", "Arc")
    bench.put("FAULT:RESET")
    assert summary(bench) == ("Receiver chain", "Major", "None")
    bench.give([arc()._replace(receiver_drift_deg=5, loss_kind="quench"), *[RECEIVER] * 20])
    assert summary(bench) == ("Receiver chain, then quench", "Major", "Quench")


def test_an_arc_between_two_other_faults_is_still_counted(bench):
    bench.give([*[RECEIVER] * 20, *[HEALTHY] * 20, arc(), *[HEALTHY] * 20])
    bench.give([forward := pulse(forward_drift_deg=5)] * 20)
    assert summary(bench) == ("Forward chain after arc", "Major", "Arc")
    bench.put("FAULT:RESET")
    bench.give([forward] * 20)
    assert summary(bench) == ("Forward chain", "Major", "None")


def test_many_parts_fit_a_string_and_leave_room_for_the_linac(bench):
    sizes = ("forward", "receiver", "forward_monitor", "reflected_monitor")
    every = pulse(detuning_hz=3e3, **{f"{part}_drift_deg": 5 for part in sizes})
    bench.give([every] * 20)
    assert bench.get("SUMMARY") == "Forward chain, Receiver chain +3"
    tell(bench, sentences := " ".join([SHARED] * 12))
    served = bytes(bench.records["FAULT:TEXT"].served()[:-1]).decode()
    assert served.startswith("Cavity detuning +3") and served.endswith(sentences)


def test_the_linac_adds_to_the_advice_and_changes_no_alarm(bench):
    before = len(bench.posts)
    tell(bench, SHARED)
    assert bench.get("FAULT:TEXT") == f"No fault. {SHARED}"
    assert {post[1] for post in bench.posts[before:]} == {"FAULT:TEXT", "SUMMARY:TEXT"}
    bench.give([RECEIVER] * 20)
    assert bench.get("FAULT:TEXT").endswith(f"The alarm will stay. {SHARED}")
    bench.give([HEALTHY] * 20)
    assert bench.get("SUMMARY:TEXT").endswith(f"The alarm will stay. {SHARED}")
    tell(bench, "")
    assert bench.get("FAULT:TEXT") == "No fault"


@pytest.mark.parametrize(
    ("age_s", "words"),
    [(-3, "<1 min"), (59, "<1 min"), (5999, "99 min"), (7199, "1 h"), (48 * 3600, "2 d")],
)
def test_ages(age_s, words):
    assert age_in_words(age_s) == words
