"""Bursts and other patterns of pulses, and changes of rate, with no clock."""

import itertools
import random

import pytest

from llrfdiag.ioc.inputs.timeline import Timeline


def burst(pulses, apart_s, cycle_s):
    return [apart_s] * (pulses - 1) + [cycle_s - (pulses - 1) * apart_s]


PATTERNS = {
    "ten a second": burst(10, 1 / 30, 1),
    "ten in 5 s": burst(10, 0.01, 5),
    "pairs": burst(2, 1 / 120, 0.1),
    "five of six": burst(5, 1 / 60, 0.1),
    "3 s on, 3 s off": burst(90, 1 / 30, 6),
    "three and five": burst(3, 0.02, 0.5) + burst(5, 0.02, 0.54),
    "bursts of bursts": burst(4, 0.01, 0.2) * 4 + burst(4, 0.01, 3),
}


def play(times_s, repetition_hz=None):
    """The time of each pulse counted as missed, and of each wait that would be called Stale."""
    missed, stale, last_s = [], [], times_s[0]
    timeline = Timeline(repetition_hz, 0, lambda loss: missed.extend([last_s] * loss.missed))
    rhythm = timeline.rhythm
    for time_s in times_s:
        if time_s - last_s > max(1.5, 2.5 * rhythm.expected_s, 1.25 * rhythm.longest_gap_s):
            stale.append(last_s)
        timeline.idle(time_s)
        timeline.accept(10**18 + round(time_s * 1e9), last_s := time_s)
    timeline.idle(last_s + 1000)
    return missed, stale


def times(intervals):
    return list(itertools.accumulate(intervals, initial=0.0))


@pytest.mark.parametrize("repetition_hz", [None, 1, 10, 30])
def test_ten_pulses_in_a_burst_each_second_miss_none(repetition_hz):
    assert play(times(PATTERNS["ten a second"] * 30)[4:], repetition_hz) == ([], [])


@pytest.mark.parametrize("configured", ["nothing", "fastest", "mean"])
@pytest.mark.parametrize("name", PATTERNS)
def test_once_a_pattern_is_seen_only_real_losses_count(name, configured):
    cycle, dice = PATTERNS[name], random.Random(0)
    rate_hz = {"fastest": 1 / min(cycle), "mean": len(cycle) / sum(cycle)}.get(configured)
    due = [it + dice.uniform(-0.05, 0.05) * min(cycle) for it in times(cycle * 40)]
    seen_s = 9 * sum(cycle)
    missed, stale = play(due, rate_hz)
    assert max(missed + stale, default=0) < seen_s and len(stale) <= 2
    came = [it for it in due if not 2 * seen_s < it < 4 * seen_s or dice.random() > 0.08]
    assert len(play(came, rate_hz)[0]) - len(missed) == len(due) - len(came) > 0


def test_a_whole_burst_is_missed_but_a_pause_or_a_late_timestamp_is_not():
    due = times(PATTERNS["ten in 5 s"] * 50)
    due[103] += 0.007
    missed, stale = play(due[:150] + due[160:200] + due[403:])
    # Twice until the gap between bursts has recurred, and once for each of the two silences.
    assert len(missed) == 10 and len(stale) == 4


@pytest.mark.parametrize(("after", "often"), [([2.0], 1), ([20.0], 2), (PATTERNS["ten in 5 s"], 2)])
@pytest.mark.parametrize("repetition_hz", [None, 4])
def test_a_slowdown_is_stale_once_or_until_its_long_gap_has_recurred(after, often, repetition_hz):
    missed, stale = play(times([0.25] * 40 + after * 20), repetition_hz)
    assert (missed, len(stale)) == ([], often)


@pytest.mark.parametrize("after", [[1 / 30], [2.0], burst(5, 1 / 30, 1), burst(10, 1 / 30, 2)])
def test_leaving_a_pattern_misses_none(after):
    due = times(PATTERNS["ten a second"] * 10 + after * 60)
    assert play(due)[0] == []
    del due[-25]
    assert len(play(due)[0]) == 1


@pytest.mark.parametrize(("outage_s", "pulses"), [(8, 30), (20, 10), (20, 0), (2.5, 1)])
def test_an_outage_does_not_hide_the_next(outage_s, pulses):
    assert len(play(times([*[0.1] * 30, outage_s, *[0.1] * pulses, 1.6]))[1]) == 2


@pytest.mark.parametrize("share", [0.02, 0.2])
def test_random_losses_are_no_pattern(share):
    dice = random.Random(0)
    came = [n / 120 for n in range(10_000) if n in (0, 9999) or dice.random() > share]
    assert len(play(came, 120)[0]) == 10_000 - len(came)
