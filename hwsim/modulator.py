"""The amplifier's high-voltage supply, whose every wobble turns the phase of the forward wave."""

import math
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.model import Cavity, ComplexArray, FloatArray
from llrfdiag.hwsim.settings import InjectedFaults, Modulator


class ModulatorPhase(NamedTuple):
    """The phase that the supply adds at each sample, in degrees, in three parts."""

    # The same in every healthy pulse, so no drift: the droop, and a ripple locked to the trigger.
    repeating: FloatArray
    # Healthy, but different in each pulse: the jitter, and a free-running ripple.
    varying: FloatArray
    # The faults: a new droop and a new ripple.
    new: FloatArray


def modulator_phase(
    modulator: Modulator,
    faults: InjectedFaults,
    cavity: Cavity,
    samples: int,
    rng: np.random.Generator,
) -> ModulatorPhase:
    """One pulse of  jitter + droop t + ripple sin(2 pi f t + start).

    The time t counts from the middle of the nominal flattop, so a droop has no mean there.
    The start of a free-running ripple is drawn anew for each pulse.
    """
    middle_s = (cavity.timing_s.flattop + cavity.timing_s.rf_off - cavity.sample_period_s) / 2
    time_s = np.arange(samples) * cavity.sample_period_s - middle_s
    start, new_start = rng.uniform(0, 2 * math.pi, 2)
    repeating = modulator.droop_deg_per_ms * 1e3 * time_s
    varying = np.full(samples, modulator.jitter_deg * rng.standard_normal())
    angle = 2 * math.pi * modulator.ripple_hz * time_s
    if modulator.ripple_locked:
        repeating += modulator.ripple_deg * np.sin(angle)
    else:
        varying += modulator.ripple_deg * np.sin(angle + start)
    new = faults.droop_deg_per_ms * 1e3 * time_s
    new += faults.ripple_deg * np.sin(2 * math.pi * modulator.new_ripple_hz * time_s + new_start)
    return ModulatorPhase(repeating, varying, new)


def modulator_gain(modulator: Modulator, phase_deg: FloatArray) -> ComplexArray:
    """The complex gain that goes with a phase, since one change of voltage causes both."""
    exponent_per_deg = complex(modulator.gain_db_per_deg * math.log(10) / 20, math.pi / 180)
    return np.asarray(np.exp(exponent_per_deg * phase_deg), np.complex128)


def distortion_percent(change: ComplexArray, power: FloatArray) -> float:
    """100 rms(g / mean(g) - 1), where g [sample] is a chain's gain over its healthy gain.

    Each sample counts by the drive's `power` [sample] in it.
    """
    if not power.any():
        return 0.0
    # Counted from the first sample, a flat gain gives exactly 0 and no rounding error.
    step = change - change[0]
    mean = np.average(step, weights=power)
    rms = np.sqrt(np.average(np.abs(step - mean) ** 2, weights=power))
    return float(100 * rms / abs(change[0] + mean))
