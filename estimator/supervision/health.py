"""Whether usable pulses are arriving: STATE, ALARM:INPUT and the counters."""

import enum
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

# With the time between checks, these stay inside the promised 2 s, or three periods.
_PATIENCE_S = 1.5
PATIENCE_PERIODS = 2.5
# A gap that is expected, as between bursts, may be this much longer the next time.
_PATIENCE_GAPS = 1.25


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


class Circumstances(NamedTuple):
    """What the pulses do not show. Each text gives a reason, and is empty if all is well."""

    # The period that the pulses really have.
    period_s: float
    # The inputs have not been subscribed to yet.
    starting: str = ""
    disconnected: Sequence[str] = ()
    # No pulse can be analysed, as when the timing is not known.
    unusable: str = ""
    # Pulses arrive and are kept back, as while the timing changes.
    withheld: str = ""
    # By auxiliary channel: why it does not arrive; and why its arrays, which do, are of no use.
    incomplete: Mapping[str, str] = {}
    undecoded: Mapping[str, str] = {}
    calibrating: bool = False
    # For STATE:TEXT, a file that cannot be read or written; and whether any is not being stored.
    problem: str = ""
    unstored: bool = False
    # The longest wait for a pulse that is no sign of trouble.
    longest_gap_s: float = 0.0


