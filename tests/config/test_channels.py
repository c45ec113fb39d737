"""Every form of input gives the same pulse."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from llrfdiag.config import Inputs
from llrfdiag.config.defaults import overlay
from llrfdiag.formats.decoding import DecodeError, Decoder, pack

ROWS = ["pickup", "forward", "reflected", "drive"]
PULSE = np.random.default_rng(0).integers(-30000, 30000, (4, 6, 2)) @ [1, 1j]
MIXED = Inputs(
    pickup={"i": "I", "q": "Q"},
    forward={"amplitude": "A", "phase_deg": "P"},
    reflected={"interleaved": "IQ"},
)


def mixed_arrays(dtype=np.int16):
    pickup, forward, reflected, _ = PULSE
    polar = [np.abs(forward), np.angle(forward, deg=True)]
    interleaved = reflected.view(float).astype(dtype)
    return [pickup.real.astype(dtype), pickup.imag.astype(dtype), *polar, interleaved]


def adjusted(row, **keys):
    decode = Decoder(Inputs(packed="ALL", channels=ROWS[:3], forward=keys))
    pulse = decode([pack(np.array([row] * 3, complex))]).samples
    assert_array_equal(pulse[[0, 2]], [row, row])
    return pulse[1]


@pytest.mark.parametrize("dtype", ["i2", ">i4", "f4", "f8"])
def test_separate_arrays(dtype):
    pulse = Decoder(MIXED)(mixed_arrays(dtype)).samples
    assert pulse.dtype == np.complex128
    assert pulse.flags.c_contiguous
    assert_allclose(pulse, PULSE[:3], rtol=1e-12)


def test_packed_is_all_i_then_all_q_in_the_listed_order_and_of_any_length():
    decode = Decoder(Inputs(packed="ALL", channels=["reflected", "pickup", "forward"]))
    assert_array_equal(decode([np.arange(6)]).samples, [[2 + 3j], [4 + 5j], [1j]])
    assert_array_equal(decode([np.arange(12)]).samples[2], [2j, 1 + 3j])
    assert_array_equal(Decoder(Inputs(packed="ALL", channels=ROWS))([pack(PULSE)]).samples, PULSE)


def polar(magnitude, sizes, phase, angles):
    forward = {magnitude: "A", phase: "P"}
    decode = Decoder(Inputs(pickup={"complex": "Y"}, forward=forward, reflected={"complex": "R"}))
    other = np.ones(len(sizes), complex)
    # Arrays from the network cannot be written to.
    sizes.flags.writeable = angles.flags.writeable = False
    return decode([other, sizes, angles, other]).samples[1]


@pytest.mark.parametrize(("phase", "turn"), [("phase_deg", 360), ("phase_rad", 2 * np.pi)])
@pytest.mark.parametrize(
    ("magnitude", "sizes"),
    [
        ("amplitude", np.array([10, 0.1, 0, 0])),
        ("power", np.array([100, 0.01, 0, -0.02], np.float32)),
        ("power_dbm", np.array([50, 10, -np.inf, -np.inf])),
    ],
)
def test_each_magnitude_goes_with_each_phase(magnitude, sizes, phase, turn):
    angles = turn * np.array([0.25, -0.5, np.nan, np.nan])
    assert_allclose(polar(magnitude, sizes, phase, angles), [10j, -0.1, 0, 0], atol=1e-8)


def test_powers_in_small_integers_keep_their_precision():
    zero = np.zeros(2, np.int8)
    assert_allclose(polar("power_dbm", np.uint8([10, 70]), "phase_rad", zero), [0.1, 100])
    assert_allclose(polar("power", np.int8([2, 127]), "phase_rad", zero), np.sqrt([2, 127]))


def test_a_pulse_of_negative_power_is_refused_but_negative_noise_is_not():
    noise = np.random.default_rng(1).normal(size=500)
    assert polar("power", noise - 1, "phase_deg", noise).any()
    dbm = np.r_[np.full(300, -5.0), np.linspace(-5, -40, 200)] + 0.01 * noise
    with pytest.raises(DecodeError, match=r"A goes down to -40.*power_dbm"):
        polar("power", dbm, "phase_deg", noise)


@pytest.mark.parametrize(
    ("own", "expected"),
    [
        ({"power": "W"}, {"power": "W", "phase_deg": "P"}),
        ({"phase_rad": "R"}, {"amplitude": "A", "phase_rad": "R"}),
        ({"power_dbm": "D", "phase_rad": "R"}, {"power_dbm": "D", "phase_rad": "R"}),
        ({"i": "I", "q": "Q"}, {"i": "I", "q": "Q"}),
    ],
)
def test_a_cavity_replaces_an_inherited_magnitude_or_phase_alone(own, expected):
    assert overlay({"amplitude": "A", "phase_deg": "P"}, own) == expected


def test_lengths_may_differ_by_a_sample_or_two():
    arrays = mixed_arrays()
    arrays[1], arrays[4] = arrays[1][:5], np.r_[arrays[4], 9, 9]
    assert_allclose(Decoder(MIXED)(arrays).samples, PULSE[:3, :5], rtol=1e-12)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"forward": {"complex": "F", "static": True}}, "only drive can be static"),
        (
            {"forward": {"power": "F", "amplitude": "A", "phase_rad": "P"}},
            "has amplitude and power",
        ),
        ({"forward": {"complex": "F", "column": -1}}, "greater than or equal to 0"),
        ({"forward": {"complex": "pickup"}}, "and so is pickup.complex"),
    ],
)
def test_keys_that_do_not_go_together(keys, words):
    with pytest.raises(ValueError, match=words):
        Inputs(**{name: {"complex": name} for name in ROWS} | keys)


def test_scale_and_conjugate():
    assert_array_equal(adjusted([1 + 2j, 3j], scale=-2, conjugate=True), [-2 + 4j, 6j])


@pytest.mark.parametrize(
    ("delay", "expected"),
    [
        (1, [0, 4, 8, 12]),
        (-1, [8, 12, 16, 0]),
        (1.25, [0, 3, 7, 11]),
        (-0.25, [5, 9, 13, 0]),
        (9, [0, 0, 0, 0]),
        (-9.5, [0, 0, 0, 0]),
    ],
)
def test_a_positive_delay_moves_a_channel_later(delay, expected):
    assert_allclose(adjusted([4, 8, 12, 16], delay_samples=delay), expected)


def test_a_nan_phase_matters_only_where_there_is_a_signal():
    arrays = mixed_arrays()
    arrays[2][0], arrays[3][:3] = 0, [np.nan, np.nan, np.inf]
    forward = Decoder(MIXED)(arrays)["forward"]
    assert forward[0] == 0
    assert np.isnan(forward).tolist() == [False, True, True, False, False, False]


@pytest.mark.parametrize(
    ("index", "array", "reason"),
    [
        (1, np.zeros(3), "unequal lengths: I has 6 samples, Q 3"),
        (4, np.zeros(11), "IQ has 11 values, not a multiple of 2"),
        (0, np.zeros(0), "I is empty"),
        (0, 3.0, "I is not a waveform"),
        (2, np.array(list("abcdef")), "A does not hold numbers"),
        (0, np.zeros(1_000_001, np.int8), "past the limit"),
    ],
)
def test_arrays_that_make_no_pulse(index, array, reason):
    arrays = mixed_arrays()
    arrays[index] = array
    with pytest.raises(DecodeError, match=reason):
        Decoder(MIXED)(arrays)
