"""Posting the values: means over the posting interval, each second's statistics, and history."""

import collections
import functools
import math
import time
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.result import COLUMN, ESTIMATED, Diagnosis
from llrfdiag.estimator.supervision.averages import Pulses, mean_diagnosis, statistics
from llrfdiag.estimator.supervision.events import StatusChange
from llrfdiag.ioc.bus import Bus
from llrfdiag.ioc.inputs.events import ReceivedPulse
from llrfdiag.ioc.publish.archiving import Archived
from llrfdiag.ioc.publish.gaps import Gaps
from llrfdiag.ioc.publish.status import INVALID_STATUS
from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.kinds import Pv
from llrfdiag.ioc.pvs.records import Records
from llrfdiag.ioc.pvs.status import INPUT_OF
from llrfdiag.ioc.pvs.values import HEADLINES, HISTORY_PULSES, SIGMA_PVS, VALUE_PVS
from llrfdiag.ioc.records import AlarmStatus, Severity

_MOST_KEPT = 200
_STATISTICS = ("MEAN", "MIN", "MAX")
# These are the same measurement as the change of loaded Q, and so share its alarm.
_ALARM_OF = {"loaded_q": "loaded_q_change_percent", "half_bandwidth_hz": "loaded_q_change_percent"}
_LIMIT_STATUS = {
    True: (AlarmStatus.NO_ALARM, AlarmStatus.HIGH, AlarmStatus.HIHI),
    False: (AlarmStatus.NO_ALARM, AlarmStatus.LOW, AlarmStatus.LOLO),
}
# Most cavities never have this one, so its reason has a text of its own.
_SWING = "detuning_swing_hz"
# For the key of each value and sigma: the column of the value, and whether it is the sigma.
_PLACES = {key: (COLUMN[it.key], key != it.key) for it in ESTIMATED for key in it.keys}
_UNKNOWN = (Severity.INVALID, AlarmStatus.CALC)


def _explanation(mean: Diagnosis, unknown: list[str]) -> str:
    suffixes = collections.defaultdict(list)
    # A sigma is INVALID exactly when its value is, and needs no line of its own.
    for pv in VALUE_PVS:
        if pv.value in unknown and pv.value != _SWING:
            suffixes[mean.why_unknown(pv.value)].append(pv.suffix)
    return "; ".join(f"{', '.join(names)}: {reason}" for reason, names in suffixes.items())


