"""The comparison with the decay is told steadily."""

from dataclasses import replace

import numpy as np

from llrfdiag.config import load_config
from llrfdiag.estimator.calibrated.checks import DISAGREEMENT, decay_check
from llrfdiag.estimator.supervision.checks import (
    CLEAR_PULSES,
    DecayWatch,
    agreement,
    disagreements,
    present_checks,
)
from llrfdiag.formats.calibrations import load_calibration
from tests.fixtures.make import CONFIG, FIXTURES


def changes(jumps):
    watch = DecayWatch(confirm_pulses=6)
    return [(index, watch.jump) for index, jump in enumerate(jumps) if watch.update(jump)]


def test_it_rises_once_confirmed_and_falls_after_a_long_agreement():
    assert changes([0.1] * 5 + [0.0] + [0.1] * 5) == []
    jumps = [-0.1] * 6 + [0.0] * CLEAR_PULSES
    assert changes(jumps) == [(5, 0.1), (len(jumps) - 1, 0.0)]


def test_a_pulse_that_was_not_compared_counts_for_nothing():
    assert changes([0.1, None] * 6 + [None] * 2 * CLEAR_PULSES) == [(10, 0.1)]


def test_a_jump_near_its_threshold_or_its_noise_does_not_flap():
    wavering = DISAGREEMENT * (1 + 0.15 * np.sin(np.arange(20_000) / 1000))
    assert len(changes(wavering)) == 1
    assert len(changes(([0.1] * 20 + [0.0] * 300) * 20)) == 1


def test_a_jump_that_grows_is_told_anew():
    assert [jump for _, jump in changes([0.03] * 100 + [0.3] * 100)] == [0.03, 0.3]


def test_the_running_comparison_takes_the_place_of_the_calibrations_own():
    cavity = load_config(CONFIG).select("CAV01").cavity
    good = load_calibration(FIXTURES / "calibration-v2.json").calibration
    for own in (None, 0.0, 0.05):
        calibration = replace(good, noise=replace(good.noise, jump=own))
        before, now = (present_checks(cavity, calibration, jump) for jump in (0.0, 0.2))
        assert bool(agreement(before)) == (not own)
        assert disagreements(now) == [decay_check(0.2, calibration).text]
        assert decay_check(0.0, calibration) not in now and not agreement(now)
