"""Counts the pulses that never came, from the gaps between those that did. No client reports them.

A long interval may be a loss, a late timestamp, the start of a slower rate or part of a pattern.
So it is held until the pulses are regular again, and only then is the sum settled. No clock is
read: all times are sums of the intervals.
"""

from collections import deque

from llrfdiag.ioc.inputs.pattern import JITTER, Pattern, PatternFinder, alike

# So many like intervals in a row are a new rate.
_STEADY = 6
_LONGEST_RUN = 16
# A gap of more periods than this may be the one between two bursts.
_BURST_GAP_PERIODS = 3.5
# A gap that has recurred is expected again for as long as that took. One that is longer than this,
# or recurs more slowly, is the machine pausing.
_LONGEST_EXPECTED_S = 60.0
# A gap that was seen once may be a new rate's first, or an outage that must not hide the next. So
# only a short one is expected, and only as the next interval.
_LONGEST_SEEN_ONCE_S = 3.0


class Rhythm:
    """`period_s` is 0 until it is known. That of a pattern is its mean.

    That of a steady rate is never shorter than the configured one.
    """

    def __init__(self, repetition_hz: float | None) -> None:
        self._nominal_s = self.period_s = 1 / repetition_hz if repetition_hz else 0.0
        # Intervals not yet settled, each with the number of pulses known to lie in it.
        self._run: list[tuple[float, int]] = []
        self._irregular: deque[float] = deque(maxlen=_STEADY)
        self._lost = 0
        self._finder = PatternFinder()
        self._pattern: Pattern | None = None
        # When the last gap ended, and until when it is held as one that may lie between bursts.
        self._gap_ended_s = self._held_until_s = 0.0
        # The longest gap of late, which is expected until a time and for a number of pulses.
        self._recent_gap_s, self._recent_until_s, self._recent_pulses = 0.0, 0.0, 0

    @property
    def settled(self) -> bool:
        """Whether no interval is being held."""
        return not (self._pattern.owed if self._pattern else self._run)

    @property
    def expected_s(self) -> float:
        """The period; until that is known, the shortest interval so far, or one second."""
        return self.period_s or min(self._irregular, default=1.0)

    @property
    def longest_due_s(self) -> float:
        """The longest interval of the pattern, or else `period_s`."""
        return self._pattern.longest_s if self._pattern else self.period_s

    @property
    def longest_gap_s(self) -> float:
        """The longest wait for a pulse that is no sign of trouble.

        It covers a gap that has just been seen, which may be the first of a new rate or pattern.
        """
        return max(self.longest_due_s, self._recent_gap_s)

    def restart(self) -> None:
        """Begin at a first pulse: what was lost before it leaves no gap."""
        self._lost = 0
        if self._pattern:
            self._pattern.restart()

    def note_loss(self) -> None:
        """A pulse has been counted for another cause, and will leave a gap."""
        self._lost += 1

    def advance(self, interval_s: float, pause: bool) -> int:
        """Take the interval before a pulse, and return the number now known to be missed."""
        pulses, self._lost = 1 + self._lost, 0
        self._finder.add(interval_s, pulses)
        if self._recent_gap_s:
            self._recent_pulses -= 1
            if self._recent_pulses <= 0 and self._finder.time_s > self._recent_until_s:
                self._recent_gap_s = 0.0
        if self._pattern:
            return self._follow(self._pattern, interval_s, pulses, pause)
        if abs(interval_s / pulses - self.period_s) < JITTER * self.period_s:
            if self._irregular or pulses > 1:
                if self._find_pattern():
                    return 0
                self._irregular.clear()
                self._run.append((interval_s, pulses))
            elif not self._run:
                return 0
            return self.settle() if self._finder.time_s > self._held_until_s else 0
        if self._relearn(interval_s, pulses):
            return 0
        if pause:
            return self.settle()
        self._run.append((interval_s, pulses))
        now_s = self._finder.time_s
        if interval_s > _BURST_GAP_PERIODS * pulses * self.period_s:
            if now_s - interval_s - self._gap_ended_s < interval_s:
                self._held_until_s = now_s + interval_s
            self._gap_ended_s = now_s
        return self.settle() if len(self._run) >= _LONGEST_RUN else 0

    def idle(self, silence_s: float) -> int:
        """Settle once the pulses have clearly stopped, rather than slowed."""
        if self.settled:
            return 0
        held_s = max(self._run)[0] if self._run else self.longest_gap_s
        return self.settle() if silence_s > max(1.0, 3 * held_s) else 0

    def settle(self) -> int:
        """The pulses missing from the intervals held so far."""
        if self._pattern:
            return self._pattern.settle()
        run, self._run = self._run, []
        if not self.period_s:
            return 0
        due = round(sum(interval_s for interval_s, _ in run) / self.period_s)
        return max(due - sum(pulses for _, pulses in run), 0)

    def _follow(self, pattern: Pattern, interval_s: float, pulses: int, pause: bool) -> int:
        if pause:
            missed = pattern.settle()
            pattern.restart()
            self._relearn(interval_s, pulses)
            return missed
        owed = pattern.owed
        missed = pattern.advance(interval_s, pulses)
        if pattern.ended:
            self._pattern = None
        # A pulse that only makes up for a late timestamp is no sign of a new rate.
        usual = pattern.on_time or 0 <= pattern.owed < owed - missed
        # A new rate may have the very interval of the gap.
        as_gap = self._irregular and pattern.place == 0
        if not usual or (as_gap and alike(interval_s, self._irregular[-1])):
            self._relearn(interval_s, pulses)
        else:
            self._irregular.clear()
            if owed:
                self._find_pattern()
        return missed

    def _relearn(self, interval_s: float, pulses: int) -> bool:
        """Take an irregular interval. If it shows a new rate or pattern, nothing held is lost."""
        if (1 - JITTER) * self.longest_gap_s < interval_s / pulses < _LONGEST_EXPECTED_S:
            self._expect_again(interval_s / pulses)
        recent = self._irregular
        recent.append(interval_s / pulses)
        if len(recent) < _STEADY or max(recent) >= (1 + JITTER) * min(recent):
            return self._find_pattern()
        mean_s = sum(recent) / _STEADY
        self._adopt(mean_s if mean_s > 1.1 * self._nominal_s else self._nominal_s, None)
        return True

    def _find_pattern(self) -> bool:
        if pattern := self._finder.find(self.longest_due_s):
            self._adopt(pattern.period_s, pattern)
        return pattern is not None

    def _adopt(self, period_s: float, pattern: Pattern | None) -> None:
        self.period_s, self._pattern = period_s, pattern
        self._run.clear()

    def _expect_again(self, gap_s: float) -> None:
        in_a_row = self._irregular and alike(gap_s, self._irregular[-1])
        recurs_s = gap_s if in_a_row else self._finder.recurred_s
        if recurs_s < _LONGEST_EXPECTED_S:
            self._recent_gap_s, self._recent_pulses = gap_s, _STEADY
            self._recent_until_s = self._finder.time_s + (1 + JITTER) * recurs_s
        elif gap_s < _LONGEST_SEEN_ONCE_S:
            self._recent_gap_s, self._recent_pulses, self._recent_until_s = gap_s, 1, 0.0
