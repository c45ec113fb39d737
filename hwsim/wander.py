"""The slow wander of parts whose cables and mixers are their own, such as the two monitors."""

import math
from collections.abc import Mapping

import numpy as np


class Wander:
    """An independent Ornstein-Uhlenbeck process for each of some fields of `InjectedFaults`.

    From one pulse to the next,  v <- a v + rms sqrt(1 - a^2) n,  with a = exp(-period /
    correlation) and a standard normal n. They start from zero, as the chains' drifts do.
    """

    def __init__(
        self,
        rms: Mapping[str, float],
        correlation_s: float,
        period_s: float,
        rng: np.random.Generator,
    ) -> None:
        self._keys, self._keep = list(rms), math.exp(-period_s / correlation_s)
        self._kick = np.array(list(rms.values())) * math.sqrt(1 - self._keep**2)
        self._values, self._rng = np.zeros(len(rms)), rng

    def next_pulse(self) -> dict[str, float]:
        """This pulse's values. It is empty if nothing wanders."""
        if not self._kick.any():
            return {}
        values = dict(zip(self._keys, self._values.tolist(), strict=True))
        kicks = self._kick * self._rng.standard_normal(len(self._keys))
        self._values = self._keep * self._values + kicks
        return values
