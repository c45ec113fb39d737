import pytest

from llrfdiag.ioc.inputs.rhythm import Rhythm
from llrfdiag.ioc.inputs.stamps import Stamper

SECOND = 10**9
START = 1_800_000_000 * SECOND


def offsets_s(source_offsets_s):
    """How far from its arrival each pulse of a 1 Hz source ends up."""
    stamper = Stamper(START)
    arrivals = [START + (n + 1) * SECOND for n in range(len(source_offsets_s))]
    pairs = zip(arrivals, source_offsets_s, strict=True)
    return [(stamper.stamp(at + off * SECOND, at) - at) // SECOND for at, off in pairs]


@pytest.mark.parametrize("jump_s", [590, -590, 30, -30, 10**6])
def test_stamps_come_back_after_a_jump(jump_s):
    assert offsets_s([1, *[jump_s] * 4, 1, 1]) == [1, 0, 0, 0, 0, 1, 1]


@pytest.mark.parametrize(("offset_s", "kept_s"), [(3, 3), (-3, -3), (300, 0), (-300, 0)])
def test_a_clock_that_is_steadily_off_is_followed_only_if_it_is_near(offset_s, kept_s):
    assert offsets_s([offset_s] * 20) == [kept_s] * 20


def test_pulses_that_were_held_up_keep_their_stamps():
    stamper = Stamper(START)
    stamps = [START + n * SECOND for n in range(30)]
    assert [stamper.stamp(stamp, START + 30 * SECOND) for stamp in stamps] == stamps


def test_one_interval_is_enough_to_expect_a_slow_source():
    rhythm = Rhythm(None)
    rhythm.advance(4.0, pause=True)
    assert rhythm.expected_s == 4
    rhythm.advance(0.1, pause=False)
    assert rhythm.expected_s == 0.1
