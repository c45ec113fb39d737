"""Multipacting and field emission: electrons that take power from the field, by its level.

With the field x as a share of the nominal one, they raise the half-bandwidth from w to
w (1 + loss(|x|)). Like a loss in the walls, this leaves the coupler as it is.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.jit import inlined


@dataclass(frozen=True)
class Multipacting:
    """loss(a) = peak sin^2(pi (a - low) / (high - low))  for low < a < high, and 0 elsewhere."""

    # The mean of the peak, as a share of the nominal half-bandwidth.
    loss: float = 0.0
    # The levels low and high.
    band: tuple[float, float] = (0.2, 0.5)
    # The peak is drawn anew for each pulse, uniformly within this share of its mean.
    spread: float = 0.5

    def __post_init__(self) -> None:
        if not 0 <= self.band[0] < self.band[1]:
            raise ValueError("a band of multipacting needs two levels: 0 <= low < high")
        if not (self.loss >= 0 and 0 <= self.spread <= 1):
            raise ValueError("multipacting needs a loss of 0 or more, and a spread from 0 to 1")


@dataclass(frozen=True)
class FieldEmission:
    """loss(a) = loss a^1.5 exp(steepness (1 - 1 / a))

    Fowler and Nordheim's current, averaged over an RF period, goes as a^2.5 exp(-steepness / a).
    It gains a voltage that goes as a, and the stored energy goes as a^2.
    """

    # At the nominal field, as a share of the nominal half-bandwidth.
    loss: float = 0.0
    # With 10, the loss doubles for 6 % more field.
    steepness: float = 10.0

    def __post_init__(self) -> None:
        if not (self.loss >= 0 and self.steepness > 0):
            raise ValueError("field emission needs a loss of 0 or more, and a steepness above 0")


class Electrons(NamedTuple):
    """Both in one pulse, for the plant's compiled loop. The losses are in radians a sample."""

    multipacting: float
    low: float
    high: float
    emission: float
    steepness: float


NO_ELECTRONS = Electrons(0.0, 0.0, 0.0, 0.0, 0.0)


def draw_electrons(
    multipacting: Multipacting, emission: FieldEmission, rate: float, rng: np.random.Generator
) -> Electrons:
    """Those of the next pulse, in a cavity whose half-bandwidth is `rate` radians a sample."""
    peak = multipacting.loss * (1 + multipacting.spread * rng.uniform(-1, 1))
    low, high = map(float, multipacting.band)
    return Electrons(rate * peak, low, high, rate * emission.loss, float(emission.steepness))


@inlined
def electron_loss(electrons: Electrons, level: float) -> float:
    """What both add to the half-bandwidth at a field of this level, in radians a sample."""
    loss = 0.0
    if electrons.low < level < electrons.high:
        across = (level - electrons.low) / (electrons.high - electrons.low)
        loss += electrons.multipacting * math.sin(math.pi * across) ** 2
    if electrons.emission and level > 0:
        loss += electrons.emission * level**1.5 * math.exp(electrons.steepness * (1 - 1 / level))
    return loss
