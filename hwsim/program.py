"""What the controller is asked to do in one pulse."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.model import Cavity, ComplexArray
from llrfdiag.hwsim.beam import Beam, Flavour, beam_envelope, flavour_voltage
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
    # The beam's voltage at sample k is beam * beam_shape[k].
    beam: complex
    beam_shape: ComplexArray
    drive_limit: float
    # The samples over which the drive dies away from rf_off.
    fall: int


def build_program(
    cavity: Cavity,
    operation: Operation,
    samples: int,
    edge_samples: int = 0,
    flavour: Flavour | None = None,
) -> Program:
    """An exponential fill as in the paper's figure 1, the flattop, and then no drive.

    Soft edges are raised cosines of `edge_samples`. A `flavour` replaces the operation's beam.
    """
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
    beam = level * cmath.rect(operation.beam_loading, math.radians(operation.beam_phase_deg))
    beam_shape = np.zeros(samples, np.complex128)
    opens_s, closes_s = operation.beam_gate_s or (timing.beam_on, timing.beam_off)
    if opens_s is not None and closes_s is not None and operation.rf_enabled:
        beam_on = cavity.sample(opens_s)
        gate = cavity.sample(closes_s) - beam_on
        beam_off = min(beam_on + round(operation.beam_gate_share * gate), rf_off)
        passing = beam_shape[beam_on:beam_off]
        if flavour is None:
            passing[:] = beam_envelope(_beam(operation), gate, cavity.sample_period_s)[
                : len(passing)
            ]
        else:
            beam = level
            passing[:] = flavour_voltage(flavour, gate, cavity.sample_period_s)[: len(passing)]

    drive_limit = 2.5 * float(drive.max())
    rising = drive[rf_on : rf_on + edge_samples]
    rising *= np.sin(math.pi / 2 * np.arange(1, len(rising) + 1) / (edge_samples + 1)) ** 2
    loop_closes = cavity.sample(cavity.open_loop_s[1]) if cavity.open_loop_s else rf_on
    return Program(
        rf_on,
        # Feedback would undo a soft edge.
        max(loop_closes, rf_on + edge_samples),
        flattop,
        rf_off if operation.rf_enabled else rf_on,
        beam_on,
        beam_off,
        level * shape,
        level * drive,
        beam,
        beam_shape,
        drive_limit,
        fall=edge_samples if operation.rf_enabled else 0,
    )


def _beam(operation: Operation) -> Beam:
    return Beam(
        ramp_share=operation.beam_ramp_share,
        tilt=operation.beam_tilt,
        chop_share=operation.beam_chop_share,
        chop_period_us=operation.beam_chop_period_us,
    )
