"""Three real cavities, raw and self-calibrated, against the references of docs/accuracy.md."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest

from llrfdiag.estimator.calibration.procedure import calibrate
from llrfdiag.estimator.faults.limits import LOCATION_OF, faults
from llrfdiag.estimator.pipeline import Analyzer
from llrfdiag.ioc.config import load_config
from llrfdiag.ioc.files.pulses import open_pulses

EXAMPLES = Path(__file__).parents[2] / "examples"
FLASH, GUN, BEDROCK = "flash-cavity-1.npz", "gun.mat", "bedrock-pulse.dat"
DRIFTS = [name for name in LOCATION_OF if name.endswith("_deg")]


@pytest.fixture
def station(measured):
    def load(name, **changes):
        config = load_config(EXAMPLES / f"{name.split('-')[0].split('.')[0]}.yaml").select(None)
        with open_pulses(measured / name, config.inputs) as recording:
            (pulse,) = (recorded.pulse for recorded in recording)
        cavity = dataclasses.replace(config.cavity, **changes)
        return pulse, Analyzer(cavity, calibrate(cavity, [pulse])), config.limits

    return load


@pytest.mark.parametrize(
    ("name", "half_bandwidth_hz", "tolerance_hz", "references"),
    [
        (FLASH, 219.7, 20, {(550, 650): 32, (850, 950): 0, (1190, 1290): -24}),
        ("flash-cavity-2.npz", 226.2, 20, {(550, 650): 81, (850, 950): 27, (1190, 1290): -30}),
        ("flash-cavity-5.npz", 222.9, None, {}),
        (GUN, 352.2e3, 5e3, {(780, 911): -2e3, (940, 1050): -2e3}),
        (BEDROCK, 15.72, 5, {(100, 101): 17.7, (200, 201): -10.3, (230, 231): -11.0}),
    ],
)
def test_bandwidth_and_detuning(station, name, half_bandwidth_hz, tolerance_hz, references):
    pulse, analyzer, limits = station(name)
    diagnosis = analyzer.analyze(pulse, traces=True)
    found = {window: diagnosis.traces.detuning_hz[slice(*window)].mean() for window in references}
    print(f"{name}: half-bandwidth {diagnosis.half_bandwidth_hz:.2f} Hz, detuning {found}")
    assert diagnosis.half_bandwidth_hz == pytest.approx(half_bandwidth_hz, rel=0.02)
    assert found == pytest.approx(references, abs=tolerance_hz)
    assert faults(diagnosis, limits) == []


@pytest.mark.parametrize(
    ("name", "open_loop_s"), [(FLASH, None), (GUN, (2.8e-6, 3.5e-6)), (BEDROCK, (2e-3, 10e-3))]
)
@pytest.mark.parametrize(
    ("rows", "moved"),
    [
        ([0], "receiver_drift_deg"),
        ([1], "forward_monitor_drift_deg"),
        ([2], "reflected_monitor_drift_deg"),
        ([0, 1, 2], "forward_drift_deg"),
    ],
)
def test_a_rotation_comes_back_in_its_own_place(station, name, open_loop_s, rows, moved):
    pulse, analyzer, limits = station(name, open_loop_s=open_loop_s)
    before = analyzer.analyze(pulse)
    pulse[rows] *= np.exp(1j * np.radians(2))
    after = analyzer.analyze(pulse)
    expected = {key: 2 * (key == moved) for key in DRIFTS}
    assert {key: getattr(after, key) for key in DRIFTS} == pytest.approx(expected, abs=0.001)
    assert after.detuning_hz == pytest.approx(before.detuning_hz, abs=0.01)
    assert faults(after, limits) == [LOCATION_OF[moved]]


@pytest.mark.parametrize(("number", "words"), [(2, "reflected is weak"), (5, "may be clipped")])
def test_a_poor_reflected_channel_is_named(station, number, words):
    warnings = station(f"flash-cavity-{number}.npz")[1].calibration.warnings
    assert any(warning.startswith("reflected") and words in warning for warning in warnings)
    assert station(FLASH)[1].calibration.warnings == ()
