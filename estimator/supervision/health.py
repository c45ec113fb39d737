"""Whether usable pulses are arriving: STATE, ALARM:INPUT and the counters."""

import enum
import math
from collections.abc import Sequence
from typing import NamedTuple

__all__ = ["Condition", "Health", "State"]

# With the time between checks, these stay inside the promised 2 s, or three periods.
_PATIENCE_S = 1.5
_PATIENCE_PERIODS = 2.5


class State(enum.StrEnum):
    """The states of STATE, in order."""

    DISCONNECTED = "Disconnected"
    STALE = "Stale"
    RF_OFF = "RF off"
    CALIBRATING = "Calibrating"
    RUNNING = "Running"
    BAD_INPUT = "Bad input"


class Condition(NamedTuple):
    """The state, the reason for it, and the level of ALARM:INPUT."""

    state: State
    reason: str = ""
    input_level: int = 0


class Health:
    """Counts pulses, and rides out single bad ones. Times are monotonic seconds."""

    def __init__(self, period_s: float, confirm_pulses: int) -> None:
        self.period_s = period_s
        self.analysed = self.missed = self.rejected = 0
        self.why_missed = self.why_rejected = ""
        self._confirm_pulses = confirm_pulses
        self._good_s = self._off_s = self._lost_s = -math.inf
        self._off_run = self._usual_off_run = 0
        self._why_off = self._why_lost = ""
        self._window = (-math.inf, 0, 0)
        self._lossy = False
        self._asked_s = math.inf

    @property
    def patience_s(self) -> float:
        """How long it goes without a usable pulse before it says so."""
        return max(_PATIENCE_S, _PATIENCE_PERIODS * self.period_s)

    def good(self, now_s: float) -> None:
        """A pulse was usable."""
        self.analysed += 1
        if self._off_run:
            # A station may be pulsed on only some of its triggers, and is not off in between.
            self._usual_off_run = self._off_run if now_s - self._good_s < self.patience_s else 0
            self._off_run = 0
        self._good_s = now_s

    def rf_off(self, now_s: float, reason: str) -> None:
        """A pulse arrived whole, with no RF in it."""
        self.analysed += 1
        self._off_s, self._why_off = now_s, reason
        self._off_run += 1

    def reject(self, now_s: float, reason: str, count: int = 1) -> None:
        """Pulses arrived, but were spoiled."""
        self.rejected += count
        self._lost_s = now_s
        self._why_lost = self.why_rejected = reason

    def excuse(self, reason: str, count: int) -> None:
        """Pulses were set aside for a reason that is no fault of the input."""
        self.rejected += count
        self.why_rejected = reason
        started_s, analysed, lost = self._window
        self._window = (started_s, analysed, lost + count)

    def miss(self, now_s: float, reason: str, count: int = 1) -> None:
        """Pulses were never completed, or were dropped."""
        self.missed += count
        self._lost_s = now_s
        self._why_lost = self.why_missed = reason

    def condition(self, now_s: float, disconnected: Sequence[str]) -> Condition:
        """The state now. Call it several times in each `patience_s`."""
        self._discount_stall(now_s)
        since_s = now_s - self.patience_s
        usable_s = max(self._good_s, self._off_s)
        if disconnected or usable_s <= since_s:
            self._start_window(now_s, lossy=False)
            if disconnected:
                self._good_s = self._off_s = -math.inf
                return Condition(State.DISCONNECTED, f"Not connected: {', '.join(disconnected)}", 2)
            if self._lost_s > since_s:
                return Condition(State.BAD_INPUT, self._why_lost, 2)
            return Condition(State.STALE, "The inputs are connected, but no pulse arrives", 2)
        started_s, analysed, lost = self._window
        if started_s <= since_s:
            newly_lost = self.missed + self.rejected - lost
            enough = newly_lost >= max(self._confirm_pulses, 2)
            self._start_window(now_s, lossy=enough and newly_lost > self.analysed - analysed)
        off = self._off_run >= self._confirm_pulses + 2 * self._usual_off_run
        if off or self._good_s <= since_s:
            return Condition(State.RF_OFF, self._why_off)
        if self._lossy:
            return Condition(State.RUNNING, f"Most pulses are lost: {self._why_lost}", 1)
        return Condition(State.RUNNING)

    def _discount_stall(self, now_s: float) -> None:
        """While this process stood still it could hear no pulse, so that time is no silence.

        A little of it counts, so that a process that is always slow still sees its input go.
        """
        stalled_s = now_s - self._asked_s - self.patience_s / _PATIENCE_PERIODS
        self._asked_s = now_s
        if stalled_s > 0:
            self._good_s, self._off_s, self._lost_s = (
                min(then_s + stalled_s, now_s)
                for then_s in (self._good_s, self._off_s, self._lost_s)
            )

    def _start_window(self, now_s: float, *, lossy: bool) -> None:
        self._window = (now_s, self.analysed, self.missed + self.rejected)
        self._lossy = lossy
