"""The flaws of real receivers and amplifiers are learned, and then raise nothing."""

from dataclasses import replace

import numpy as np
import pytest

from llrfdiag.hwsim.settings import (
    FLAWED,
    IMPERFECT,
    PAPER_CAVITY,
    Modulator,
    ReceiverFlaws,
    with_pretrigger,
)
from tests.estimator.support import SUPERCONDUCTING, assert_right, build, shared

OFFSETS = (0.005 + 0.002j, -0.004 + 0.007j, 0.003 - 0.008j)


def receivers(name, values, **others):
    return {"receivers": tuple(ReceiverFlaws(**{name: value}, **others) for value in values)}


def flawed(flaws, **settings):
    return build(hardware=replace(IMPERFECT, **flaws), pulses=32, **settings)


FLAWS = {
    "imbalance": receivers("imbalance", (0.01, -0.007j, 0.005 + 0.005j)),
    "receiver compression": receivers("compression", (0.02, 0.005, 0.01)),
    "phase noise": {"phase_noise_deg": 0.1},
    "trigger jitter": {"trigger_jitter_samples": 0.5},
    "saturation": {"saturation_level": 2.5, "saturation_phase_deg": 15},
    "high-voltage jitter": {"modulator": Modulator(jitter_deg=1)},
    "droop": {"modulator": Modulator(droop_deg_per_ms=10)},
    "ripple": {"modulator": Modulator(ripple_deg=1)},
    "soft edges": {"edge_samples": 10},
}


@pytest.mark.parametrize("flaw", FLAWS)
def test_each_flaw_alone(flaw):
    bench = flawed(FLAWS[flaw])
    if flaw == "high-voltage jitter":
        # It is a true drift of the forward chain, so a site would set its limits beyond it.
        wide = {"forward_drift_deg": bench.limits["forward_drift_deg"]._replace(low=-5, high=5)}
        bench.limits = bench.limits | wide
    assert_right(bench, share=0.01, deg=0.3)


def test_all_flaws_together():
    assert_right(shared("flawed"), share=0.01, deg=0.3)


def test_all_flaws_on_the_superconducting_cavity():
    assert_right(build(**SUPERCONDUCTING, hardware=FLAWED, noise=3e-4, pulses=32), share=0.03)


@pytest.mark.parametrize("lead_s", [0, 30e-6], ids=["no samples before RF", "some"])
def test_offsets_are_found(lead_s):
    cavity = with_pretrigger(PAPER_CAVITY, lead_s)
    bench = flawed(receivers("offset", OFFSETS), cavity=cavity, samples=1030)
    found = np.array([each.offset for each in bench.calibration.receivers]) / IMPERFECT.gains[:3]
    assert found == pytest.approx(OFFSETS, abs=5e-4)
    assert_right(bench)


@pytest.mark.parametrize("delays", [(3, 0, 0, 0), (0, 4, 0, 0), (0, 0, -2.5, 0), (1.4, -2, 3, 2)])
def test_cable_delays_are_found(delays):
    bench = flawed({"delays_samples": delays})
    found = [each.shift + sum(each.taps) for each in bench.calibration.receivers]
    # They count from the forward channel's.
    assert found == pytest.approx(np.subtract(delays[:3], delays[1]), abs=0.25)
    assert_right(bench)


@pytest.mark.parametrize("spur_hz", [110e3, -73e3])
def test_a_spur_is_found(spur_hz):
    bench = flawed(receivers("spur", (0.003, 0.005, 0.005), spur_hz=spur_hz))
    strongest, *others = bench.calibration.spurs
    assert strongest == pytest.approx(spur_hz * 1e-6, abs=1e-4)
    # Its mirror image may be listed too, which costs only time.
    assert others == pytest.approx([-strongest] * len(others), abs=1e-4)
    assert_right(bench)


def test_good_receivers_get_no_flaws(calibrated):
    assert calibrated.calibration.spurs == ()
    for each in calibrated.calibration.receivers:
        assert abs(each.offset) < 3e-4 and abs(each.image) < 1e-3 and abs(each.compression) < 1e-3
        assert abs(each.shift + sum(each.taps)) < 0.25
