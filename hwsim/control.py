"""The controller of an ordinary station: feedforward, and PI feedback on the drifting pickup."""

import math
from typing import Protocol

import numpy as np

from llrfdiag.estimator.jit import compiled_without_gil, inlined
from llrfdiag.estimator.model import DRIVE, Cavity, ComplexArray
from llrfdiag.hwsim.plant import AT_REST, Plant, advance, read_pickup
from llrfdiag.hwsim.program import Program

# The beam is announced, but never compensated exactly.
_BEAM_FEEDFORWARD = 0.9


class Controller(Protocol):
    """Closes a loop around the plant for one pulse."""

    def run(
        self, plant: Plant, course: ComplexArray, program: Program, beam: bool, pulse: ComplexArray
    ) -> ComplexArray:
        """Fill `pulse` and return the true field.

        On entry `pulse` holds each channel's noise, and in the drive's row that of the setpoint.
        """


@inlined
def limited(command: complex, limit: float) -> complex:
    """The command, within what the DAC can give."""
    power = command.real**2 + command.imag**2
    return command if power <= limit**2 else command * (limit / math.sqrt(power))


@inlined
def after_rf_off(program: Program, last: complex, elapsed: int) -> complex:
    """The command `elapsed` samples after RF off, from the `last` one before it.

    It is held behind an RF switch, and otherwise falls to zero as a raised cosine.
    """
    if program.overrun:
        return last if elapsed < program.overrun else 0j
    if elapsed >= program.fall:
        return 0j
    return last * math.cos(math.pi / 2 * (elapsed + 1) / (program.fall + 1)) ** 2


@compiled_without_gil
def _run(
    plant: Plant,
    course: ComplexArray,
    program: Program,
    beam: complex,
    pulse: ComplexArray,
    proportional: float,
    integral: float,
) -> ComplexArray:
    field = np.empty(pulse.shape[1], np.complex128)
    state, accumulated = AT_REST, 0j
    loop_opens = program.rf_off + (program.overrun if program.windup else 0)
    for k in range(len(field)):
        field[k] = state.field
        pickup = read_pickup(plant, state, course, pulse, k)
        command = 0j
        if program.rf_on <= k < loop_opens:
            wanted = program.feedforward[k]
            if program.beam_on <= k < program.beam_off:
                wanted += beam * program.beam_shape[k]
            if k >= program.loop_closes:
                error = program.setpoint[k] + pulse[DRIVE, k] - pickup
                accumulated = limited(accumulated + integral * error, program.drive_limit)
                wanted += proportional * error + accumulated
            command = limited(wanted, program.drive_limit)
        elif k >= program.rf_off:
            command = after_rf_off(program, pulse[DRIVE, program.rf_off - 1], k - program.rf_off)
        state = advance(plant, plant.linac, state, course, pulse, k, command)
    return field


class PIController:
    """Gains that follow from the cavity, and leave room for three samples of delay."""

    def __init__(self, cavity: Cavity) -> None:
        rate = cavity.bandwidth
        crossover = min(0.2, 20 * rate)
        self._proportional = crossover / rate
        self._integral = self._proportional * max(rate, crossover / 8)

    def run(
        self, plant: Plant, course: ComplexArray, program: Program, beam: bool, pulse: ComplexArray
    ) -> ComplexArray:
        """See `Controller.run`."""
        compensation = _BEAM_FEEDFORWARD * program.beam * beam
        return _run(plant, course, program, compensation, pulse, self._proportional, self._integral)
