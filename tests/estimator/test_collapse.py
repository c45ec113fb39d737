"""A field that vanishes as RF ends is a loss of Q, and nothing else is taken for one."""

import numpy as np
import pytest

from llrfdiag.estimator.model import PICKUP, REFLECTED
from tests.estimator.records import hiss
from tests.estimator.support import shared

CAVITIES = ("imperfect", "superconducting")


def vanishing(bench, after_off, rows=(PICKUP, REFLECTED)):
    """A pulse with beam whose field is gone from this many samples after RF off; and its truth."""
    bench.station.operate(beam_share=1)
    pulse, truth = bench.station.next_pulse()
    at = bench.cavity.windows.off + after_off
    lost = pulse[PICKUP, at:] + hiss(np.random.default_rng(0), pulse[PICKUP, at:].shape, 3e-4)
    for row in rows:
        pulse[row, at:] -= lost / (1 if row == PICKUP else bench.calibration.field_mix[1])
    return pulse, truth


def assert_a_loss_alone(found, truth, bench, onset_s):
    assert bench.faults(found) == ["loaded_q"]
    assert not abs(found.detuning_hz - truth.detuning_hz) > 3 * found.detuning_sigma_hz
    assert not abs(found.loss_onset_s - onset_s) > 3 * found.loss_onset_sigma_s + 1e-6


@pytest.mark.parametrize("after_off", [-15, -8, -3, -2, -1, 0, 1, 2, 3, 5])
@pytest.mark.parametrize("name", CAVITIES)
def test_a_field_that_vanishes_within_a_sample(name, after_off):
    bench = shared(name)
    pulse, truth = vanishing(bench, after_off)
    onset_s = bench.cavity.timing_s.rf_off + after_off * 1e-6
    assert_a_loss_alone(bench.analyzer.analyze(pulse), truth, bench, onset_s)


@pytest.mark.parametrize("before_off", [8, 3, 2, 1, 0.1])
@pytest.mark.parametrize("percent", [-95, -99])
@pytest.mark.parametrize("name", [*CAVITIES, "flawed"])
def test_an_arc_in_the_last_samples_of_the_flattop(name, percent, before_off):
    bench = shared(name)
    windows = bench.cavity.windows
    bench.station.arc(percent, 1 - before_off / (windows.off - windows.flattop))
    found, truth = bench.next()
    assert_a_loss_alone(found, truth, bench, truth.loss_onset_s)


@pytest.mark.parametrize("name", CAVITIES)
def test_a_pickup_that_fails_alone_is_no_loss(name):
    bench = shared(name)
    found = bench.analyzer.analyze(vanishing(bench, 0, [PICKUP])[0])
    assert "loaded_q" not in bench.faults(found)


@pytest.mark.parametrize("after_off", [-2, 2, 10])
@pytest.mark.parametrize("name", CAVITIES)
def test_the_zeros_after_a_short_record_are_no_loss(name, after_off):
    bench = shared(name)
    pulse, _ = bench.station.next_pulse()
    pulse[:, bench.cavity.windows.off + after_off :] = 0
    assert "loaded_q" not in bench.faults(bench.analyzer.analyze(pulse))
