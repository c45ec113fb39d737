"""The stations of the campaign are what it says they are. No estimator runs here."""

from collections import Counter

import numpy as np
import pytest

from benchmarks.stations import draw_design, make_trial
from llrfdiag.config import config_from_dict


@pytest.mark.parametrize("linac", [False, True])
@pytest.mark.parametrize("number", range(4))
def test_a_trial_has_the_faults_that_it_names(number, linac):
    config, calibration, test, (design, cases, truths) = make_trial(number, linac_flaws=linac)
    assert config_from_dict(config).cavities.keys() == {"CAV"}
    assert calibration["drive"].shape == (64, design.samples)
    assert test["pickup"].shape == (180, design.samples)
    hz = design.cavity.half_bandwidth_hz
    # Each as a share of the size of its fault.
    sizes = np.array(
        [
            (t.detuning_hz / (0.3 * hz), t.forward_drift_deg / 3, t.receiver_drift_deg / 3)
            for t in truths
        ]
    )
    for case, expected in zip(dict.fromkeys(cases), np.eye(5, 3, -1), strict=True):
        mean = sizes[np.array(cases) == case].mean(axis=0)
        assert abs(mean) == pytest.approx(expected, abs=0.25)
    distorted = [truth.forward_distortion_percent > 1 for truth in truths]
    assert distorted == [case == "distortion" for case in cases]


def test_linac_flaws_come_on_top_of_the_same_station():
    seen = Counter()
    for seed in range(40):
        plain = draw_design("4 kHz", np.random.default_rng(seed))
        linac_rng = np.random.default_rng([seed, 1])
        design = draw_design("4 kHz", np.random.default_rng(seed), linac_rng=linac_rng)
        assert design.flaws[: len(plain.flaws)] == plain.flaws
        assert (design.noise, design.hardware.gains) == (plain.noise, plain.hardware.gains)
        seen.update(design.flaws[len(plain.flaws) :])

        matched = max(map(abs, design.hardware.source.reflections)) <= 0.1
        assert design.cavity.circulator == matched
        assert design.config()["cavities"]["CAV"].get("circulator", True) == matched
        timing = design.cavity.timing_s
        share = (timing.flattop - timing.rf_on) / (timing.rf_off - timing.rf_on)
        assert (0.029 < share < 0.071) == any("short" in flaw for flaw in design.flaws)
    assert seen.keys() == {
        *("short-ramp", "short-step", "rf-switch", "windup", "reflecting-source", "cut-off"),
        *("multipacting", "field-emission", "monitor-wander"),
    }
