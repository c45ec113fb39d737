"""Pulse matching, with no sockets and no clock."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from llrfdiag.ioc.inputs.events import Cause, Matching, PulseLoss, ReceivedPulse
from llrfdiag.ioc.inputs.matcher import Matcher

START_NS = 1_800_000_000 * 10**9
ZERO_NS = 631_152_000 * 10**9
PERIOD_NS = 8_333_333
BY_TIME, BY_ID = Matching(2e-3), Matching(mask=0x1FFFF)
SEEDED = settings(max_examples=100, derandomize=True, deadline=None, database=None)


class Bench:
    """Sends pulse n, whose waveform from source i holds [n, i]."""

    def __init__(self, matching=BY_TIME, sources="ABC", repetition_hz=120):
        self.matcher = Matcher(sources, matching, repetition_hz)
        self.mask = matching.mask
        self.all = range(len(sources))
        self.now_s = 0.0

    def stamp(self, n, index=0):
        stamp = START_NS + round(n * PERIOD_NS)
        if not self.mask:
            return stamp + 300_000 * index
        # As at SLAC: three ticks to a pulse, rolling over short of the mask, here at pulse 10.
        # The sources' clocks are far apart, so that only the ID can match them.
        seconds, nanoseconds = divmod(stamp + 40_000_000 * index, 10**9)
        nanoseconds = min(nanoseconds, 999_800_000) & ~self.mask
        return seconds * 10**9 + nanoseconds + (131_010 + 3 * n) % 131_040

    def send(self, n, sources=None, shift_ns=0, stamp=None, shed=False, **options):
        self.now_s = max(self.now_s, n * PERIOD_NS * 1e-9)
        for index in self.all if sources is None else sources:
            stamp_ns = self.stamp(n, index) + shift_ns if stamp is None else stamp
            samples = None if shed else np.array([n, index])
            self.matcher.add(index, stamp_ns, self.now_s, samples, **options)

    def run(self, numbers, **options):
        for n in numbers:
            self.send(n, **options)

    def outcome(self):
        """The pulses delivered, the numbers missed and rejected, and the causes."""
        self.matcher.idle(self.now_s + 100)
        pulses = [event for event in self.matcher.events if isinstance(event, ReceivedPulse)]
        losses = [event for event in self.matcher.events if isinstance(event, PulseLoss)]
        for pulse in pulses:
            n = pulse.arrays[0][0]
            assert [list(array) for array in pulse.arrays] == [[n, index] for index in self.all]
        self.reasons = " | ".join(loss.reason for loss in losses)
        return (
            [pulse.arrays[0][0] for pulse in pulses],
            sum(loss.missed for loss in losses),
            sum(loss.rejected for loss in losses),
            {loss.cause for loss in losses},
        )


HOUR_NS = 3600 * 10**9
# What is done to pulse n, between whole pulses n - 1 and n + 1; then missed, rejected and why.
FLAWS = {
    "absent": (lambda b, n: None, 1, 0, "never came"),
    "missing": (lambda b, n: b.send(n, [0, 2]), 1, 0, "no waveform came from B"),
    "zero": (lambda b, n: b.send(n, stamp=ZERO_NS), 0, 1, "timestamp of zero"),
    "one zero": (lambda b, n: (b.send(n, [0, 1]), b.send(n, [2], stamp=ZERO_NS)), 0, 1, "C has a"),
    "jump": (lambda b, n: b.send(n, shift_ns=HOUR_NS), 0, 1, "jumped ahead by 3600 s"),
    "backwards": (lambda b, n: b.send(n, shift_ns=-HOUR_NS), 0, 1, "backwards by 3600 s"),
    "invalid": (lambda b, n: b.send(n, invalid=True), 0, 1, "severity INVALID"),
    "shed": (lambda b, n: (b.send(n, [0], shed=True), b.send(n, [1, 2])), 1, 0, "overloaded"),
    "stuck": (
        lambda b, n: [b.send(n, [index], stamp=b.stamp(n - 1, index)) for index in b.all],
        *(0, 1, "new data under its last timestamp"),
    ),
    "stuck and shed": (
        lambda b, n: [b.send(n, [k], stamp=b.stamp(n - 1, k), shed=True) for k in b.all],
        *(0, 1, "its last timestamp"),
    ),
    "mismatch": (
        lambda b, n: (b.send(n, [0, 1]), b.send(n, [2], shift_ns=3_000_001)),
        *(1, 0, "A and C"),
    ),
}


@pytest.mark.parametrize("matching", [BY_TIME, BY_ID])
@pytest.mark.parametrize("name", FLAWS)
def test_a_corrupt_pulse_is_counted_once_explained_and_leaves_the_next_alone(name, matching):
    flaw, missed, rejected, reason = FLAWS[name]
    bench = Bench(matching)
    bench.run(range(10))
    flaw(bench, 10)
    bench.run(range(11, 20))
    assert bench.outcome()[:3] == ([n for n in range(20) if n != 10], missed, rejected)
    assert reason in bench.reasons


@SEEDED
@given(
    st.sampled_from([BY_TIME, BY_ID]),
    st.lists(st.tuples(st.sampled_from(sorted(FLAWS)), st.integers(2, 5)), max_size=20),
    st.randoms(use_true_random=False),
)
def test_any_series_of_corrupt_pulses_is_accounted_for(matching, series, random):
    bench, good = Bench(matching), [0]
    bench.send(0)
    for name, whole in series:
        n = good[-1] + 1
        FLAWS[name][0](bench, n)
        for number in range(n + 1, n + 1 + whole):
            good.append(number)
            bench.send(number, random.sample(bench.all, 3))
    missed, rejected = (sum(FLAWS[name][k] for name, _ in series) for k in (1, 2))
    assert bench.outcome()[:3] == (good, missed, rejected)


@SEEDED
@given(st.sampled_from([BY_TIME, BY_ID]), st.permutations([0, 1, 2] * 25))
def test_sources_may_run_ahead_of_each_other(matching, order):
    bench, sent = Bench(matching), [0, 0, 0]
    for index in order:
        bench.send(sent[index], [index])
        sent[index] += 1
    assert bench.outcome() == (list(range(25)), 0, 0, set())


@SEEDED
@given(
    st.sampled_from([BY_TIME, BY_ID]),
    st.lists(st.tuples(st.integers(0, 6), st.integers(0, 2)), max_size=120),
)
def test_in_chaos_no_pulse_is_mixed_or_repeated_and_order_returns(matching, waveforms):
    bench = Bench(matching)
    for n, index in waveforms:
        bench.send(n, [index])
    bench.run(range(7, 20))
    delivered = bench.outcome()[0]
    assert len(set(delivered)) == len(delivered)
    assert delivered[-13:] == list(range(7, 20))


@SEEDED
@given(st.sampled_from(sorted(FLAWS)), st.sets(st.integers(0, 30)))
def test_overload_on_top_of_other_trouble_keeps_the_total(name, dropped):
    bench, numbers = Bench(), itertools.count()
    add = bench.matcher.add
    bench.matcher.add = lambda index, stamp, at, samples, **options: add(
        index, stamp, at, None if next(numbers) in dropped else samples, **options
    )
    bench.run(range(2))
    FLAWS[name][0](bench, 2)
    bench.send(3)
    bench.send(4, [0, 1])
    bench.send(5)
    bench.send(4, [2])
    bench.run([6, 6, 7, 8])
    delivered, missed, rejected, _ = bench.outcome()
    assert len(delivered) + missed + rejected == 10


def test_a_late_waveform_is_explained_but_not_counted_twice():
    bench = Bench()
    bench.send(0)
    bench.send(1, [0, 1])
    bench.send(2)
    bench.send(1, [2])
    bench.send(3)
    assert bench.outcome() == ([0, 2, 3], 1, 0, {Cause.INCOMPLETE, Cause.LATE})


@pytest.mark.parametrize(
    ("order", "missed", "rejected"), [([0, 2, 1, 3, 4], 0, 1), ([0, 2, 3, 1, 4], 1, 0)]
)
def test_a_reordered_pulse_is_counted_once(order, missed, rejected):
    bench = Bench()
    bench.run(order)
    assert bench.outcome()[:3] == ([0, 2, 3, 4], missed, rejected)


@pytest.mark.parametrize("sources", [[1], [0, 1, 2]])
def test_a_repeat_is_one_rejected_pulse(sources):
    bench = Bench()
    bench.run(range(3))
    bench.send(2, sources)
    bench.send(3)
    bench.send(1, sources)
    bench.send(4)
    assert bench.outcome() == (list(range(5)), 0, 2, {Cause.REPEATED})


def test_the_invalid_pulse_id_is_rejected():
    bench = Bench(BY_ID)
    bench.send(0)
    bench.send(1, stamp=START_NS + 0x1FFFF)
    bench.send(2)
    assert bench.outcome()[:3] == ([0, 2], 0, 1)
    assert "invalid pulse ID" in bench.reasons


def test_a_pulse_id_that_is_stuck_pairs_no_waveforms_of_different_pulses():
    bench = Bench(BY_ID)
    for n in range(6):
        stuck = bench.stamp(n) - 3 * n
        bench.send(n, [0, 2] if n == 2 else [1, 0, 2], stamp=stuck)
    bench.run(range(6, 9))
    delivered, missed, rejected, _ = bench.outcome()
    assert (delivered, missed + rejected) == ([0, 6, 7, 8], 5)
    assert "B has the pulse ID of its last waveform" in bench.reasons


@pytest.mark.parametrize("shift_ns", [HOUR_NS, -HOUR_NS])
def test_a_clock_that_is_set_costs_one_pulse(shift_ns):
    bench = Bench()
    bench.run(range(5))
    bench.run(range(5, 10), shift_ns=shift_ns)
    assert bench.outcome()[:3] == ([0, 1, 2, 3, 4, 6, 7, 8, 9], 0, 1)


@pytest.mark.parametrize(
    ("numbers", "missed"),
    [
        ([*range(10), *range(60, 70)], 50),
        ([*range(10), 15], 5),
        ([*range(10), 10.7, *range(11, 20)], 0),
        ([*range(10), *range(1000, 1010)], 0),
        ([*range(10), *range(12, 600, 12), *range(600, 620)], 0),
        ([*range(10), *range(12, 600, 12), *range(612, 700, 12)], 1),
        ([*range(10), *range(120, 3000, 120)], 0),
        (range(0, 9000, 360), 0),
    ],
    ids=["gap", "last", "jitter", "pause", "10 Hz and back", "gap at 10 Hz", "1 Hz", "0.3 Hz"],
)
def test_gaps_count_but_pauses_and_new_rates_do_not(numbers, missed):
    bench = Bench()
    for n in numbers:
        bench.matcher.idle(n * PERIOD_NS * 1e-9)
        bench.send(n)
    assert bench.outcome()[:3] == (list(numbers), missed, 0)


def test_what_a_source_drops_while_we_lag_is_missed():
    bench = Bench()
    bench.run(range(10))
    bench.now_s = 1000 * PERIOD_NS * 1e-9
    bench.run([*range(10, 20), *range(1000, 1010)])
    assert bench.outcome()[1:] == (980, 0, {Cause.GAP})


def test_without_a_configured_rate_it_is_learned():
    bench = Bench(repetition_hz=None)
    bench.run([*range(10), *range(13, 20)])
    assert bench.outcome()[1] == 3


def test_connecting_in_the_middle_of_a_pulse_loses_nothing():
    bench = Bench()
    for index in (0, 1):
        bench.matcher.connect(index, bench.stamp(0, index), 0.0)
    bench.send(1, [0, 1])
    bench.send(2, [0])
    bench.matcher.connect(2, bench.stamp(2, 2), bench.now_s)
    bench.send(2, [1])
    bench.run([3, 4])
    assert bench.outcome() == ([3, 4], 0, 0, set())


def test_stamps_that_never_match_count_each_pulse_once_in_bounded_memory():
    bench = Bench()
    for n in range(1000):
        bench.send(n, [0, 1])
        bench.send(n, [2], shift_ns=3_400_000)
        assert len(bench.matcher.groups.open) <= 128
    assert bench.outcome() == ([], 1000, 0, {Cause.MISMATCH})
    assert "A and C are stamped 0.004 s apart" in bench.reasons
