"""Judges whole pulses by their timestamps: in order, after a gap, or from a clock gone wrong."""

from collections import deque
from collections.abc import Callable

from llrfdiag.ioc.inputs.events import Cause, PulseLoss
from llrfdiag.ioc.inputs.rhythm import Rhythm

_JUMP_S = 0.25
_CLOCK_DRIFT = 1e-3
# A silence longer than both of these is the machine pausing, and no loss.
_PAUSE_S, _PAUSE_PERIODS = 2.0, 10


class _Clock:
    """The source's clock, as seen up to its latest pulse."""

    def __init__(self, stamp_ns: int, arrived_s: float) -> None:
        self.stamp_ns = stamp_ns
        self.arrived_s = arrived_s
        # The delay on the way of the latest pulse, beyond the least seen. A pulse may make that
        # up, as after a backlog; if it gains any more on our own clock, the source's has jumped.
        self.delay_s = 0.0

    def lead_s(self, stamp_ns: int, arrived_s: float) -> float:
        elapsed_s = (arrived_s - self.arrived_s) * (1 + _CLOCK_DRIFT)
        return (stamp_ns - self.stamp_ns) * 1e-9 - elapsed_s - self.delay_s

    def tick(self, stamp_ns: int, arrived_s: float) -> None:
        lost_s = arrived_s - self.arrived_s - (stamp_ns - self.stamp_ns) * 1e-9
        self.delay_s = max(self.delay_s + lost_s, 0.0)
        self.stamp_ns, self.arrived_s = stamp_ns, arrived_s


class Timeline:
    """Reports losses through `report`. Stamps may be `coarse_ns` off, to carry a pulse ID."""

    def __init__(
        self, repetition_hz: float | None, coarse_ns: int, report: Callable[[PulseLoss], None]
    ) -> None:
        self.rhythm = Rhythm(repetition_hz)
        self._coarse_ns = coarse_ns
        self._report = report
        self._clock: _Clock | None = None
        # Where a rejected pulse put the time. If the next agrees, the clock was set.
        self._candidate: _Clock | None = None
        self._settled_ns = 0
        self._counted_gaps: deque[tuple[int, int]] = deque(maxlen=16)

    def restart(self) -> None:
        """Forget the past, as when the source has reconnected."""
        self._count_gap(self.rhythm.settle())
        self._clock = self._candidate = None
        self._counted_gaps.clear()

    def idle(self, now_s: float) -> None:
        """Let time pass without a pulse."""
        if self._clock is not None:
            self._count_gap(self.rhythm.idle(now_s - self._clock.arrived_s))

    def accept(self, stamp_ns: int, arrived_s: float) -> bool:
        """Whether to use a pulse; if not, it has been reported."""
        clock = self._clock
        if clock is not None and (objection := self._objection(clock, stamp_ns, arrived_s)):
            if any(start < stamp_ns < end for start, end in self._counted_gaps):
                self._report(PulseLoss(Cause.LATE, "a whole pulse came after later ones"))
                return False
            clock = self._candidate
            if clock is None or self._objection(clock, stamp_ns, arrived_s):
                self._candidate = _Clock(stamp_ns, arrived_s)
                self.rhythm.note_loss()
                self._report(PulseLoss(Cause.TIMESTAMP, objection, rejected=1))
                return False
            self.restart()
            clock = None
        self._candidate = None
        if clock is None:
            self._clock = _Clock(stamp_ns, arrived_s)
            self._settled_ns = stamp_ns
            self.rhythm.restart()
            return True
        interval_s = (stamp_ns - clock.stamp_ns) * 1e-9
        # What a source drops for a client that lags leaves a gap in the stamps but no silence.
        pause = (
            interval_s > _PAUSE_S
            and interval_s > _PAUSE_PERIODS * self.rhythm.longest_due_s
            and arrived_s - clock.arrived_s > interval_s / 2
        )
        clock.tick(stamp_ns, arrived_s)
        self._count_gap(self.rhythm.advance(interval_s, pause))
        return True

    def _objection(self, clock: _Clock, stamp_ns: int, arrived_s: float) -> str:
        if stamp_ns + self._coarse_ns <= clock.stamp_ns:
            return f"the timestamp ran backwards by {(clock.stamp_ns - stamp_ns) * 1e-9:.4g} s"
        lead_s = clock.lead_s(stamp_ns, arrived_s) - self._coarse_ns * 1e-9
        if lead_s > _JUMP_S and lead_s > 3 * self.rhythm.period_s:
            return f"the timestamp jumped ahead by {lead_s:.4g} s"
        return ""

    def _count_gap(self, missed: int) -> None:
        if self._clock is None:
            return
        if missed:
            self._counted_gaps.append((self._settled_ns, self._clock.stamp_ns))
            rate_hz = 1 / self.rhythm.period_s
            reason = f"{missed} of the pulses due at {rate_hz:.4g} Hz never came"
            self._report(PulseLoss(Cause.GAP, reason, missed=missed))
        if self.rhythm.settled:
            self._settled_ns = self._clock.stamp_ns
