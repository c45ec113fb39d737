"""What the controller is asked to do in one pulse."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.model import Cavity, ComplexArray, FloatArray
from llrfdiag.hwsim.beam import BunchTrain, Flavour, beam_envelope, flavour_voltage
from llrfdiag.hwsim.settings import Fill, Operation, RfSwitch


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
    # 1 while RF is on, and 0 outside; it falls as the drive does.
    rf_gate: FloatArray
    # The samples for which the command goes on behind an RF switch, and whether feedback does.
    overrun: int
    windup: bool


def build_program(
    cavity: Cavity,
    operation: Operation,
    samples: int,
    edge_samples: int = 0,
    flavour: Flavour | None = None,
    switch: RfSwitch | None = None,
) -> Program:
    """The fill, the flattop, and then no drive, or one that a `switch` keeps from the amplifier.

    Soft edges are raised cosines of `edge_samples`. A `flavour` replaces the operation's beam.
    """
    timing, rate, period_s = cavity.timing_s, cavity.bandwidth, cavity.sample_period_s
    rf_on, flattop = cavity.sample(timing.rf_on), cavity.sample(timing.flattop)
    rf_off = flattop + round(operation.flattop_share * (cavity.sample(timing.rf_off) - flattop))
    fill = max(flattop - rf_on, 1)
    shape = _filling(operation.fill, np.clip(np.arange(samples + 1) - rf_on, 0, fill), fill, rate)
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
            passing[:] = beam_envelope(_beam(operation), gate, period_s)[: len(passing)]
        else:
            beam = level
            passing[:] = flavour_voltage(flavour, gate, period_s)[: len(passing)]

    drive_limit = 2.5 * float(drive.max())
    rising = drive[rf_on : rf_on + edge_samples]
    rising *= np.sin(math.pi / 2 * np.arange(1, len(rising) + 1) / (edge_samples + 1)) ** 2
    loop_closes = cavity.sample(cavity.open_loop_s[1]) if cavity.open_loop_s else rf_on
    fall, overrun = edge_samples, (switch.overrun_samples or samples) if switch else 0
    if not operation.rf_enabled:
        rf_off, fall, overrun = rf_on, 0, 0
    return Program(
        rf_on,
        # Feedback would undo a soft edge.
        max(loop_closes, rf_on + edge_samples),
        flattop,
        rf_off,
        beam_on,
        beam_off,
        np.asarray(level * shape, np.complex128),
        np.asarray(level * drive, np.complex128),
        beam,
        beam_shape,
        drive_limit,
        fall,
        _rf_gate(samples, rf_on, rf_off, fall),
        overrun,
        windup=bool(switch and switch.windup),
    )


def _filling(kind: Fill, elapsed: FloatArray, fill: int, rate: float) -> FloatArray:
    """The field after `elapsed` [sample] of the `fill` samples, rising from 0 to 1.

    It is elapsed / fill in a ramp, and otherwise (1 - exp(-r elapsed)) / (1 - exp(-r fill)).
    Under a constant drive, r is the half-bandwidth `rate`, in radians a sample.
    """
    if kind == "ramp":
        return elapsed / fill
    # The paper's figure 1 has five time constants. A cavity too slow for that gets a step.
    fill_rate = rate if kind == "step" else min(5 / fill, rate)
    return np.expm1(-fill_rate * elapsed) / math.expm1(-fill_rate * fill)


def _rf_gate(samples: int, rf_on: int, rf_off: int, fall: int) -> FloatArray:
    gate = np.zeros(samples)
    gate[rf_on:rf_off] = 1
    edge = gate[rf_off : rf_off + fall]
    edge[:] = np.cos(math.pi / 2 * np.arange(1, len(edge) + 1) / (fall + 1)) ** 2
    return gate


def _beam(operation: Operation) -> BunchTrain:
    return BunchTrain(
        ramp_share=operation.beam_ramp_share,
        tilt=operation.beam_tilt,
        chop_share=operation.beam_chop_share,
        chop_period_us=operation.beam_chop_period_us,
    )
