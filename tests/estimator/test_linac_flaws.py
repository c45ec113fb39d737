"""Short fills, RF switches, sources that reflect, and losses that depend on the field."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.bench import rms
from llrfdiag.estimator.calibrated.checks import checks
from llrfdiag.estimator.calibration.procedure import calibrate
from llrfdiag.estimator.model import FORWARD, REFLECTED
from llrfdiag.hwsim.electrons import FieldEmission, Multipacting
from llrfdiag.hwsim.settings import IMPERFECT, PAPER_CAVITY, MonitorWander, RfSwitch, with_fill
from llrfdiag.hwsim.source import RfSource
from tests.estimator.support import assert_right, build, pulses, run, shared, with_flaws

NO_CIRCULATOR = replace(PAPER_CAVITY, circulator=False)


@pytest.mark.parametrize("fill", ["ramp", "step"])
@pytest.mark.parametrize("share", [0.03, 0.06])
def test_a_short_fill_with_beam_in_every_pulse(share, fill):
    assert_right(with_flaws(with_fill(PAPER_CAVITY, share), {"beam_share": 1, "fill": fill}), 0.01)


@pytest.mark.parametrize("windup", [False, True])
def test_a_command_that_goes_on_behind_an_rf_switch(windup):
    assert_right(with_flaws(rf_switch=RfSwitch(windup)))


def test_field_emission():
    assert_right(with_flaws(operation={"beam_share": 1}, field_emission=FieldEmission(0.03)), 0.01)


def test_multipacting_leaves_the_zero_and_the_sigma_right():
    bench = with_flaws(operation={"beam_share": 1}, multipacting=Multipacting(0.3))
    healthy = run(bench, 10)
    assert healthy.blamed == {()} and rms(healthy.errors[:, 0]) < 0.01 * 25e3
    # It hastens a part of the decay, and the half-bandwidth sets the detuning's scale.
    bench.station.inject(detuning_hz=7500)
    detuned = run(bench, 10)
    assert detuned.blamed == {("detuning",)} and detuned.inside[0] == 1
    assert rms(detuned.errors[:, 0]) < 0.1 * 7500


@pytest.mark.parametrize("source", [RfSource(0.3j), RfSource(-0.2), RfSource(0.2j, 0.5j)])
def test_without_a_circulator_the_values_are_the_cavitys_own(source):
    bench = with_flaws(NO_CIRCULATOR, source=source)
    assert run(bench, 5).column("half_bandwidth_hz") == pytest.approx(25e3, rel=0.05)
    for detuning_hz, blamed in [(0, ()), (7500, ("detuning",))]:
        bench.station.inject(detuning_hz=detuning_hz)
        ran = run(bench, 10)
        assert ran.blamed == {blamed}
        # The coupler's cross-talk passes for a wave that the source returns.
        assert rms(ran.errors[:, 0]) < 0.04 * 25e3 and ran.inside[0] == 1
        assert not (np.abs(ran.errors) > 3 * ran.sigmas).any()


def test_a_source_that_reflects_is_named_if_the_configuration_does_not_say():
    bench = with_flaws(source=RfSource(0.3j))
    (objection,) = (each for each in checks(bench.cavity, bench.calibration) if each.disagrees)
    assert "circulator: false" in objection.text
    for found, truth in (bench.next() for _ in range(5)):
        error_hz = found.number("detuning_hz") - truth.detuning_hz
        assert 2500 < abs(error_hz) < 3 * found.number("detuning_sigma_hz")
        assert "detuning_hz" in found.undecided
    stated = replace(bench.cavity, circulator=True)
    assert not any(each.disagrees for each in checks(stated, bench.calibration))


@pytest.mark.parametrize("deg", [0.04, 0.15])
def test_the_sigmas_allow_for_monitors_that_wander(deg):
    bench = build(hardware=replace(IMPERFECT, monitor_wander=MonitorWander(deg, correlation_s=0.5)))
    ran = run(bench, 300)
    assert (rms(ran.errors)[1:] > deg / 2).all()
    assert (np.array(ran.inside) >= 0.95).all(), ran.inside


def test_three_faults_at_once_are_placed_after_a_calibration_without_beam():
    bench, rng = with_flaws(operation={"beam_share": 0}), np.random.default_rng(0)
    bench.station.operate(beam_share=0.5)
    placed = 0
    for hz, forward, receiver in rng.uniform(1.5, 8, (100, 3)) * rng.choice([-1, 1], (100, 3)):
        faults = {"forward_drift_deg": forward, "receiver_drift_deg": receiver}
        bench.station.inject(detuning_hz=2500 * hz, **faults)
        placed += run(bench, 1).blamed == {("detuning", "forward_chain", "receiver_chain")}
    assert placed >= 97


def test_cross_talk_that_creeps_in_the_decay_does_not_bend_the_couplers_mix():
    bench = shared("superconducting")
    some = np.array(pulses(bench, 24))
    since_off = np.maximum(0, np.arange(some.shape[-1]) - bench.cavity.windows.off)
    valid = calibrate(bench.cavity, list(some)).field_mix
    some[:, FORWARD] += since_off / 2000 * some[:, REFLECTED]
    assert calibrate(bench.cavity, list(some)).field_mix == pytest.approx(valid, rel=0.002)
