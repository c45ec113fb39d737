"""The stations of the campaign are what it says they are. No estimator runs here."""

import numpy as np
import pytest

from benchmarks.stations import make_trial
from llrfdiag.ioc.config import config_from_dict


@pytest.mark.parametrize("number", range(4))
def test_a_trial_has_the_faults_that_it_names(number):
    config, calibration, test, (design, cases, truths) = make_trial(number)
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
