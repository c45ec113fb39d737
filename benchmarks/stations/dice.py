"""How a random station's flaws and their sizes are drawn."""

import cmath
import math

import numpy as np

__all__ = ["Dice"]

_CHANCE = 1 / 3


class Dice:
    """Draws flaws, and keeps the names of those that are present."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self.flaws: list[str] = []

    def has(self, flaw: str) -> bool:
        """Whether the station has this flaw."""
        present = bool(self.rng.random() < _CHANCE)
        if present:
            self.flaws.append(flaw)
        return present

    def between(self, low: float, high: float) -> float:
        """Uniform from `low` to `high`."""
        return float(self.rng.uniform(low, high))

    def size(self, most: float) -> float:
        """Large enough to matter: from a fifth of `most` up to it."""
        return most * self.between(0.2, 1)

    def signed(self, most: float) -> float:
        """A `size` of either sign."""
        return math.copysign(self.size(most), self.between(-1, 1))

    def phasor(self, most: float) -> complex:
        """A `size` at any phase."""
        return cmath.rect(self.size(most), self.between(-math.pi, math.pi))
