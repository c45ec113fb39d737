"""Quantities with units mean what they say, or are refused."""

import math

import pytest

from llrfdiag.config.values import seconds
from tests.config.test_loading import CLEAN, load
from tests.config.test_mistakes import refusal

_LAST = "    confirm_pulses: 3\n"
_LIMIT = "phase_drift_deg: [0.5, 2]"


@pytest.mark.parametrize(
    ("right", "plain", "with_unit"),
    [
        ("1e-6\n", "0.4e-6\n", "0.4 us\n"),
        ("1e-6\n", "0.4e-6\n", "0.4\N{MICRO SIGN}s\n"),
        ("1e-6\n", "0.4e-6\n", "0.4\N{NO-BREAK SPACE}\N{GREEK SMALL LETTER MU}s\n"),
        ("1e-6\n", "0.4e-6\n", "4e2ns\n"),
        ("950e-6", "950e-6", "0.95 ms"),
        ("805e6", "402.5e6", "402.5 MHz"),
        ("805e6", "1.3e9", "1.3 ghz"),
        ("120", "120", "120 Hz"),
        ("every_pulse", "5", "5 Hz"),
        (_LIMIT, "detuning_hz: [2e3, 5e3]", "detuning_hz: [2 kHz, 5 kHz]"),
        (_LIMIT, _LIMIT, "phase_drift_deg: [0.5 deg, 2\N{DEGREE SIGN}]"),
        (
            _LIMIT,
            f"phase_drift_deg: [1, {math.degrees(1)}]",
            "phase_drift_deg: [1 deg, 1 rad]",
        ),
        (_LIMIT, "gain_drift_db: [0.2, 1]", "gain_drift_db: [0.2 dB, 1]"),
        (_LIMIT, "loaded_q_percent: [3, 9]", "loaded_q_percent: [3 %, 9%]"),
        (_LIMIT, "distortion_percent: [3, 9]", "distortion_percent: [3 %, 9%]"),
        (_LAST, "    open_loop_s: [0, 5e-5]\n", "    open_loop_s: [0, 50 us]\n"),
        ("by: pulse_id, mask: 0xFFF", "tolerance_s: 1e-3", "tolerance_s: 1 ms"),
        (_LAST, "captures: {max_disk_mb: 2000}", "captures: {max_disk_mb: 2 GB}"),
    ],
)
def test_a_unit_gives_the_very_same_configuration(tmp_path, right, plain, with_unit):
    assert right in CLEAN
    expected = load(tmp_path, CLEAN.replace(right, plain))
    assert load(tmp_path, CLEAN.replace(right, with_unit)) == expected


@pytest.mark.parametrize(
    ("right", "wrong", "cause"),
    [
        ("805e6", "805 mHz", "did you mean '805 MHz'?"),
        ("805e6", "805 MHZ", "m is milli and M is mega"),
        ("1e-6\n", "1 MS\n", "m is milli and M is mega"),
        ("1e-6\n", "1 MHz\n", "expected a time in s, ms, us or ns, but '1 MHz' is a frequency"),
        ("1e-6\n", "1 MS/s\n", "'MS/s' is not a unit"),
        ("1e-6\n", "1 \N{REPLACEMENT CHARACTER}s\n", "not in UTF-8"),
        ("1e-6\n", "0,4 us\n", "decimal point"),
        ("1e-6\n", "-1 us\n", "greater than 0"),
        ("805e6", "1e999999999 Hz", "finite"),
        ("805e6", "805 000 kHz", "expected a number"),
        ("1.61e4", "16 k", "expected a number"),
        ("every_pulse", "5 s", "is a time"),
        (_LIMIT, "detuning_hz: [2, 5 kHz]", "give both numbers their unit"),
        (_LIMIT, "gain_drift_db: [1 %, 2 %]", "is a percentage"),
    ],
)
def test_a_unit_that_could_mislead_is_refused(tmp_path, right, wrong, cause):
    assert cause in refusal(tmp_path, CLEAN.replace(right, wrong))


def test_a_time_on_the_command_line():
    assert seconds("0.4us") == seconds("4e-7") == seconds(" 400 ns ") == 4e-7
    for text in ("", "us", "0", "-1us", "nan", "inf", "1 MHz", "0,4us"):
        with pytest.raises(ValueError, match=r"time|decimal point"):
            seconds(text)
