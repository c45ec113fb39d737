"""Counts the pulses that never came, from the gaps between those that did. No client reports them.

A long interval may be a loss, a late timestamp or the start of a slower rate. So it is held
until the pulses are regular again, and only then is the sum settled.
"""

from collections import deque

__all__ = ["Rhythm"]

_JITTER = 0.25
# So many like intervals in a row are a new rate.
_STEADY = 6
_LONGEST_RUN = 16


class Rhythm:
    """The period is 0 until it is known, and never shorter than the configured one."""

    def __init__(self, repetition_hz: float | None) -> None:
        self._nominal_s = self.period_s = 1 / repetition_hz if repetition_hz else 0.0
        # Intervals not yet settled, each with the number of pulses known to lie in it.
        self._run: list[tuple[float, int]] = []
        self._irregular: deque[float] = deque(maxlen=_STEADY)
        self._lost = 0

    @property
    def settled(self) -> bool:
        """Whether no interval is being held."""
        return not self._run

    @property
    def expected_s(self) -> float:
        """The period; until that is known, the shortest interval so far, or one second."""
        return self.period_s or min(self._irregular, default=1.0)

    def restart(self) -> None:
        """Begin at a first pulse: what was lost before it leaves no gap."""
        self._lost = 0

    def note_loss(self) -> None:
        """A pulse has been counted for another cause, and will leave a gap."""
        self._lost += 1

    def advance(self, interval_s: float, pause: bool) -> int:
        """Take the interval before a pulse, and return the number now known to be missed."""
        pulses, self._lost = 1 + self._lost, 0
        each_s = interval_s / pulses
        if abs(each_s - self.period_s) < _JITTER * self.period_s:
            if not self._irregular and pulses == 1:
                return 0
            self._irregular.clear()
            self._run.append((interval_s, pulses))
            return self.settle()
        recent = self._irregular
        recent.append(each_s)
        if len(recent) == _STEADY and max(recent) < (1 + _JITTER) * min(recent):
            mean_s = sum(recent) / _STEADY
            self.period_s = mean_s if mean_s > 1.1 * self._nominal_s else self._nominal_s
            self._run.clear()
            return 0
        if pause:
            return self.settle()
        self._run.append((interval_s, pulses))
        return self.settle() if len(self._run) >= _LONGEST_RUN else 0

    def idle(self, silence_s: float) -> int:
        """Settle once the pulses have clearly stopped, rather than slowed."""
        if self._run and silence_s > max(1.0, 3 * max(self._run)[0]):
            return self.settle()
        return 0

    def settle(self) -> int:
        """The pulses missing from the intervals held so far."""
        run, self._run = self._run, []
        if not self.period_s:
            return 0
        due = round(sum(interval_s for interval_s, _ in run) / self.period_s)
        return max(due - sum(pulses for _, pulses in run), 0)
