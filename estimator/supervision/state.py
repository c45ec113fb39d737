"""A station's state, from the pulses that arrive and from what they show."""

import math
from collections.abc import Collection, Sequence

from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.supervision.averages import Pulses
from llrfdiag.estimator.supervision.coverage import Coverage
from llrfdiag.estimator.supervision.health import Circumstances, Condition, Health, State

# A first calibration may take so many holds, since it waits for its turn and its fit.
_FIRST_CALIBRATION_HOLDS = 6


class StateTracker:
    """Times in seconds are monotonic, and those in nanoseconds are POSIX."""

    def __init__(self, period_s: float, confirm_pulses: int, channels: Collection[str]) -> None:
        self.health, self.coverage = Health(period_s, confirm_pulses), Coverage(channels)
        # The last pulse that was OK, while the pulses go on.
        self.last: Diagnosis | None = None
        # Whether there was one at the last `update`, and the level of ALARM:INPUT then.
        self.measuring, self._level = False, 0
        # When it last saw something of the station, or knew why not.
        self._sighted = (math.inf, 0)

    def add(self, pulses: Pulses, now_s: float, times_ns: Sequence[int]) -> None:
        """Take pulses that are OK. Only the last may be news to the coverage."""
        self.last = pulses.last
        self.health.good(now_s, *times_ns)
        self.coverage.add(pulses, times_ns[-1])

    def update(
        self, around: Circumstances, now_s: float, time_ns: int, hold_s: float
    ) -> tuple[Condition, int]:
        """The condition as it is shown, and the time of its first pulse.

        Whatever the cause, pulses that arrive and show nothing for `hold_s` are an input alarm.
        """
        found = self.health.condition(now_s, time_ns, around)
        shown, first_ns = self._with_coverage(found, around, time_ns)
        coverage, last = self.coverage, self.last
        explained = found.input_level == 2 or found.state is State.RF_OFF
        if explained or (last and coverage.blind != coverage.parts):
            self._sighted = (now_s, time_ns)
        self._sighted = min(self._sighted, (now_s, time_ns))
        holds = _FIRST_CALIBRATION_HOLDS if found.state is State.RUNNING and not last else 1
        if now_s > self._sighted[0] + holds * hold_s:
            if last:
                why = last.why_unknown(coverage.quantities[0].key)
                shown = Condition(shown.state, f"Nothing can be measured: {why}", 1)
                first_ns = max(coverage.changed_ns, self.health.first_pulse_ns(time_ns))
            else:
                text = f"No pulse is being diagnosed. {shown.reason}"
                shown = Condition(State.BAD_INPUT, text, 2)
                first_ns = first_ns if around.withheld else self._sighted[1]
        self._level = shown.input_level
        return shown, first_ns

    def _with_coverage(
        self, found: Condition, around: Circumstances, time_ns: int
    ) -> tuple[Condition, int]:
        (state, reason, level), coverage = found, self.coverage
        self.last = last = self.last if state is State.RUNNING else None
        run_ns = first_ns = self.health.first_pulse_ns(time_ns)
        if last and self.measuring:
            # A state that goes on has begun anew where the input last turned for better or worse.
            turned_ns = max(self.health.lossy_changed_ns, coverage.changed_ns, run_ns)
            first_ns = turned_ns if level or self._level else time_ns
        elif last:
            coverage.note_blind(Pulses(last))
        self.measuring = last is not None
        if found == Condition(State.RUNNING) and (why := coverage.failed_channel(last, around)):
            reason, level, first_ns = why, 1, max(coverage.changed_ns, run_ns)
        if state is State.RUNNING and (around.calibrating or not last):
            state, reason = State.CALIBRATING, reason or "Learning from the arriving pulses"
        elif last:
            reason = reason or last.remark
        return Condition(state, reason, level), first_ns
