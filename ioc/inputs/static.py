"""The latest value of each input that is posted only when it changes."""

import math
from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from llrfdiag.config.inputs import is_static
from llrfdiag.ioc.inputs.events import Cause, PulseLoss


class StaticValues:
    """Such a value holds until the next, whatever its timestamp. Indices are those of `sources`."""

    def __init__(self, sources: Sequence[str]) -> None:
        self._sources = sources
        # Each one's samples, or what becomes of a pulse for want of them. Pulses from before
        # the first value are not ours to miss, as with any PV that has yet to connect.
        self.values: dict[int, NDArray[Any] | PulseLoss] = {
            index: PulseLoss(Cause.INCOMPLETE, f"no waveform came from {name}")
            for index, name in enumerate(sources)
            if is_static(name)
        }
        self._arrived_s = dict.fromkeys(self.values, -math.inf)

    def hold(
        self, index: int, arrived_s: float, samples: NDArray[Any] | None, invalid: bool
    ) -> None:
        """Take a value, unless a later one has overtaken it."""
        if samples is None or arrived_s < self._arrived_s[index]:
            return
        self._arrived_s[index] = arrived_s
        reason = f"{self._sources[index]} has the severity INVALID"
        self.values[index] = PulseLoss(Cause.INVALID, reason, rejected=1) if invalid else samples

    def forget(self, index: int) -> None:
        """A PV that is disconnected may change unseen."""
        if self._arrived_s[index] > -math.inf:
            reason = f"{self._sources[index]} is not connected"
            self.values[index] = PulseLoss(Cause.INCOMPLETE, reason, missed=1)

    def insert(self, arrays: list[NDArray[Any]]) -> PulseLoss | None:
        """Put the values in their places among a pulse's other arrays, or say why not."""
        for index, value in self.values.items():
            if isinstance(value, PulseLoss):
                return value
            arrays.insert(index, value)
        return None
