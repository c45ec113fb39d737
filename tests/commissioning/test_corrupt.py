"""What `init` and `check` make of corrupt pulses."""

import numpy as np
import pytest

from llrfdiag.commissioning.forms import find_forms
from llrfdiag.commissioning.sample import Sample, Signal
from llrfdiag.estimator.calibration.balance import command_delay
from llrfdiag.estimator.calibration.pulse_shape import find_cavity
from llrfdiag.estimator.calibration.selection import CalibrationError
from llrfdiag.estimator.channels import CHANNELS
from llrfdiag.estimator.model import Cavity, Timing
from llrfdiag.estimator.stages.screening.pulse import screen

CAVITY = Cavity(1e4, None, 1e-6, Timing(5e-6, 70e-6, 110e-6))


def pulses():
    """[5, 3, 160] of a detuned cavity, with noise."""
    t = np.arange(160)
    forward = ((t >= 5) & (t < 110)) * np.where(t < 40, 1, 0.8 * np.exp(0.5j))
    field = np.convolve(forward, 0.12 * np.exp((0.02j - 0.06) * t))[:160]
    noise = np.random.default_rng(0).normal(0, 1e-3, (5, 3, 320)).view(complex)
    return np.array([field, forward, field - forward]) + noise


def forms(some, *parts):
    waves = zip(CHANNELS, some.swapaxes(0, 1), strict=False)
    return find_forms(
        Sample(
            {
                name: [Signal(f"{name}{k}", list(part(wave))) for k, part in enumerate(parts)]
                for name, wave in waves
            }
        )
    )


@pytest.mark.parametrize("value", [0, np.nan, 1e9])
def test_one_corrupt_pulse_does_not_change_the_forms(value):
    some = pulses()
    some[0, 0, 50:] = value
    found = forms(some, lambda wave: np.abs(wave) ** 2, np.angle)
    assert [list(keys) for keys in found.keys.values()] == [["power", "phase_rad"]] * 3
    assert not found.unsettled and not found.misreading


def test_counts_that_no_form_reads_are_named():
    offset = forms(pulses() * 1e4 + 32768 * (1 + 1j), np.real, np.imag)
    assert "unsigned counts" in offset.misreading
    assert "not in counts" in forms(pulses(), np.abs, lambda w: np.angle(w) * 1e4).misreading


def test_a_dead_command_gets_no_delay():
    assert command_delay(np.zeros((5, 160), complex), pulses()[:, 1]) == 0


def test_two_pulses_in_one_record_are_refused():
    with pytest.raises(CalibrationError, match="one pulse each"):
        find_cavity(np.tile(pulses(), 2), 1e-6)


@pytest.mark.parametrize(
    ("rows", "corrupt", "remedy"),
    [
        (2, lambda wave: 0, "cable and receiver"),
        (2, lambda wave: wave[60], "anew at each pulse"),
        (0, lambda wave: np.nan, "a number for every sample"),
        (0, lambda wave: wave.view(float).clip(-1, 1).view(complex), "signal level"),
        (slice(None), lambda wave: 0, "while the RF is pulsing"),
    ],
    ids=["dead", "frozen", "NaN", "clipped", "RF off"],
)
def test_a_reason_of_the_screening_gets_its_remedy(rows, corrupt, remedy):
    pulse = pulses()[0]
    pulse[rows] = corrupt(pulse[rows])
    assert remedy in screen(CAVITY, pulse).reason.with_remedy().partition(". ")[2]