class Values:
    """A pulse is only kept; the work is done when it is time to post.

    Without an auxiliary input, its values stay INVALID as they began, and no text lists them.
    A value that is undecided is posted with its number, as INVALID. `on_second` gets the mean and
    the pulses of each second that has values, also of one that a trip cuts short.
    """

    def __init__(
        self, records: Records, bus: Bus, on_second: Callable[[Diagnosis, FloatArray], object]
    ) -> None:
        self._records, self._bus, self._on_second = records, bus, on_second
        lacking = {channel for channel, suffix in INPUT_OF.items() if not records[suffix].value}
        self._pvs = [pv for pv in (*VALUE_PVS, *SIGMA_PVS) if pv.channel not in lacking]
        # The last thing posted, if it still holds.
        self.shown: Diagnosis | None = None
        self._interval, self._second = Pulses(), Pulses()
        self._last = self._before_last = ReceivedPulse([], 0, 0.0)
        # The earlier pulses of a long interval, each replaced by the mean of some.
        self._folded: list[Diagnosis] = []
        # The values that INVALID:TEXT explains. None has it written anew.
        self._unknown: list[str] | None = None
        # Those that the last post left standing, though its pulses did not give them.
        self._standing: list[str] = []
        self._gaps = {
            pv.value: Gaps(records[pv.suffix], expected=ESTIMATED[_PLACES[pv.value][0]].needs_beam)
            for pv in self._pvs
        }
        self._archived = [Archived(records[pv.suffix]) for pv in self._pvs]
        self._archived_text = Archived(records["INVALID:TEXT"])
        # What the archive's INVALID:TEXT is about: some values, or the status that all have.
        self._archived_topic: list[str] | int | None = None
        self._history = {
            suffix: collections.deque[float](maxlen=HISTORY_PULSES) for suffix in HEADLINES
        }
        for suffix in HEADLINES:
            records[f"{suffix}:HISTORY"].refresh = functools.partial(self._post_history, suffix)
        self._sides: Mapping[str, int] = {}
        self._note_alarms()
        bus.subscribe(StatusChange, self._follow)

    def add(self, pulses: Pulses, received: Sequence[ReceivedPulse]) -> None:
        """Take pulses that are OK."""
        self._interval.extend(pulses)
        self._second.extend(pulses)
        self._before_last, self._last = (self._last, *received)[-2:]

    def skip(self) -> None:
        """Take a pulse that has no values, and leaves a gap in the history."""
        self._second.skip()

    def _follow(self, change: StatusChange) -> None:
        status = change.status
        if status.sides != self._sides:
            # The pulse that changed a level is posted undiluted.
            self._sides = status.sides
            self._note_alarms()
            last = self._interval.last
            self._begin_interval()
            if last:
                self._interval = Pulses(last)
        if not status.measuring:
            self._invalidate(status.condition.reason, INVALID_STATUS[status.condition.state])
        elif change.time_ns or self.shown is None:
            self.post()

    def _note_alarms(self) -> None:
        self._rows = [
            (self._records[pv.suffix], pv.value, *_PLACES[pv.value], *self._alarm(pv))
            for pv in self._pvs
        ]

    def _begin_interval(self) -> None:
        self._interval, self._folded = Pulses(), []

    def post(self) -> None:
        """Post the means of the pulses since the last time, if there were any."""
        if self.shown is None and not self._bus.status.measuring:
            self._begin_interval()
        if not self._interval.last:
            return
        mean, time_ns = self._interval.mean(), self._last.time_ns
        if self._folded:
            mean = mean_diagnosis(self._folded + [mean] * len(self._interval))
        self._begin_interval()
        unknown, self._standing = [], []
        values, sigmas = mean.values, mean.sigmas
        for record, name, column, is_sigma, severity, status in self._rows:
            value = values[column]
            if is_sigma and value == value:
                value = sigmas[column]
            if value == value:
                record.post(value, severity, status, time_ns, False)
                continue
            if self._gaps[name].rides_out(time_ns, time_ns - self._before_last.time_ns):
                self._standing.append(name)
            else:
                record.post(mean.number(name), *_UNKNOWN, time_ns, False)
                unknown.append(name)
        if unknown != self._unknown:
            self._unknown = unknown
            self._records["INVALID:TEXT"].post(_explanation(mean, unknown), log=False)
            why = mean.why_unknown(_SWING) if _SWING in unknown else ""
            self._records["DETUNING:SWING:TEXT"].post(why and f"No swing: {why}")
        self.shown = mean

    def close_second(self) -> Diagnosis | None:
        """Post the statistics and history, and give archivers the second's means.

        Returns the second's means, if it had a pulse with values.
        """
        pulses, self._second, self._unknown = self._second, Pulses(), None
        if not pulses:
            return None
        if (count := len(self._interval)) > _MOST_KEPT:
            # With a long posting interval, pulses give way to their mean, which takes no room.
            mean = self._interval.mean()
            self._folded += [mean] * (count - 1)
            self._interval = Pulses(mean)
        usable = self.shown is not None and pulses.last is not None
        for suffix in HEADLINES:
            pv = CAVITY_PVS[suffix]
            column: Sequence[float] = pulses.values(pv.value)
            self._history[suffix].extend(column)
            if self._records[f"{suffix}:HISTORY"].watched:
                self._post_history(suffix)
            if usable:
                alarm = self._alarm(pv)
                if all(map(math.isnan, column)):
                    column, alarm = pulses.undecided(pv.value), _UNKNOWN
                numbers = statistics(column, is_phase=pv.units == "deg")
                for name, number in zip(_STATISTICS, numbers, strict=True):
                    self._records[f"{suffix}:{name}"].post(number, *alarm, self._last.time_ns)
        if not usable:
            return None
        mean = pulses.mean()
        self._archive(mean)
        self._on_second(mean, pulses.array())
        return mean

    def _invalidate(self, reason: str, status: int) -> None:
        """Mark every value as no longer known."""
        if self.shown is not None:
            # The pulses just before a trip are the ones that the archive must not lose.
            self.post()
            self.close_second()
            time_ns = self._last.source_now_ns()
            for head, history in self._history.items():
                self._records[f"{head}:RUN_UP"].post(np.array(history, np.float32), 0, 0, time_ns)
            derived = [f"{head}:{name}" for head in HEADLINES for name in (*_STATISTICS, "HISTORY")]
            for suffix in (*(pv.suffix for pv in self._pvs), *derived):
                self._records[suffix].post_alarm(Severity.INVALID, status, time_ns)
            for archived in self._archived:
                archived.forget()
        self._begin_interval()
        self.shown = self._unknown = None
        if self._records["INVALID:TEXT"].value != (text := f"All values: {reason}"):
            self._records["INVALID:TEXT"].post(text, log=False)
            self._records["DETUNING:SWING:TEXT"].post(f"No swing: {reason}")
        self._archive_text(status, text)

    def _archive(self, mean: Diagnosis) -> None:
        unknown, time_ns = [], self._last.time_ns
        for (_, name, _, _, severity, status), archived in zip(
            self._rows, self._archived, strict=True
        ):
            value = getattr(mean, name)
            if value == value:
                archived.offer(value, time_ns, severity, status)
            elif name not in self._standing:
                archived.offer(mean.number(name), time_ns, *_UNKNOWN)
                unknown.append(name)
        topic = [name for name in unknown if not name.startswith("detuning_swing")]
        if topic != self._archived_topic:
            self._archive_text(topic, _explanation(mean, unknown))

    def _archive_text(self, topic: list[str] | int, text: str) -> None:
        """A text takes 1 kB of an archive, so a new number in its reason does not earn a sample."""
        if topic != self._archived_topic:
            self._archived_topic = topic
            self._archived_text.offer(text, time.time_ns())

    def _alarm(self, pv: Pv) -> tuple[int, int]:
        side = self._sides.get(_ALARM_OF.get(pv.value, pv.value), 0)
        return abs(side), _LIMIT_STATUS[(side > 0) != (pv.suffix == "HALF_BW")][abs(side)]

    def _post_history(self, suffix: str) -> None:
        record, history = self._records[f"{suffix}:HISTORY"], self._history[suffix]
        if history:
            known = self.shown is not None and self._records[suffix].severity != Severity.INVALID
            alarm = (0, 0) if known else _UNKNOWN
            time_ns = self._last.time_ns if known else None
            record.post(np.fromiter(history, np.float32, len(history)), *alarm, time_ns)
