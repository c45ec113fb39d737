"""Three real cavities, raw and self-calibrated, against independent references.

The references are from llrflibs 1.0.2, whose own two methods differ by up to 12 Hz on FLASH, and
for Bedrock's detuning from that project's fit. The pulses are not part of this project. Put them
in a folder, and name it in LLRFDIAG_MEASURED_DATA:

flash-cavity-1.npz, -2, -3, -5
    Those cavities' columns of example/data_directivity.mat in aaqiao/LLRFLibsPy at 4a6a82c (BSD
    3-Clause, Paul Scherrer Institut), measured at DESY. Save them as the complex arrays probe,
    vfor, vref and dac.
gun.mat
    example/data_Gun_wfs.mat of the same repository.
bedrock-pulse.dat
    dsp/digaree/fitter_dat/pulse.dat in BerkeleyLab/Bedrock at 235f3e3 (its BSD-style licence,
    Lawrence Berkeley National Laboratory).
"""

import dataclasses
import functools
import math
from pathlib import Path

import numpy as np
import pytest

from llrfdiag.config import load_config
from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.calibration.procedure import calibrate
from llrfdiag.estimator.calibration.selection import CalibrationError
from llrfdiag.estimator.supervision.limits import LOCATION_OF, faults, judge
from llrfdiag.formats.pulses import open_pulses

EXAMPLES = Path(__file__).parents[2] / "examples"
FLASH, GUN, BEDROCK = "flash-cavity-1.npz", "gun.mat", "bedrock-pulse.dat"
# None of them recorded a reference.
# These pulses have neither a reference nor beam.
DRIFTS = [
    name for name in LOCATION_OF if name.startswith(("forward", "rec", "refl")) and "deg" in name
]


# How well the references themselves are known.
SPREAD_HZ = {"flash": 12, "gun": 2.5e3, "bedrock": 1}


def machine(name):
    return name.split("-")[0].split(".")[0]


def turned(pulse, calibration, rows, turn):
    """A cable turns the signal, but neither its receiver's offset nor the zeros of no data."""
    offsets = np.c_[[calibration.receivers[row].offset for row in rows]]
    pulse[rows] = np.where(pulse[rows] == 0, 0, offsets + (pulse[rows] - offsets) * turn)
    return pulse


@pytest.fixture(scope="module")
def station(measured):
    @functools.cache
    def calibrated(name, **changes):
        config = load_config(EXAMPLES / f"{machine(name)}.yaml").select(None)
        with open_pulses(measured / name, config.inputs) as recording:
            (pulse,) = (recorded.pulse.samples for recorded in recording)
        cavity = dataclasses.replace(config.cavity, **changes)
        return pulse, cavity, calibrate(cavity, [pulse]), config.limits

    def load(name, **changes):
        pulse, cavity, calibration, limits = calibrated(name, **changes)
        return pulse.copy(), Analyzer(cavity, calibration), limits

    return load


@pytest.mark.parametrize(
    ("name", "half_bandwidth_hz", "tolerance_hz", "references"),
    [
        (FLASH, 219.7, 20, {(550, 650): 32, (850, 950): 0, (1190, 1290): -24}),
        ("flash-cavity-2.npz", 226.2, 20, {(550, 650): 81, (850, 950): 27, (1190, 1290): -30}),
        ("flash-cavity-5.npz", 222.9, None, {}),
        (GUN, 352.2e3, None, {(780, 911): -2e3, (940, 1050): -2e3}),
        (BEDROCK, 15.72, 5, {(100, 101): 17.7, (200, 201): -10.3, (230, 231): -11.0}),
    ],
)
def test_bandwidth_and_detuning(station, name, half_bandwidth_hz, tolerance_hz, references):
    pulse, analyzer, limits = station(name)
    diagnosis = analyzer.analyze(pulse, traces=True)
    found = {window: diagnosis.traces.detuning_hz[slice(*window)].mean() for window in references}
    print(f"{name}: half-bandwidth {diagnosis.half_bandwidth_hz:.2f} Hz, detuning {found}")
    assert diagnosis.half_bandwidth_hz == pytest.approx(half_bandwidth_hz, rel=0.02)
    if tolerance_hz:
        assert found == pytest.approx(references, abs=tolerance_hz)
    assert faults(diagnosis, limits) == []
    if references:
        sigma_hz = math.hypot(diagnosis.detuning_sigma_hz, SPREAD_HZ[machine(name)])
        assert found == pytest.approx(references, abs=3 * sigma_hz)


def test_the_guns_detuning_is_negative(station):
    pulse, analyzer, _ = station(GUN)
    diagnosis = analyzer.analyze(pulse)
    # Nearer to the reference of -2 kHz than to zero.
    assert diagnosis.detuning_hz < -1e3
    assert diagnosis.decay_detuning_hz < -1e3


@pytest.mark.parametrize("added_hz", [-20e3, -2e3, 2e3, 20e3])
def test_a_known_detuning_added_to_the_gun_comes_back(station, added_hz):
    pulse, analyzer, _ = station(GUN)
    before = analyzer.analyze(pulse)
    # Waves that all turn at this pace are those of a cavity that is so much further off tune.
    samples = np.arange(pulse.shape[1]) - analyzer.cavity.windows.flattop
    ramp = np.exp(1j * added_hz * analyzer.cavity.radians_per_hz * samples)
    after = analyzer.analyze(turned(pulse, analyzer.calibration, [0, 1, 2], ramp))
    assert after.detuning_hz - before.detuning_hz == pytest.approx(added_hz, rel=0.03)
    assert after.decay_detuning_hz - before.decay_detuning_hz == pytest.approx(added_hz, rel=0.03)


def test_monitors_that_miss_the_pickup_are_refused_for_that(station):
    with pytest.raises(CalibrationError, match=r"miss the pickup by 16 ?%") as refusal:
        station("flash-cavity-3.npz")
    assert "rf_off" not in str(refusal.value)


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
    after = analyzer.analyze(turned(pulse, analyzer.calibration, rows, np.exp(1j * np.radians(2))))
    expected = {key: 2 * (key == moved) for key in DRIFTS}
    assert {key: getattr(after, key) for key in DRIFTS} == pytest.approx(expected, abs=0.001)
    assert after.detuning_hz == pytest.approx(before.detuning_hz, abs=0.01)
    assert faults(judge(after, limits), limits) == [LOCATION_OF[moved]]


@pytest.mark.parametrize(("number", "words"), [(2, "reflected is weak"), (5, "may be clipped")])
def test_a_poor_reflected_channel_is_named(station, number, words):
    warnings = station(f"flash-cavity-{number}.npz")[1].calibration.warnings
    assert any(warning.startswith("reflected") and words in warning for warning in warnings)
    assert station(FLASH)[1].calibration.warnings == ()
