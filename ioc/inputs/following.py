"""Follows a cavity's timing PVs, and keeps pulses of doubtful timing from being judged.

A PV and the waveforms do not change at the same instant. Analysed with the wrong sample period, a
healthy pulse looks like a quench. Either may change first, by up to the configured lag:

- If the PV is first, the pulses that arrive within the lag after it are dropped.
- If the waveforms are first, nothing says so yet. So a pulse that could move an alarm or enter a
  calibration is held for the lag, with all that follow it, and is dropped if the PV then changes.

The analysis finds the end of RF in each pulse, and takes the beam gate only as a hint. A change
of those alone costs no pulse, so that arcs are seen while a pulse is being lengthened. Only the
detuning, which is a mean over the flattop, is not judged within the lag of a large step.
"""

import logging
import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple, TypeGuard

from llrfdiag.config import CavityConfig
from llrfdiag.config.timing import GATE, times_of
from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import TrackedPhase
from llrfdiag.estimator.calibration.carry import same_period, same_pulse, same_start
from llrfdiag.estimator.model import Cavity, ComplexArray
from llrfdiag.estimator.pipeline import Analyzer
from llrfdiag.estimator.reasons import Reason
from llrfdiag.estimator.result import Diagnosis, Status
from llrfdiag.estimator.supervision.faults import Faults
from llrfdiag.estimator.supervision.health import Condition, Health
from llrfdiag.estimator.supervision.limits import LOCATION_OF
from llrfdiag.ioc.inputs import ReceivedPulse
from llrfdiag.ioc.inputs.scalars import Scalars
from llrfdiag.ioc.pvs import State

__all__ = ["Analysed", "Follower", "noted"]

_log = logging.getLogger(__name__)
_CHANGING = "The timing is changing"
_UNSURE = "Waiting to see whether the timing has changed"
# However slow the machine, a change may take this many periods to reach both PV and waveforms.
_LAG_PERIODS = 1.5


class Analysed(NamedTuple):
    """A pulse that is not judged yet, and what it was analysed with."""

    pulse: ComplexArray
    item: ReceivedPulse
    cavity: Cavity
    analyzer: Analyzer | None
    # The beam's phase as it was known before this pulse.
    beam: TrackedPhase | None
    diagnosis: Diagnosis | None


def _is_large_step(then: Cavity, now: Cavity) -> bool:
    """Whether the flattop's length has changed by more than a soft end of RF takes."""
    old, new = then.windows, now.windows
    return abs(new.off - old.off) > tuning.TIMING_SLACK * (old.off - old.flattop)


def _is_sound(diagnosis: Diagnosis | None) -> TypeGuard[Diagnosis]:
    return diagnosis is not None and diagnosis.status is not Status.BAD_INPUT


def _is_news(diagnosis: Diagnosis | None, faults: Faults) -> bool:
    """Whether a pulse could move an alarm, that of the input included."""
    return not _is_sound(diagnosis) or faults.is_news(diagnosis)


def noted(diagnosis: Diagnosis, note: str) -> Diagnosis:
    """With a note added to the reason of each judged value that is unknown or undecided."""
    if not note or LOCATION_OF.keys().isdisjoint(diagnosis.unknown):
        return diagnosis
    unknown = {key: why for key, why in diagnosis.unknown.items() if key in LOCATION_OF}
    return diagnosis._replace(
        **{
            key: diagnosis.estimate(key)._replace(reason=Reason(f"{why} ({note})"))
            for key, why in unknown.items()
        }
    )


