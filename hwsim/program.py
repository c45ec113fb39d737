"""What the controller is asked to do in one pulse."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.model import Cavity, ComplexArray
from llrfdiag.hwsim.settings import Operation

__all__ = ["Program", "build_program"]


class Program(NamedTuple):
    """The pulse's timing in samples, and the field to follow."""

    rf_on: int
    loop_closes: int
    flattop: int
    rf_off: int
    beam_on: int
    beam_off: int
    # One longer than the pulse, since the last command aims at the sample after it.
    setpoint: ComplexArray
    # The drive that a tuned, ideal cavity needs to follow it.
    feedforward: ComplexArray
    beam: complex
    drive_limit: float


def build_program(cavity: Cavity, operation: Operation, samples: int) -> Program:
    """An exponential fill as in the paper's figure 1, the flattop, and then no drive."""
    timing, rate = cavity.timing_s, cavity.half_bandwidth_hz * cavity.radians_per_hz
    rf_on, flattop = cavity.sample(timing.rf_on), cavity.sample(timing.flattop)
    rf_off = flattop + round(operation.flattop_share * (cavity.sample(timing.rf_off) - flattop))
    fill = max(flattop - rf_on, 1)
    # A cavity too slow for five time constants fills at its own pace, under a constant drive.
    fill_rate = min(5 / fill, rate)
    elapsed = np.clip(np.arange(samples + 1) - rf_on, 0, fill)
    shape = np.expm1(-fill_rate * elapsed) / math.expm1(-fill_rate * fill)
    drive = (shape[1:] - math.exp(-rate) * shape[:-1]) / -math.expm1(-rate)
    level = cmath.rect(operation.setpoint_amplitude, math.radians(operation.setpoint_phase_deg))

    beam_on = beam_off = 0
    if timing.beam_on is not None and timing.beam_off is not None and operation.rf_enabled:
        beam_on = cavity.sample(timing.beam_on)
        gate = cavity.sample(timing.beam_off) - beam_on
        beam_off = min(beam_on + round(operation.beam_gate_share * gate), rf_off)
    return Program(
        rf_on,
        cavity.sample(cavity.open_loop_s[1]) if cavity.open_loop_s else rf_on,
        flattop,
        rf_off if operation.rf_enabled else rf_on,
        beam_on,
        beam_off,
        level * shape,
        level * drive,
        level * cmath.rect(operation.beam_loading, math.radians(operation.beam_phase_deg)),
        drive_limit=2.5 * float(drive.max()),
    )
