"""Sigmas are honest, the misfit says how well a pulse fits, and each widens only for its cause."""

import math

import numpy as np
import pytest

from benchmarks.bench import HEADLINES, rms
from llrfdiag.estimator.model import DRIVE, REFLECTED
from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.result import VALUES, Status
from llrfdiag.estimator.supervision.limits import LOCATION_OF, Band, faults, judge, symmetric_limits
from tests.estimator.support import build, missing_by, pulses, run, shared

STATIONS = ["imperfect", "quiet", "flawed", "beamless", "open loop", "superconducting"]


@pytest.mark.parametrize("name", STATIONS)
def test_sigmas_cover_the_errors_and_are_small_beside_the_limits(name):
    bench = shared(name)
    bench.station.operate(beam_share=0.5)
    ran = run(bench, 80)
    assert (ran.inside >= 0.95).all(), ran.inside
    limits = np.array([bench.limits[headline].high for headline in HEADLINES])
    assert (rms(ran.sigmas) < limits / 10).all(), rms(ran.sigmas) / limits


def test_sigmas_grow_with_the_noise():
    # With less noise than this, they are mostly what the monitors' dead zone may hide.
    quiet, noisy = (rms(run(bench, 10).sigmas) for bench in (shared(), build(noise=1e-2)))
    assert (noisy > 1.5 * quiet).all()


@pytest.mark.parametrize("name", STATIONS)
def test_the_misfit_of_healthy_pulses_is_about_one(name):
    misfits = run(shared(name), 30).column("misfit")
    assert np.median(misfits) == pytest.approx(1, abs=0.25)
    assert misfits.max() < 2


def test_the_misfit_rises_with_a_distortion_but_not_with_a_drift(bench):
    bench.station.inject(forward_drift_deg=3, receiver_drift_deg=-3, detuning_hz=1e3)
    assert run(bench, 10).column("misfit").max() < 2
    misfits = []
    for ripple_deg in (0.3, 1, 3):
        bench.station.inject(ripple_deg=ripple_deg)
        misfits.append(np.median(run(bench, 5).column("misfit")))
    assert 2 < misfits[0] < misfits[1] / 2 < misfits[2] / 4


def test_a_channel_that_fits_poorly_widens_the_sigmas(bench):
    (pulse,) = pulses(bench, 1)
    clean = bench.analyzer.analyze(pulse)
    pulse[REFLECTED] += 0.003 * np.exp(2j * np.pi * np.arange(1000) / 170)
    bent = bench.analyzer.analyze(pulse)
    assert bent.misfit > 2 * clean.misfit
    assert bent.detuning_sigma_hz > 2 * clean.detuning_sigma_hz
    assert bent.receiver_drift_sigma_deg > 2 * clean.receiver_drift_sigma_deg


def test_a_value_is_undecided_when_its_sigma_is_too_wide_for_its_limits(bench):
    bench.station.operate(beam_share=0)
    (pulse,) = pulses(bench, 1)
    usual = bench.analyzer.analyze(pulse)
    sigma = usual.receiver_drift_sigma_deg
    narrow = symmetric_limits(25e3, phase_drift_deg=(sigma, 2 * sigma))["receiver_drift_deg"]
    # About the value, which would otherwise be a fault for all its sigma.
    narrow = narrow._make(limit + usual.receiver_drift_deg for limit in narrow)
    assert judge(usual, bench.limits) is usual
    strict = judge(usual, bench.limits | {"receiver_drift_deg": narrow})
    assert strict.undecided == {"receiver_drift_deg": usual.receiver_drift_deg}
    assert strict.number("receiver_drift_sigma_deg") == sigma
    assert math.isnan(strict.receiver_drift_sigma_deg)
    assert strict.unknown.keys() - usual.unknown.keys() == strict.undecided.keys()
    assert "too uncertain for its limits: the pickup" in strict.why_unknown("receiver_drift_deg")
    assert math.isnan(strict.receiver_drift_deg) and strict.detuning_hz == usual.detuning_hz


