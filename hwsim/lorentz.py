"""Lorentz detuning: the field's pressure deforms the cavity's walls, which lowers its frequency.

The walls answer through mechanical modes. With the field x as a share of the nominal one, a mode
of angular frequency W, quality factor Q and static detuning K adds a detuning d (Hz) that obeys

    d'' + (W / Q) d' + W^2 d = -W^2 K |x|^2

Each pulse finds the modes at rest.

The tuner is set once, for a flattop mean near zero, so a later change of the setpoint or the
flattop's length really detunes the cavity.
"""

import cmath
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.model import ComplexArray

# The plant's compiled loop has room for this many.
_MAX_MODES = 3


class Mode(NamedTuple):
    """One mechanical resonance."""

    frequency_hz: float
    quality: float
    # K: how far this mode lowers the cavity's frequency under a steady nominal field.
    static_hz: float


@dataclass(frozen=True)
class Mechanics:
    """A cavity's mechanical modes, and where its tuner is set."""

    modes: tuple[Mode, ...] = ()
    # The tuner is set once, so that the nominal pulse has this mean detuning over its flattop.
    flattop_detuning_hz: float = 0.0

    def __post_init__(self) -> None:
        if len(self.modes) > _MAX_MODES:
            raise ValueError(f"a cavity may have {_MAX_MODES} mechanical modes at most")
        if any(mode.quality <= 0.5 or mode.frequency_hz <= 0 for mode in self.modes):
            raise ValueError("a mechanical mode must ring: it needs a frequency, and Q above 0.5")


RIGID = Mechanics()


class ModeStep(NamedTuple):
    """A mode over one sample: z <- turn z + push |x|^2. Re z is its detuning, in rad a sample."""

    turn: complex
    push: complex


ModeSteps = tuple[ModeStep, ModeStep, ModeStep]


def mode_steps(mechanics: Mechanics, sample_period_s: float) -> ModeSteps:
    """The exact solution of each mode's equation, for a field that is held for a sample."""
    steps = [ModeStep(0j, 0j)] * _MAX_MODES
    radians_per_hz = 2 * math.pi * sample_period_s
    for index, mode in enumerate(mechanics.modes):
        natural = mode.frequency_hz * radians_per_hz
        damping = natural / (2 * mode.quality)
        pole = complex(-damping, math.sqrt(natural**2 - damping**2))
        residue = 1j * mode.static_hz * radians_per_hz * natural**2 / pole.imag
        steps[index] = ModeStep(cmath.exp(pole), residue * (cmath.exp(pole) - 1) / pole)
    return steps[0], steps[1], steps[2]


def predetuning_hz(
    mechanics: Mechanics, sample_period_s: float, setpoint: ComplexArray, flattop: slice
) -> float:
    """The detuning of the empty cavity, for the chosen flattop mean under this field [sample]."""
    if not mechanics.modes:
        return mechanics.flattop_detuning_hz
    elapsed, response = np.arange(len(setpoint)), np.zeros(len(setpoint) + 1)
    for step in mode_steps(mechanics, sample_period_s)[: len(mechanics.modes)]:
        response[1:] += (step.push * step.turn**elapsed).real
    lorentz = float(np.convolve(abs(setpoint) ** 2, response)[flattop].mean())
    return mechanics.flattop_detuning_hz - lorentz / (2 * math.pi * sample_period_s)
