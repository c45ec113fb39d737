"""Unusual but healthy stations are not taken for mistakes in the set-up."""

import numpy as np
import pytest

from llrfdiag.estimator.calibration.pulse_shape import find_cavity
from llrfdiag.estimator.calibration.selection import choose_pulses
from llrfdiag.estimator.calibration.setup import command_is_mirrored, inspect_pulse
from llrfdiag.estimator.model import DRIVE, Cavity, Timing
from llrfdiag.estimator.pulse import Pulse
from tests.estimator.records import copper

CAVITY = Cavity(0.05 / (2e-6 * np.pi), None, 1e-6, Timing(15e-6, 120e-6, 405e-6))
STATIONS = {"plain": {}, "kick": {"kick": 12}, "switch": {"switched": True}} | {
    f"reflects {size} at {deg}": {"reflection": size * np.exp(1j * np.radians(deg))}
    for size in (0.3, 0.5, 0.7)
    for deg in (0, 60, 120, 180)
}


@pytest.mark.parametrize("name", STATIONS)
def test_nothing_is_found_wrong_and_rf_ends_where_it_does(name):
    some = [copper(seed, **STATIONS[name]) for seed in range(8)]
    assert [inspect_pulse(CAVITY, pulse) for pulse in some] == [[]] * 8
    assert choose_pulses(CAVITY, list(map(Pulse.of, some))).rf_end == pytest.approx(406, abs=3)
    assert find_cavity(np.array(some), 1e-6).windows.off == pytest.approx(405, abs=3)


@pytest.mark.parametrize("kick", [0, 12])
def test_a_command_of_constant_phase_shows_no_mirror_either_way(kick):
    assert {command_is_mirrored(CAVITY, copper(seed, kick=kick)) for seed in range(24)} == {None}


def test_a_command_whose_phase_moves_does_show_one():
    pulse = copper(kick=12) * np.exp(0.1j * np.sin(np.arange(600) / 25))
    assert command_is_mirrored(CAVITY, pulse) is False
    pulse[DRIVE] = pulse[DRIVE].conj()
    assert command_is_mirrored(CAVITY, pulse) is True
