"""Each value against the pulses, kept for a plot in memory that does not grow."""

import numpy as np

from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.result import VALUES, Diagnosis

# Several to a pixel. It must be even.
_MOST_BINS = 4096


class BinnedValues:
    """The least and greatest value in each bin of `pulses_per_bin` pulses.

    A bin holds one pulse until the bins run out, and then neighbours are merged. Since the extremes
    are kept, a fault of a single pulse stays in view however long the recording.
    """

    def __init__(self) -> None:
        self.pulses = 0
        self.pulses_per_bin = 1
        # Whether every pulse has a time, and a later one than the pulse before.
        self.timed = True
        self._latest_ns = 0
        # The values, then the same where they are undecided, and the time in seconds since 1970.
        self._least = np.full((_MOST_BINS, 2 * len(VALUES) + 1), np.nan)
        self._most = self._least.copy()

    def add(self, time_ns: int | None, diagnosis: Diagnosis) -> None:
        """Take the next pulse."""
        self.timed &= time_ns is not None and time_ns > self._latest_ns
        self._latest_ns = time_ns or 0
        if self.pulses == _MOST_BINS * self.pulses_per_bin:
            self.pulses_per_bin *= 2
            for bins, extreme in ((self._least, np.fmin), (self._most, np.fmax)):
                bins[: _MOST_BINS // 2] = extreme(bins[0::2], bins[1::2])
                bins[_MOST_BINS // 2 :] = np.nan
        decided = np.array([getattr(diagnosis, name) for name in VALUES])
        undecided = np.where(np.isnan(decided), list(map(diagnosis.number, VALUES)), np.nan)
        row = np.array([*decided, *undecided, self._latest_ns * 1e-9])
        at = self.pulses // self.pulses_per_bin
        np.fmin(self._least[at], row, out=self._least[at])
        np.fmax(self._most[at], row, out=self._most[at])
        self.pulses += 1

    def _column(self, column: int) -> tuple[FloatArray, FloatArray]:
        bins = -(-self.pulses // self.pulses_per_bin)
        return self._least[:bins, column], self._most[:bins, column]

    def extremes(self, name: str, *, undecided: bool = False) -> tuple[FloatArray, FloatArray]:
        """The least and the greatest of a value in each bin; NaN where it is unknown.

        They are of the pulses in which it was decided, or else of those in which it was not.
        """
        return self._column(VALUES.index(name) + undecided * len(VALUES))

    def places(self) -> tuple[FloatArray, FloatArray]:
        """Each bin's first and last pulse: as times in seconds if `timed`, else as indices."""
        if self.timed:
            return self._column(-1)
        first = np.arange(0, self.pulses, self.pulses_per_bin, dtype=np.float64)
        return first, np.minimum(first + self.pulses_per_bin, self.pulses) - 1
