"""The configured coupling is only where a calibration starts."""

from dataclasses import replace

import pytest

from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.calibration.procedure import calibrate
from llrfdiag.hwsim.station import SimulatedStation


@pytest.fixture(scope="module")
def station():
    return SimulatedStation(noise=1e-4)


@pytest.fixture(scope="module")
def healthy(station):
    return [station.next_pulse()[0] for _ in range(8)]


def test_a_calibration_measures_the_coupling(station, healthy):
    unknown = replace(station.cavity, coupling_beta=None)
    measured = calibrate(unknown, healthy).measured(unknown)
    assert measured.coupling_beta == pytest.approx(station.cavity.coupling_beta, rel=0.02)


def test_no_diagnosis_rests_on_the_configured_coupling(station, healthy):
    calibration = calibrate(station.cavity, healthy)
    # A coupler that has changed is where the coupling enters.
    other = SimulatedStation(
        replace(station.cavity, half_bandwidth_hz=32e3, coupling_beta=1.94), noise=1e-4
    )
    changed = other.next_pulse()[0]
    found = {
        repr(Analyzer(replace(station.cavity, coupling_beta=beta), calibration).analyze(changed))
        for beta in (None, 0.05, 1.3, 1e4)
    }
    assert len(found) == 1
