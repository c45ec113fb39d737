"""Notices the holes that an overflowing buffer of the appliance leaves in a range.

The appliance empties each PV's buffer at regular times, usually every 10 s. A full one drops its
oldest samples, so what is left is a burst of pulses before each emptying, and then a silence. A
single such silence would pass for a pause of the machine.
"""

import collections
import logging

from llrfdiag.offline.times import iso

_log = logging.getLogger(__name__)

# A silence is so many periods long. So many of them, evenly spaced, are no accident.
_SILENT_PERIODS, _IN_A_ROW = 10, 3
_UNEVEN_SHARE, _LONGEST_CYCLE_S = 0.1, 120.0


class Bursts:
    """Warns once. A range may be read twice, and then the time runs back."""

    def __init__(self) -> None:
        self._last_ns = self._period_ns = 0
        self._silences = collections.deque[tuple[int, int]](maxlen=_IN_A_ROW)
        self._said = False

    def add(self, time_ns: int) -> None:
        """Take the time of each pulse."""
        interval_ns = time_ns - self._last_ns
        if interval_ns < 0:
            self._silences.clear()
        elif self._period_ns and interval_ns > _SILENT_PERIODS * self._period_ns:
            self._silences.append((self._last_ns, interval_ns))
            self._judge()
        self._period_ns = max(interval_ns, 0) if self._last_ns else 0
        self._last_ns = time_ns

    def _judge(self) -> None:
        if self._said or len(self._silences) < _IN_A_ROW:
            return
        (first_ns, _), (second_ns, length_ns), (third_ns, _) = self._silences
        cycle_s, next_s = (second_ns - first_ns) / 1e9, (third_ns - second_ns) / 1e9
        if abs(cycle_s - next_s) < _UNEVEN_SHARE * cycle_s and cycle_s < _LONGEST_CYCLE_S:
            self._said = True
            _log.warning(
                "from %s, the archive has no pulse for %.1f s in every %.0f s. Unless the machine "
                "pulses in such bursts, the appliance's buffers overflowed and a fault may be "
                "missing: shorten the waveforms' sampling period, which above 10 Hz needs a lower "
                "minimumSamplingPeriod in the appliance",
                iso(first_ns),
                length_ns / 1e9,
                cycle_s,
            )
