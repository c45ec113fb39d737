"""The spectrum of the detuning, on made-up series of 10 s at 120 Hz."""

import math

import numpy as np
import pytest
from scipy.signal import lfilter

from llrfdiag.estimator.microphonics.lines import Line
from llrfdiag.estimator.microphonics.spectrum import MOST_LINES, SpectrumAverage, detuning_spectrum
from llrfdiag.estimator.microphonics.text import describe_spectrum

PULSES = np.arange(1200)
TIMES = PULSES / 120
KEPT = {
    "all": PULSES >= 0,
    "random": np.random.default_rng(0).random(1200) > 0.05,
    "bursts": (PULSES % 410 > 90) & (PULSES % 97 > 5),
    "not every 4th": PULSES % 4 > 0,
    "not every 10th": PULSES % 10 > 0,
    "two of four": PULSES % 4 > 1,
    "two of five": np.isin(PULSES % 5, (0, 2)),
}


def noise(seed=0, size=1200):
    return np.random.default_rng(seed).normal(size=size)


def wave(frequency_hz, rms_hz=30, times_s=TIMES):
    return rms_hz * math.sqrt(2) * np.sin(2 * np.pi * frequency_hz * times_s + 1)


def lines_of(spectrum):
    return [(line.frequency_hz, line.rms_hz) for line in spectrum.lines]


def near(frequency_hz, rms_hz=30):
    return pytest.approx(frequency_hz, abs=0.05), pytest.approx(rms_hz, rel=0.1)


BACKGROUNDS = {
    "a large mean": 1e5 + 5 * noise(),
    "a ramp": 300 * TIMES + 5 * noise(),
    "a slow swing": wave(0.21, 350) + 5 * noise(),
    "red noise": 3 * np.cumsum(noise(1)) + noise(),
    "a step": 1000 * (PULSES > 437) + 5 * noise(),
    "a wild pulse": 1e4 * (PULSES == 707) + 5 * noise(),
}


@pytest.mark.parametrize("kept", KEPT)
def test_missed_pulses_make_no_line_and_hide_none(kept):
    for name, background in BACKGROUNDS.items():
        values = np.where(KEPT[kept], background, np.nan)
        assert lines_of(detuning_spectrum(TIMES, values)) == [], name
        assert lines_of(detuning_spectrum(TIMES, values + wave(43.3))) == [near(43.3)], name


@pytest.mark.parametrize("kept", KEPT)
def test_a_strong_line_leaves_no_copies_in_the_lines_or_the_plot(kept):
    values = wave(47, 3000) + wave(9, 10) + noise()
    spectrum = detuning_spectrum(TIMES[KEPT[kept]], values[KEPT[kept]])
    assert lines_of(spectrum) == [near(47, 3000), near(9, 10)]
    assert spectrum.amplitudes_hz.max() == pytest.approx(3000, rel=0.06)
    assert spectrum.amplitudes_hz[abs(spectrum.frequencies_hz - 47) > 3].max() < 11
    assert spectrum.rms_hz == pytest.approx(3000, rel=0.02)


def test_a_real_line_where_a_copy_would_be_is_kept():
    values = np.where(KEPT["not every 4th"], wave(47) + wave(17, 10) + noise(), np.nan)
    assert lines_of(detuning_spectrum(TIMES, values)) == [near(47), near(17, 10)]


def test_the_sigmas_match_the_scatter():
    errors = []
    for seed in range(40):
        spectrum = detuning_spectrum(TIMES[:300], (wave(47) + 15 * noise(seed))[:300])
        [line] = spectrum.lines
        errors.append(
            [
                (line.frequency_hz - 47) / line.frequency_sigma_hz,
                (line.rms_hz - 30) / line.rms_sigma_hz,
                (spectrum.rms_hz - math.hypot(30, 15)) / spectrum.rms_sigma_hz,
            ]
        )
    assert np.sqrt(np.mean(np.square(errors), axis=0)) == pytest.approx([1, 1, 1], abs=0.35)


def test_with_every_second_pulse_invalid_the_rate_is_half():
    spectrum = detuning_spectrum(TIMES, np.where(PULSES % 2, wave(47) + noise(), np.nan))
    assert (spectrum.pulse_rate_hz, lines_of(spectrum)) == (pytest.approx(60), [near(13)])
    text = describe_spectrum(spectrum)
    assert "Line at 13.0 Hz (or 47.0, 73.0, ... Hz): 30.0 Hz rms." in text
    assert "At 60 measured pulses a second, all above 30 Hz aliases" in text


@pytest.mark.parametrize("mains_hz", [60, 59.98])
def test_a_line_at_half_the_pulse_rate_has_no_size(mains_hz):
    spectrum = detuning_spectrum(TIMES, wave(mains_hz) + wave(47, 10) + noise())
    mains, other = spectrum.lines
    assert mains.frequency_hz == pytest.approx(60, abs=0.05)
    assert np.isnan([mains.rms_hz, mains.rms_sigma_hz]).all()
    assert (other.frequency_hz, other.rms_hz) == near(47, 10)
    text = describe_spectrum(spectrum)
    assert "its size cannot be known" in text
    assert "Beam that repeats every 2 pulses" in text


