"""The reference's waveforms join their pulse, and no pulse is lost to them."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from llrfdiag.config.inputs import Source
from llrfdiag.ioc.inputs.events import ReceivedPulse
from tests.inputs.test_matcher import BY_ID, BY_TIME, SEEDED, Bench

REQUIRED, OPTIONAL = [0, 1], [2, 3]


def bench_of(matching=BY_TIME):
    bench = Bench(
        matching, ["A", "B", Source("I", auxiliary="reference"), Source("Q", auxiliary="reference")]
    )
    for index in OPTIONAL:
        bench.matcher.connect(index, 0, 0.0)
    return bench


def passed(bench):
    """Each pulse's number, and whether it has both optional waveforms. Nothing else may happen."""
    assert all(isinstance(event, ReceivedPulse) for event in bench.matcher.events)
    for pulse in bench.matcher.events:
        for index, array in enumerate(pulse.arrays):
            assert list(array) in ([pulse.arrays[0][0], index], [])
    return [(it.arrays[0][0], all(map(len, it.arrays))) for it in bench.matcher.events]


@SEEDED
@given(
    matching=st.sampled_from([BY_TIME, BY_ID]),
    lag=st.integers(-20, 20),
    lost=st.sets(st.integers(0, 29)),
)
def test_they_may_come_early_or_late_and_some_never(matching, lag, lost):
    bench = bench_of(matching)
    for tick in range(-20, 50):
        if 0 <= tick < 30:
            bench.send(tick, REQUIRED)
        if 0 <= tick - lag < 30:
            bench.send(tick - lag, OPTIONAL[: 1 if tick - lag in lost else 2])
    bench.matcher.idle(100.0)
    assert passed(bench) == [(n, n not in lost) for n in range(30)]


def test_a_source_that_has_gone_costs_one_wait_and_is_taken_up_again():
    bench = bench_of()
    bench.run(range(5))
    bench.run(range(5, 60), sources=REQUIRED)
    assert (len(passed(bench)), bench.matcher.lacking) == (5, 2)
    for n in range(66, 80):
        bench.now_s = n / 120
        bench.send(n - 6, REQUIRED)
        assert passed(bench)[-1] == (n - 6, False)
    assert (
        bench.matcher.optional["reference"].complaint
        == "I sent no waveform that is stamped as the pulse"
    )
    bench.now_s += 0.001
    bench.run(range(74, 80))
    assert passed(bench) == [(n, n < 5 or n > 74) for n in range(80)]
    assert bench.matcher.optional["reference"].complaint == ""


@pytest.mark.parametrize(("first", "expected"), [(30, range(30, 400)), (999, range(240, 400))])
def test_at_a_start_they_get_a_while_to_connect(first, expected):
    bench = bench_of()
    bench.matcher.optional["reference"].restart(-0.001)
    for n in range(400):
        bench.send(n, REQUIRED + OPTIONAL * (n >= first))
    assert passed(bench) == [(n, n >= first) for n in expected]
    assert bool(bench.matcher.optional["reference"].complaint) == (first > 400)


def test_those_that_are_known_to_be_missing_cost_no_pulse_after_a_reconnection():
    bench = bench_of()
    bench.run(range(80), sources=REQUIRED)
    bench.matcher.optional["reference"].restart(bench.now_s)
    bench.run(range(80, 90), sources=REQUIRED)
    assert passed(bench) == [(n, False) for n in range(90)]


@pytest.mark.parametrize(
    ("flaw", "words"), [({"invalid": True}, "INVALID"), ({"shift_ns": 4_000_000}, "stamped")]
)
def test_useless_waveforms_are_complained_of_only_if_that_goes_on(flaw, words):
    bench = bench_of()
    for n in range(12):
        bench.send(n, REQUIRED)
        bench.send(n, OPTIONAL, **(flaw if n == 2 or n > 7 else {}))
        assert n > 7 or not bench.matcher.optional["reference"].complaint
    bench.matcher.idle(100.0)
    assert passed(bench) == [(n, n != 2 and n <= 7) for n in range(12)]
    assert words in bench.matcher.optional["reference"].complaint


@pytest.mark.parametrize("dead", ["one", "other"])
def test_a_channel_that_has_gone_costs_no_other(dead):
    names = ["one", "other"]
    bench = Bench(BY_TIME, ["A", "B", *(Source(name, auxiliary=name) for name in names)])
    alive = 3 - names.index(dead)
    bench.matcher.connect(alive, 0, 0.0)
    for n in range(10):
        bench.send(n, [*REQUIRED, alive])
    assert passed(bench) == [(n, False) for n in range(10)]
    assert all(len(pulse.arrays[alive]) for pulse in bench.matcher.events)
    assert [name for name, it in bench.matcher.optional.items() if it.complaint] == [dead]
