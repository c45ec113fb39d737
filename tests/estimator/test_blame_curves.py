"""Each comparison parts by its own fault's size, and by no other's."""

import numpy as np
import pytest

from llrfdiag.estimator.blame_curves import blame_curves, heading, worst_first
from llrfdiag.estimator.quantities import ALARMED
from llrfdiag.estimator.supervision.limits import judge, symmetric_limits
from tests.estimator.support import run, shared

BEAM, Q, DISTORTION = (
    "beam_phase_drift_deg",
    "loaded_q_change_percent",
    "forward_distortion_percent",
)
# For each value: its size, and the fault that gives it if that has another name.
FAULTS = {
    "detuning_hz": (-0.3, ""),
    "forward_drift_deg": (2, ""),
    "forward_gain_db": (-0.5, ""),
    "receiver_drift_deg": (-3, ""),
    "receiver_gain_db": (0.4, ""),
    "forward_monitor_drift_deg": (4, ""),
    "forward_monitor_gain_db": (0.6, ""),
    "reflected_monitor_drift_deg": (-4, ""),
    "reflected_monitor_gain_db": (-0.6, ""),
    "reference_drift_deg": (3, "oscillator_drift_deg"),
    Q: (-20, ""),
    BEAM: (5, "beam_arrival_deg"),
    DISTORTION: (3, "ripple_deg"),
}


def traced(bench):
    bench.limits = symmetric_limits(bench.cavity.half_bandwidth_hz, beam_phase_deg=(2, 5))
    pulse, truth = bench.station.next_pulse()
    return judge(bench.analyzer.analyze(pulse[: bench.channels], traces=True), bench.limits), truth


def gap_of(key, curves):
    if key == DISTORTION:
        return np.sqrt(np.mean(curves.gap**2))
    if key == Q:
        # The time that each curve takes to fall as far as the faster one does.
        level = max(curves.measured[-1], curves.expected[-1])
        took = [
            np.interp(-np.log(level), -np.log(it), curves.time_s) - curves.time_s[0]
            for it in (curves.measured, curves.expected)
        ]
        assert curves.gap[-1] == pytest.approx(100 * (took[0] / took[1] - 1), abs=0.5)
        return np.nanmean(curves.gap)
    np.testing.assert_allclose(curves.measured - curves.expected, curves.gap, atol=1e-9)
    return curves.gap.mean()


def test_every_alarmed_value_has_a_fault_here():
    assert set(FAULTS) == {it.key for it in ALARMED}


@pytest.mark.parametrize("fault", [None, *FAULTS])
@pytest.mark.parametrize("name", ["reference", "superconducting", "open loop"])
def test_each_gap_is_the_truth_of_its_own_part(name, fault):
    bench = shared(name)
    bench.station.operate(beam_share=1)
    lacking = {
        "superconducting": {"reference_drift_deg"},
        "open loop": {"reference_drift_deg", DISTORTION},
    }.get(name, set())
    if fault in lacking:
        return assert_says_why(fault, bench)
    # Feedback that is soft leaves the beam a little off its set phase, also in the calibration.
    zero = run(bench, 1).truths[0].beam_phase_drift_deg
    if fault:
        size, injected = FAULTS[fault]
        size *= bench.cavity.half_bandwidth_hz if fault == "detuning_hz" else 1
        bench.station.inject(**{injected or fault: size})
    run(bench, 4)
    found, truth = traced(bench)
    assert not fault or fault in worst_first(bench.faults(found), found, bench.limits)
    for key in FAULTS.keys() - lacking:
        curves, true = blame_curves(key, found, bench.limits), getattr(truth, key)
        if key != fault and np.isnan(found.number(key)):
            continue
        margin = 0.15 * curves.limit * (3 if key in (DISTORTION, BEAM) else 1)
        # A copper cavity's decay has only a dozen samples.
        margin += 2 * np.nanstd(np.diff(curves.gap)) / np.sqrt(curves.gap.size)
        assert gap_of(key, curves) == pytest.approx(true - zero * (key == BEAM), abs=margin), key
    return None


def assert_says_why(key, bench):
    found, _ = traced(bench)
    curves = blame_curves(key, found, bench.limits)
    assert not curves.gap.size
    assert curves.title == f"This pulse cannot show it: {found.why_unknown(key)}"


def test_the_worst_fault_comes_first():
    bench = shared()
    bench.station.inject(detuning_hz=3000, receiver_drift_deg=1.2, receiver_gain_db=1)
    found, _ = traced(bench)
    keys = worst_first(bench.faults(found), found, bench.limits)
    assert keys == ["receiver_gain_db", "detuning_hz"]
    assert heading(keys[0], found, blamed=True).startswith("Receiver chain gain change +1.0")


@pytest.mark.parametrize("percent", [-60, -90, -98])
def test_an_arc_is_shown_also_if_it_leaves_no_decay(percent):
    bench = shared()
    bench.station.operate(beam_share=0)
    bench.station.arc(percent)
    found, _ = traced(bench)
    assert np.nanmin(blame_curves(Q, found, bench.limits).gap) == pytest.approx(percent, abs=8)