def test_a_line_at_the_pulse_rate_is_a_steady_detuning():
    spectrum = detuning_spectrum(TIMES, wave(120.01) + noise())
    assert spectrum.lines == ()
    assert "look like a steady detuning" in describe_spectrum(spectrum)


@pytest.mark.parametrize("kept", ["all", "not every 4th"])
def test_a_resonance_that_is_shaken_at_random_is_one_broad_line(kept):
    ringing = lfilter([1], [1, -2 * 0.97 * math.cos(2 * math.pi * 47 / 120), 0.97**2], noise())
    spectrum = detuning_spectrum(TIMES, np.where(KEPT[kept], 30 * ringing / ringing.std(), np.nan))
    [line] = spectrum.lines
    assert (line.frequency_hz, line.rms_hz) == (pytest.approx(47, abs=0.5), near(47)[1])
    assert "Broad line at 4" in describe_spectrum(spectrum)


@pytest.mark.parametrize(
    "values",
    [wave(47) * (1 + 0.3 * np.sin(TIMES)), wave(46.9 + 0.01 * TIMES), wave(47) * (TIMES > 2)],
)
def test_a_line_that_changes_stays_one_line(values):
    spectrum = detuning_spectrum(TIMES, values + noise())
    assert lines_of(spectrum) == [near(47, values.std())]


def test_jitter_and_the_order_of_the_timestamps_do_not_matter():
    order = np.random.default_rng(0).permutation(1200)
    times_s = 1.8e9 + TIMES + 8e-4 * noise(1)
    spectrum = detuning_spectrum(times_s[order], (wave(47) + noise())[order])
    assert lines_of(spectrum) == [(near(47)[0], pytest.approx(30, rel=0.01))]


@pytest.mark.parametrize("new_hz", [119, 100, 90, 60, 10])
def test_after_a_change_of_rate_the_commoner_one_counts(new_hz):
    times_s = np.append(TIMES[:800], TIMES[800] + np.arange(3 * new_hz) / new_hz)
    spectrum = detuning_spectrum(times_s, wave(47, 30, times_s) + noise(size=times_s.size))
    assert (spectrum.pulse_rate_hz, lines_of(spectrum)) == (pytest.approx(120, abs=0.1), [near(47)])


def test_a_slow_machine():
    times_s = np.arange(100) / 10
    spectrum = detuning_spectrum(times_s, wave(47, 30, times_s) + noise(size=100))
    assert "Line at 3.00 Hz (or 7.00, 13.00, ... Hz)" in describe_spectrum(spectrum)


def test_a_long_recording_follows_a_wandering_line_and_one_that_stops():
    average = SpectrumAverage()
    for piece in range(10):
        values = wave(47 + 0.1 * math.sin(piece)) + wave(29.5, 20) * (piece < 3) + noise(piece)
        average.add(TIMES + 500 * piece, values)
    spectrum = average.spectrum()
    assert lines_of(spectrum) == [near(47), near(29.5, 20)]
    assert "in 30 % of the pulses" in describe_spectrum(spectrum)


@pytest.mark.parametrize(
    ("times_s", "values", "cause"),
    [
        ([], [], "has 0"),
        (TIMES, np.where(PULSES < 31, 1.0, np.nan), "has 31"),
        (TIMES, np.full(1200, 1e300), "has 0"),
        (TIMES * np.nan, noise(), "no timestamps"),
        (TIMES.round(2), wave(47), "no timestamps that tell them apart"),
        (np.cumsum(np.random.default_rng(0).exponential(size=1200)), noise(), "steady rate"),
    ],
)
def test_an_unknown_spectrum_says_why(times_s, values, cause):
    spectrum = detuning_spectrum(times_s, values)
    assert math.isnan(spectrum.rms_hz)
    assert cause in describe_spectrum(spectrum)


@pytest.mark.parametrize("values", [0 * TIMES, 370.1 + 0 * TIMES, 3 * TIMES, 100.0 * (TIMES > 4)])
def test_a_series_without_noise_has_no_lines_of_rounding_errors(values):
    assert detuning_spectrum(TIMES, values).lines == ()


def test_the_longest_text_fits_its_record():
    hidden = Line(30, 0, math.nan, math.nan, 12345, 0.5, 5)
    lines = (hidden, hidden, *[Line(47, 0, 12345, 1, 12345, 0.5, 5)] * (MOST_LINES - 2))
    text = describe_spectrum(detuning_spectrum(TIMES, noise())._replace(lines=lines, jumps=1000))
    assert text.isascii()
    assert len(text) < 1000
