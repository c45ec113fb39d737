"""Which stretch of pulses a calibration is handed, by one rule for the IOC and for recordings."""

import bisect

import numpy as np

from llrfdiag.estimator.calibration.procedure import CALIBRATION_PULSES
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.estimator.stages.reference import ReferenceReader

# An operator should not wait a minute for the pulses of a slow machine.
LONGEST_S = 2.0
# But it takes several pulses to learn how they scatter, and to tell a corrupt one from the rest.
FEWEST_PULSES = 8


class Batch:
    """The first usable pulse and those that follow it, up to `CALIBRATION_PULSES` or `LONGEST_S`.

    Its span is the count times the median interval, so a gap in the pulses does not cut it short.
    However slow the machine, it is not full with fewer than `FEWEST_PULSES`.
    Corrupt pulses stay in. `calibrate` chooses among them all, and refuses if most are corrupt.
    """

    most = CALIBRATION_PULSES

    def __init__(self) -> None:
        self.pulses: list[Pulse] = []
        self.full = False
        self._last_ns: int | None = None
        # Between the timestamps, from the shortest.
        self._intervals_ns: list[int] = []

    def add(self, pulse: Pulse, time_ns: int | None, *, usable: bool) -> None:
        """Offer the next pulse, its timestamp if it has one, and whether it passes screening."""
        if self.full or not (self.pulses or usable):
            return
        if time_ns is not None:
            if self._last_ns is not None:
                bisect.insort(self._intervals_ns, time_ns - self._last_ns)
            self._last_ns = time_ns
        if (count := len(self._intervals_ns)) >= FEWEST_PULSES:
            median_ns = (self._intervals_ns[count // 2] + self._intervals_ns[(count - 1) // 2]) / 2
            self.full = len(self.pulses) * median_ns >= LONGEST_S * 1e9
        if not self.full:
            self.pulses.append(pulse)
            self.full = len(self.pulses) == self.most


class ReferenceBatch(Batch):
    """The pulses from which the reference alone gets its zero. Each is usable, and shows one."""

    # A steady tone needs few, and all the cavities of an IOC may be holding theirs at once.
    most = 2 * FEWEST_PULSES

    def add(self, pulse: Pulse, time_ns: int | None, *, usable: bool) -> None:
        """As for any batch."""
        tone = pulse.get(ReferenceReader.needs)
        if usable and tone is not None and np.any(np.abs(tone) > 0):
            super().add(pulse, time_ns, usable=True)
