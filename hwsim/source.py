"""An amplifier with no circulator, which sends a share of the reflected wave back to the cavity.

With the forward chain's output A, the source's reflection G and the round trip T, the waves at
the cavity's coupler are

    F(t) = A(t) + G R(t - T)        R(t) = F(t) - kappa x(t)

So a cavity of half-bandwidth w and detuning dw, both in rad/s, decays as exp(s t), where

    s = -w + j dw - w kappa g / (1 - g)        g = G exp(-s T)
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.jit import inlined
from llrfdiag.estimator.model import ComplexArray


@dataclass(frozen=True)
class RfSource:
    """The amplifier's output, as the cavity's coupler sees it."""

    # G, which holds the waveguide's loss and phase there and back.
    reflection: complex = 0j
    # G after RF off, if it differs. A tube that is cut off is nearly an open circuit.
    cut_off_reflection: complex | None = None
    # T. It is rounded to the plant's steps, and takes at least one.
    round_trip_samples: float = 0.25

    def __post_init__(self) -> None:
        if not all(abs(each) < 1 for each in self.reflections):
            raise ValueError("a source must reflect less than it receives: a share under 1")
        if not self.round_trip_samples >= 0:
            raise ValueError("the round trip to the source must be 0 samples or more")

    @property
    def reflections(self) -> tuple[complex, complex]:
        """G with RF on, and after RF off."""
        cut_off = self.reflection if self.cut_off_reflection is None else self.cut_off_reflection
        return complex(self.reflection), complex(cut_off)


MATCHED = RfSource()


class Waveguide(NamedTuple):
    """A `RfSource` for the plant's compiled loop."""

    running: complex
    cut_off: complex
    # R at the start of each step of the last round trip, and its mean over the step. A ring.
    waves: ComplexArray


def build_waveguide(source: RfSource, steps_per_sample: int) -> Waveguide:
    """An empty waveguide, for a plant that takes this many steps in a sample."""
    steps = max(1, round(source.round_trip_samples * steps_per_sample))
    running, cut_off = source.reflections
    return Waveguide(running, cut_off, np.zeros((2, steps), np.complex128))


@inlined
def returning(guide: Waveguide, step: int, gate: float) -> tuple[complex, complex]:
    """G R(t - T) at the start of a step, and its mean over the step.

    Steps count from the pulse's first sample. `gate` is 1 with RF on, and 0 once it is cut off.
    """
    steps = guide.waves.shape[1]
    if step < steps:
        return 0j, 0j
    reflection = guide.cut_off + gate * (guide.running - guide.cut_off)
    return reflection * guide.waves[0, step % steps], reflection * guide.waves[1, step % steps]


@inlined
def send_back(guide: Waveguide, step: int, start: complex, mean: complex) -> None:
    """Take in R at the start of a step and its mean over it, after `returning` for that step."""
    slot = step % guide.waves.shape[1]
    guide.waves[0, slot], guide.waves[1, slot] = start, mean