class Health:
    """Counts pulses, and rides out single bad ones.

    Times in seconds are monotonic. Those in nanoseconds are POSIX, and for a pulse its timestamp.
    """

    def __init__(self, period_s: float, confirm_pulses: int) -> None:
        self.period_s, self._longest_gap_s = period_s, 0.0
        self.analysed = self.missed = self.rejected = 0
        self.why_missed = self.why_rejected = ""
        # Whether the last pulse was usable.
        self._was_usable = True
        self._confirm_pulses = confirm_pulses
        self._good_s = self._off_s = self._lost_s = -math.inf
        self._off_run = self._usual_off_run = 0
        self._why_off = self._why_lost = ""
        # Since when, in the present window, pulses are compared; and the counts at that time.
        self._window = (-math.inf, 0, 0)
        # Whether most were lost in the last window, and whether one has come after a loss in this.
        self._lossy = self._resumed = False
        # Since when no pulse has come through, though some arrive.
        self._withheld_s = math.inf
        self._last = Condition(State.DISCONNECTED, "", 2)
        # The last usable pulse, and the first of its run with RF or without.
        self._usable_ns = self._run_ns = 0
        # The first pulse that was lost since that one, and in the present window.
        self._lost_ns = self._window_lost_ns = self._window_ns = 0
        # The first pulse of the window that last made the input lossy, or ended that.
        self.lossy_changed_ns = 0

    @property
    def patience_s(self) -> float:
        """How long it goes without a usable pulse before it says so."""
        return max(
            _PATIENCE_S, PATIENCE_PERIODS * self.period_s, _PATIENCE_GAPS * self._longest_gap_s
        )

    @property
    def latest_ns(self) -> int:
        """The timestamp of the last usable pulse."""
        return self._usable_ns

    def good(self, now_s: float, *times_ns: int) -> None:
        """These pulses in a row were usable."""
        if self._off_run:
            # A station may be pulsed on only some of its triggers, and is not off in between.
            self._usual_off_run = self._off_run if now_s - self._good_s < self.patience_s else 0
            self._off_run = self._run_ns = 0
        self._good_s = now_s
        self._count_usable(*times_ns)

    def rf_off(self, now_s: float, time_ns: int, reason: str) -> None:
        """A pulse arrived whole, with no RF in it."""
        if not self._off_run:
            self._run_ns = 0
        self._off_s, self._why_off = now_s, reason
        self._off_run += 1
        self._count_usable(time_ns)

    def reject(self, now_s: float, time_ns: int | None, reason: str, count: int = 1) -> None:
        """Pulses arrived, and were corrupt.

        Those refused before analysis have no `time_ns`. They may pass pulses that are withheld.
        """
        self.rejected += count
        self.why_rejected = reason
        if time_ns:
            self._was_usable, self._withheld_s = False, math.inf
        self._note_lost(now_s, time_ns, reason)

    def miss(self, now_s: float, reason: str, count: int = 1) -> None:
        """Pulses were never completed, or were dropped."""
        self.missed += count
        self.why_missed = reason
        self._note_lost(now_s, None, reason)

    def set_aside(self, reason: str, count: int) -> None:
        """Pulses were not used, for a reason that is no fault of the input."""
        self.rejected += count
        self.why_rejected = reason
        started_s, analysed, lost = self._window
        self._window = (started_s, analysed, lost + count)

    def condition(self, now_s: float, time_ns: int, around: Circumstances) -> Condition:
        """The state now. Call it several times in each `patience_s`."""
        self.period_s, self._longest_gap_s = around.period_s, around.longest_gap_s
        if around.starting:
            return Condition(State.DISCONNECTED, around.starting, 2)
        # Before any pulse, the first was due when the inputs were subscribed to.
        self._lost_ns = self._lost_ns or (0 if self._usable_ns else time_ns)
        found = self._of_pulses(now_s, time_ns, around.disconnected)
        self._withheld_s = min(self._withheld_s, now_s) if around.withheld else math.inf
        if around.unusable and not around.disconnected:
            found = Condition(State.BAD_INPUT, around.unusable, 2)
        elif around.withheld and not around.disconnected:
            # By the pulses alone, those that are withheld would pass for none at all.
            waiting = Condition(State.CALIBRATING, around.withheld)
            if now_s > self._withheld_s + self.patience_s:
                found = waiting
            elif found.state is State.STALE or (found.input_level == 2 and self._was_usable):
                found = waiting if self._last.input_level == 2 else self._last
        if found.state not in (State.RUNNING, State.RF_OFF):
            self._run_ns = 0
            if self._last.input_level == 2 and found.state is not self._last.state:
                # No pulse marks the change from one state without usable pulses to another.
                self._lost_ns = time_ns
        self._last = found
        return found

    def first_pulse_ns(self, time_ns: int) -> int:
        """The first pulse of the last `condition`, or the first that it lacks."""
        lacking_ns = min(self._lost_ns or self._next_ns or time_ns, time_ns)
        # The source's clock may be ahead of ours.
        return self._run_ns or max(lacking_ns, self._usable_ns)

    @property
    def _next_ns(self) -> int:
        return self._usable_ns and self._usable_ns + round(1e9 * self.period_s)

    def _count_usable(self, *times_ns: int) -> None:
        self.analysed += len(times_ns)
        self._resumed = self._window_lost_ns > 0
        self._usable_ns, self._run_ns, self._lost_ns = times_ns[-1], self._run_ns or times_ns[0], 0
        self._was_usable, self._withheld_s = True, math.inf

    def _note_lost(self, now_s: float, time_ns: int | None, reason: str) -> None:
        self._lost_s, self._why_lost = now_s, reason
        self._lost_ns = self._lost_ns or time_ns or self._next_ns
        self._window_lost_ns = self._window_lost_ns or self._lost_ns

    def _of_pulses(self, now_s: float, time_ns: int, disconnected: Sequence[str]) -> Condition:
        since_s = now_s - self.patience_s
        if disconnected or max(self._good_s, self._off_s) <= since_s:
            self._start_window(now_s, time_ns, lossy=False)
            if disconnected:
                self._good_s = self._off_s = -math.inf
                return Condition(State.DISCONNECTED, f"Not connected: {', '.join(disconnected)}", 2)
            if self._lost_s > since_s:
                return Condition(State.BAD_INPUT, self._why_lost, 2)
            return Condition(State.STALE, "The inputs are connected, but no pulse arrives", 2)
        started_s, analysed, lost = self._window
        if started_s <= since_s:
            newly_lost = self.missed + self.rejected - lost
            # Losses that only end the window may be the start of a whole outage.
            enough = newly_lost >= max(self._confirm_pulses, 2) and (self._resumed or self._lossy)
            self._start_window(
                now_s, time_ns, lossy=enough and newly_lost > self.analysed - analysed
            )
        off = self._off_run >= self._confirm_pulses + 2 * self._usual_off_run
        if off or self._good_s <= since_s:
            return Condition(State.RF_OFF, self._why_off)
        if self._lossy:
            return Condition(State.RUNNING, f"Most pulses are lost: {self._why_lost}", 1)
        return Condition(State.RUNNING)

    def _start_window(self, now_s: float, time_ns: int, *, lossy: bool) -> None:
        if lossy != self._lossy:
            self.lossy_changed_ns = self._window_lost_ns if lossy else self._window_ns
        self._window = (now_s, self.analysed, self.missed + self.rejected)
        self._lossy, self._window_ns, self._window_lost_ns = lossy, time_ns, 0
        self._resumed = False
