"""Notices a channel that sends its last waveform again while the others move on."""

import numpy as np

from llrfdiag.estimator.channels import MEASURED
from llrfdiag.estimator.compilable import compilable, mirrored
from llrfdiag.estimator.jit import compiled
from llrfdiag.estimator.model import ComplexArray
from llrfdiag.estimator.phasor import power
from llrfdiag.estimator.reasons import NO_REASON, Code, Reason

_SAMPLES = 32
REFILL = "Check that the source fills that waveform anew at each pulse"
REPEATED = Code("repeated", "{channel} is frozen: it repeats the previous pulse", REFILL)
_REPEATED = tuple(map(REPEATED, MEASURED))


@compiled
def _repeated(pulse: ComplexArray, start: int, previous: ComplexArray, kept: ComplexArray) -> int:
    """The one measured row of a pulse [3 or 4, samples] that repeats `previous`, or -1.

    `previous` [3, _SAMPLES] holds the last pulse from sample `start` on, and `kept` gets this one.
    """
    fresh, frozen = 0, -1
    for channel in range(3):
        now = pulse[channel, start : start + _SAMPLES]
        before = previous[channel]
        same_i = same_q = True
        turns_i = turns_q = 0
        cross, energy, old_energy = 0j, 0.0, 0.0
        for k in range(now.size):
            same_i &= now[k].real == before[k].real
            same_q &= now[k].imag == before[k].imag
            cross += now[k] * before[k].conjugate()
            energy += power(now[k])
            old_energy += power(before[k])
            kept[channel, k] = now[k]
            if k >= 2:
                change, last = now[k] - now[k - 1], now[k - 1] - now[k - 2]
                turns_i += change.real * last.real < 0
                turns_q += change.imag * last.imag < 0
        moved = power(cross) < (1 - 1e-12) * energy * old_energy
        # Only noise makes a repeat suspicious, and a recording that was merely rotated or
        # scaled has no new noise.
        if 5 * max(same_i * turns_i, same_q * turns_q) > now.size:
            frozen = channel
        else:
            fresh += moved
    return frozen if fresh == 2 else -1


@mirrored
class RepeatWatch:
    """Remembers a stretch of each measured channel from one pulse to the next."""

    _start: int
    _stretches: ComplexArray
    _last: int
    remembers = ("_last",)

    def __init__(self, start: int) -> None:
        # Two stretches take turns, so that a pulse can be taken again after it was deferred.
        self._start, self._stretches = start, np.zeros((2, 3, _SAMPLES), np.complex128)
        self._last = 0

    @compilable
    def frozen(self, pulse: ComplexArray) -> Reason:
        """The refusal of a pulse in which one channel's I or Q alone is as in the pulse before."""
        previous, self._last = self._stretches[self._last], 1 - self._last
        row = _repeated(pulse, self._start, previous, self._stretches[self._last])
        return _REPEATED[row] if row >= 0 else NO_REASON
