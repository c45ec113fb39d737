"""The pulses of one random station: some to calibrate from, and then healthy and faulty ones.

It calibrates from 64 pulses. Then come 100 healthy ones, and 20 with each of four faults: detuning
by 0.3 half-bandwidths, 3 degrees of forward drift, 3 degrees of receiver drift, and a new ripple or
droop of 1.5 to 3 % rms. True drifts count from their means in the calibration's pulses.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from benchmarks.stations.designs import KINDS, Design, draw_design
from llrfdiag.estimator.channels import CHANNELS
from llrfdiag.estimator.model import DRIVE, ComplexArray
from llrfdiag.hwsim.station import REFERENCE, SimulatedStation
from llrfdiag.hwsim.truth import Truth

__all__ = ["BLAMED", "HEALTHY", "Trial", "TrialTruth", "make_trial"]

HEALTHY = "healthy"
# Each fault, and the part that a result should name for it.
BLAMED = {
    "detuning": "detuning",
    "forward": "forward_chain",
    "receiver": "receiver_chain",
    "distortion": "forward_chain",
}
_CALIBRATION_PULSES, _HEALTHY_PULSES, _FAULT_PULSES = 64, 100, 20
_ZEROED = (
    "forward_drift_deg",
    "forward_gain_db",
    "receiver_drift_deg",
    "forward_monitor_drift_deg",
    "forward_monitor_gain_db",
    "reflected_monitor_drift_deg",
    "reflected_monitor_gain_db",
)
_DRAWS = 20


class TrialTruth(NamedTuple):
    """What llrfdiag is not told."""

    design: Design
    # For each test pulse: `HEALTHY` or a key of `BLAMED`, and the simulator's truth. Its drifts
    # count from their means in the calibration's pulses, as estimates do; its traces do not.
    cases: list[str]
    pulses: list[Truth]


class Trial(NamedTuple):
    """The arguments of `llrfdiag.calibrate` and `llrfdiag.analyze`, and the right answers."""

    config: dict[str, Any]
    # [pulse, sample] for each channel.
    calibration: dict[str, ComplexArray]
    test: dict[str, ComplexArray]
    truth: TrialTruth


def make_trial(
    number: int, seed: int = 0, own_phases: bool = False, linac_flaws: bool = False
) -> Trial:
    """A station that depends only on these arguments. The kinds of cavity come in turn.

    With `own_phases`, second beams and flavours differ in phase from the first beam.
    With `linac_flaws`, the station may also have those of `benchmarks.stations.linac`.
    """
    rng, kind = np.random.default_rng([seed, number]), list(KINDS)[number % len(KINDS)]
    linac_rng = rng.spawn(1)[0] if linac_flaws else None
    for _ in range(_DRAWS):
        design = draw_design(kind, rng, own_phases, linac_rng)
        station = design.build(int(rng.integers(2**63)))
        calibration = [station.next_pulse() for _ in range(_CALIBRATION_PULSES)]
        if all(_is_regulated(design, station, pulse, truth) for pulse, truth in calibration):
            break
    else:
        raise RuntimeError(f"none of {_DRAWS} designs for station {number} holds its field")

    cases = [HEALTHY] * _HEALTHY_PULSES
    test = [station.next_pulse() for _ in cases]
    for case, fault in _faults(design, rng).items():
        station.clear()
        station.inject(**fault)
        cases += [case] * _FAULT_PULSES
        test += [station.next_pulse() for _ in range(_FAULT_PULSES)]

    zero = {
        name: float(np.mean([getattr(truth, name) for _, truth in calibration])) for name in _ZEROED
    }
    truths = [
        truth._replace(**{name: getattr(truth, name) - zero[name] for name in zero})
        for _, truth in test
    ]
    return Trial(
        design.config(), _arrays(calibration), _arrays(test), TrialTruth(design, cases, truths)
    )


def _is_regulated(
    design: Design, station: SimulatedStation, pulse: ComplexArray, truth: Truth
) -> bool:
    """The flattop is within 5 % rms of its setpoint, and the drive is seldom out of room.

    It is out of room at the controller's limit, or where the amplifier gives 90 % of its most.
    """
    program, hardware = station.program, design.hardware
    flattop = slice(program.flattop, program.rf_off)
    error = truth.traces.field[flattop] - program.setpoint[flattop]
    room = min(0.99 * program.drive_limit, 1.17 * hardware.saturation_level or math.inf)
    drive = abs(pulse[DRIVE, program.rf_on : program.rf_off] / hardware.gains[DRIVE])
    return bool(np.mean(abs(error) ** 2) < 0.05**2 and np.mean(drive > room) < 0.01)


def _faults(design: Design, rng: np.random.Generator) -> dict[str, dict[str, float]]:
    """The arguments of `SimulatedStation.inject` for each key of `BLAMED`."""
    signs = rng.choice((-1.0, 1.0), 4).tolist()
    # From 1.5 to 3 % rms. A sinusoid's peak is sqrt(2) times its rms; a slope spans sqrt(12) times.
    rms_deg = math.degrees(rng.uniform(0.015, 0.03))
    flattop_ms = 1e3 * (design.cavity.timing_s.rf_off - design.cavity.timing_s.flattop)
    ripple = {"ripple_deg": math.sqrt(2) * rms_deg}
    droop = {"droop_deg_per_ms": signs[3] * math.sqrt(12) * rms_deg / flattop_ms}
    return {
        "detuning": {"detuning_hz": signs[0] * 0.3 * design.cavity.half_bandwidth_hz},
        "forward": {"forward_drift_deg": signs[1] * 3.0},
        "receiver": {"receiver_drift_deg": signs[2] * 3.0},
        "distortion": ripple if rng.random() < 0.5 else droop,
    }


def _arrays(pulses: list[tuple[ComplexArray, Truth]]) -> dict[str, ComplexArray]:
    return {
        name: np.array([pulse[row] for pulse, _ in pulses])
        for row, name in enumerate(CHANNELS[:REFERENCE])
    }
