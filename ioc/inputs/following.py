"""Follows a cavity's timing PVs, and keeps pulses of uncertain timing from being judged.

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

from llrfdiag.config import CavityConfig
from llrfdiag.config.timing import GATE, times_of
from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibration.carry import same_period, same_pulse, same_start
from llrfdiag.estimator.model import Cavity
from llrfdiag.estimator.reasons import Code
from llrfdiag.estimator.result import Diagnosis, Status
from llrfdiag.estimator.supervision.health import Circumstances
from llrfdiag.estimator.supervision.limits import LOCATION_OF
from llrfdiag.estimator.supervision.supervisor import Supervisor
from llrfdiag.ioc.inputs.analysed import Analysed
from llrfdiag.ioc.inputs.events import ReceivedPulse
from llrfdiag.ioc.inputs.scalars import Scalars

_log = logging.getLogger(__name__)
_CHANGING = "The timing is changing"
_UNSURE = "Waiting to see whether the timing has changed"
# However slow the machine, a change may take this many periods to reach both PV and waveforms.
_LAG_PERIODS = 1.5
_NOTED = Code("noted", "{why} ({note})")


def _is_large_step(then: Cavity, now: Cavity) -> bool:
    """Whether the flattop's length has changed by more than a soft end of RF takes."""
    old, new = then.windows, now.windows
    return abs(new.off - old.off) > tuning.TIMING_SLACK * (old.off - old.flattop)


def noted(diagnosis: Diagnosis, note: str) -> Diagnosis:
    """With a note added to the reason of each judged value that is unknown or undecided."""
    if not note or LOCATION_OF.keys().isdisjoint(diagnosis.unknown):
        return diagnosis
    unknown = {key: why for key, why in diagnosis.unknown.items() if key in LOCATION_OF}
    return diagnosis._replace(
        **{
            key: diagnosis.estimate(key)._replace(reason=_NOTED(why=why, note=note))
            for key, why in unknown.items()
        }
    )


class Follower:
    """For a cavity that follows at least one PV. `config` has the timing that was last known."""

    def __init__(self, configured: CavityConfig, scalars: Scalars, supervisor: Supervisor) -> None:
        self.config = self._configured = configured
        self._scalars, self._supervisor, self._health = scalars, supervisor, supervisor.health
        lags_s = [rule.lag_s for key, rule in configured.follows.items() if key not in GATE]
        self._lag_s = max(lags_s, default=0.0)
        self._held: deque[Analysed] = deque()
        self._polled_s = self._settled_s = self._length_settled_s = -math.inf
        self.ever_known = False
        # Why the timing is not known, and since when.
        self._problem, self._problem_s = "the timing PVs have sent no value", -math.inf
        # Why no pulse is being judged though some arrive, or "".
        self._withheld = ""

    @property
    def lag_s(self) -> float:
        """How far apart in time a PV's change and the waveforms' may be."""
        return self._lag_s and max(self._lag_s, _LAG_PERIODS * self._health.period_s)

    @property
    def undisturbed(self) -> bool:
        """Whether every pulse so far was analysed with timing that was near enough."""
        return self._polled_s > self._settled_s

    @property
    def at_rest(self) -> bool:
        """Whether time alone changes nothing."""
        ends_s = max(self._problem_s + self.lag_s, self._settled_s + self._health.patience_s)
        return not self._held and self._polled_s > ends_s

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

    def passes(self, item: ReceivedPulse) -> bool:
        """Whether this pulse and later ones would be released as they are, if they are no news."""
        unsure = self._held or self._withheld or self._problem
        return not unsure and item.received_s > max(self._settled_s, self._length_settled_s)

    def hold(self, analysed: Analysed) -> None:
        """Take each pulse that `is_settled`."""
        self._held.append(analysed)

    def release(self, *, calibrating: bool) -> Iterator[Analysed]:
        """The pulses that can be judged now, in their order."""
        while self._held:
            first = self._held[0]
            young = self._lag_s and self._polled_s < first.item.received_s + self.lag_s
            if young and (calibrating or self._is_news(first.diagnosis)):
                self._withheld = _UNSURE
                return
            self._withheld = ""
            yield self._held.popleft()

    def to_judge(self, analysed: Analysed) -> Diagnosis | None:
        """What the alarms may take of a released pulse's diagnosis."""
        found = analysed.diagnosis
        if found and analysed.item.received_s < self._length_settled_s:
            others = {name: it for name, it in found.undecided.items() if name != "detuning_hz"}
            return found._replace(detuning_hz=math.nan, undecided=others)
        return found

    def added_to(self, around: Circumstances, now_s: float) -> Circumstances:
        """With what the timing PVs add."""
        # Until the lag has passed, it may be one of several PVs that are written in turn.
        unusable = self._problem if now_s > self._problem_s + self.lag_s else ""
        dropping = self._problem or now_s < self._settled_s + self._health.patience_s
        return around._replace(
            disconnected=[*around.disconnected, *self._scalars.disconnected],
            unusable=unusable[:1].upper() + unusable[1:],
            withheld=self._withheld if self._held or dropping else "",
        )

    def _is_news(self, found: Diagnosis | None) -> bool:
        """Whether a pulse could move an alarm, that of the input included."""
        return not found or found.status is Status.BAD_INPUT or self._supervisor.is_news(found)

    def _unsettle(self, now_s: float) -> None:
        self._settled_s = now_s + self.lag_s
        if self._held:
            self._drop(len(self._held))
            self._held.clear()

    def _drop(self, count: int) -> None:
        self._health.set_aside(self._problem or "the timing was changing", count)
        self._withheld = _CHANGING