@pytest.mark.parametrize("name", LOCATION_OF)
@pytest.mark.parametrize(("sigmas_past", "blamed"), [(2, False), (4, True)])
def test_a_value_past_a_narrow_limit_is_a_fault_only_beyond_its_uncertainty(
    name, sigmas_past, blamed
):
    bench = shared("reference")
    found = bench.analyzer.analyze(*pulses(bench, 1))
    sigma = found.sigma(name)
    high = getattr(found, name) - sigmas_past * sigma
    limits = bench.limits | {name: Band(high - 2 * sigma, high - sigma, high, high + sigma)}
    judged = judge(found, limits)
    assert faults(judged, limits) == [LOCATION_OF[name]] * blamed
    assert (name in judged.undecided) != blamed
    np.testing.assert_array_equal(*([it.number(key) for key in VALUES] for it in (found, judged)))


def test_the_loaded_q_of_a_pulse_without_a_flattop_is_judged_too(bench):
    (pulse,) = pulses(bench, 1)
    # RF ends in the fill, and the field decays from there.
    decay = np.exp(-bench.cavity.bandwidth * np.arange(700))
    pulse[:, 300:] = np.c_[pulse[:, 965] * pulse[0, 299] / pulse[0, 965]] * decay
    found = bench.analyzer.analyze(pulse)
    assert "no flattop" in found.remark
    sigma, percent = found.sigma("loaded_q_change_percent"), found.loaded_q_change_percent
    narrow = Band(*(percent + sigma * k for k in (-2, -1, 1, 2)))
    judged = judge(found, bench.limits | {"loaded_q_change_percent": narrow})
    from_decay = {"half_bandwidth_hz", "loaded_q", "loaded_q_change_percent", "decay_detuning_hz"}
    assert judged.undecided.keys() == from_decay
    assert judged.number("loaded_q") == found.loaded_q


def corrupt_for_good(bench, row, flaw):
    """The first and the last of many pulses with one channel corrupt, and the last one's truth."""
    bench.station.operate(beam_share=0)
    run(bench, 3)
    found = []
    for _ in range(20):
        pulse, truth = bench.station.next_pulse()
        pulse[row] = flaw(pulse[row])
        found.append(bench.analyzer.analyze(pulse))
    return found[0], found[-1], truth


def test_a_misfit_of_the_monitors_that_persists_leaves_the_loaded_q(bench):
    bench.station.inject(loaded_q_change_percent=-15)
    first, last, _ = corrupt_for_good(bench, REFLECTED, lambda wave: np.roll(wave, 20))
    assert first.status is Status.BAD_INPUT and last.status is Status.OK
    assert "miss the pickup" in last.why_unknown("receiver_drift_deg")
    assert "miss the pickup" in last.why_unknown("beam_loading")
    assert last.loaded_q_change_percent == pytest.approx(-15, abs=2)
    assert bench.faults(last) == [Location.LOADED_Q]
    assert not bench.next()[0].why_unknown("receiver_drift_deg")


def test_a_misfit_that_persists_but_varies_does_not_hide_a_detuning(bench):
    bench.station.inject(detuning_hz=12e3)
    found = []
    for k in range(30):
        (pulse,) = missing_by(0.1 if k % 5 == 0 else 0.04, pulses(bench, 1))
        found.append(bench.analyzer.analyze(pulse))
    assert found[0].status is Status.BAD_INPUT
    assert {diagnosis.status for diagnosis in found[10:]} == {Status.OK}
    assert bench.faults(found[-1]) == [Location.DETUNING]


def test_a_misfit_of_the_drive_that_persists_leaves_all_but_the_forward_chain(bench):
    bench.station.inject(detuning_hz=8e3, receiver_drift_deg=2)
    first, last, truth = corrupt_for_good(bench, DRIVE, lambda wave: np.roll(wave, 20))
    assert first.status is Status.BAD_INPUT and last.status is Status.OK
    assert "does not follow the drive" in last.why_unknown("forward_drift_deg")
    assert last.detuning_hz == pytest.approx(truth.detuning_hz, abs=75)
    assert bench.faults(last) == [Location.DETUNING, Location.RECEIVER_CHAIN]