class Follower:
    """For a cavity that follows at least one PV. `config` has the timing that was last known."""

    def __init__(self, configured: CavityConfig, scalars: Scalars, health: Health) -> None:
        self.config = self._configured = configured
        self._scalars, self._health = scalars, health
        lags_s = [rule.lag_s for key, rule in configured.follows.items() if key not in GATE]
        self._lag_s = max(lags_s, default=0.0)
        self._held: deque[Analysed] = deque()
        self._polled_s = self._settled_s = self._length_settled_s = -math.inf
        self.ever_known = False
        # Why the timing is not known, and since when.
        self._problem, self._problem_s = "the timing PVs have sent no value", -math.inf
        # Since when no pulse has been judged though some arrive, and why.
        self._withheld_s, self._why_withheld = math.inf, ""
        # Whether the last judged pulse was usable. One lost pulse is then no bad input.
        self._was_sound = True
        self._shown = Condition(State.CALIBRATING, _CHANGING)

    @property
    def lag_s(self) -> float:
        """How far apart in time a PV's change and the waveforms' may be."""
        return self._lag_s and max(self._lag_s, _LAG_PERIODS * self._health.period_s)

    @property
    def undisturbed(self) -> bool:
        """Whether every pulse so far was analysed with timing that was near enough."""
        return self._polled_s > self._settled_s

    def poll(self, now_s: float, *, calibrating: bool) -> bool:
        """Take up what the PVs say, and return whether `config` is new."""
        self._polled_s, before = now_s, self.config
        for readings in self._scalars.poll(now_s):
            try:
                config = self._configured.timed(readings)
            except ValueError as error:
                self._problem_s = self._problem_s if self._problem else now_s
                self._problem = str(error)
                self._unsettle(now_s)
                continue
            then, now = self.config.cavity, config.cavity
            # A calibration learns the very end of RF, so its pulses must agree in that too.
            alike = same_pulse if calibrating else same_start
            if self.ever_known and (self._problem or not alike(then, now)):
                self._unsettle(now_s)
            elif self.ever_known and _is_large_step(then, now):
                self._length_settled_s = now_s + self.lag_s
            if not (self.ever_known and same_period(then, now) and then.windows == now.windows):
                self.config = config
            self.ever_known, self._problem = True, ""
        if self.config is before:
            return False
        times = (f"{key} {time_s:g} s" for key, time_s in times_of(self.config.cavity).items())
        _log.info("%s: the timing is now %s", self.config.name, ", ".join(times))
        return True

    def is_settled(self, item: ReceivedPulse) -> bool:
        """Whether `config` may be this pulse's timing. If not, the pulse is counted as rejected."""
        if not self._problem and item.received_s > self._settled_s:
            return True
        self._drop(1)
        return False

    def hold(self, analysed: Analysed) -> None:
        """Take each pulse that `is_settled`."""
        self._held.append(analysed)

    def release(self, faults: Faults, *, calibrating: bool) -> Iterator[Analysed]:
        """The pulses that can be judged now, in their order."""
        while self._held:
            first = self._held[0]
            young = self._lag_s and self._polled_s < first.item.received_s + self.lag_s
            if young and (calibrating or _is_news(first.diagnosis, faults)):
                self._withhold(_UNSURE)
                return
            self._withheld_s, self._was_sound = math.inf, _is_sound(first.diagnosis)
            yield self._held.popleft()

    def to_judge(self, analysed: Analysed) -> Diagnosis | None:
        """What the alarms may take of a released pulse's diagnosis."""
        found = analysed.diagnosis
        if found and analysed.item.received_s < self._length_settled_s:
            others = {name: it for name, it in found.undecided.items() if name != "detuning_hz"}
            return found._replace(detuning_hz=math.nan, undecided=others)
        return found

    def condition(self, now_s: float, disconnected: list[str]) -> Condition:
        """As `Health.condition`, which by itself would take withheld pulses for none at all."""
        condition = self._health.condition(now_s, disconnected + self._scalars.disconnected)
        if condition.state is State.DISCONNECTED:
            pass
        elif self._problem and now_s > self._problem_s + self.lag_s:
            # Until then, it may be one of several PVs that are written in turn.
            condition = Condition(State.BAD_INPUT, self._problem[0].upper() + self._problem[1:], 2)
        elif self._withheld_s < math.inf and (self._held or self._dropping(now_s)):
            waiting = Condition(State.CALIBRATING, self._why_withheld)
            if now_s > self._withheld_s + self._health.patience_s:
                condition = waiting
            elif condition.state is State.STALE or (condition.input_level == 2 and self._was_sound):
                condition = waiting if self._shown.input_level == 2 else self._shown
        self._shown = condition
        return condition

    def _dropping(self, now_s: float) -> bool:
        return bool(self._problem) or now_s < self._settled_s + self._health.patience_s

    def _unsettle(self, now_s: float) -> None:
        self._settled_s = now_s + self.lag_s
        if self._held:
            self._drop(len(self._held))
            self._held.clear()

    def _drop(self, count: int) -> None:
        self._health.excuse(self._problem or "the timing was changing", count)
        self._withhold(_CHANGING)

    def _withhold(self, reason: str) -> None:
        self._withheld_s, self._why_withheld = min(self._withheld_s, self._polled_s), reason
