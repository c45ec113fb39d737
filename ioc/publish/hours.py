"""Hands the history what it keeps of each hour: values, time in each state, and context PVs."""

import time
from collections.abc import Callable, Mapping

from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.supervision.events import StatusChange
from llrfdiag.estimator.supervision.health import State
from llrfdiag.estimator.supervision.limits import Limits
from llrfdiag.estimator.supervision.status import StationStatus
from llrfdiag.ioc.bus import Bus
from llrfdiag.ioc.history.database import Stored
from llrfdiag.ioc.history.entries import LogEntry
from llrfdiag.ioc.history.event_log import EventLog
from llrfdiag.ioc.history.tally import LAST_SECONDS, ContextTally, Tally
from llrfdiag.ioc.history.totals import REPLACED, ZEROED, Zero, zero_of
from llrfdiag.ioc.inputs.context import ContextPv
from llrfdiag.ioc.publish.trends import REPLOT_S

# Even a resting station closes a second every `REPLOT_S`. After a longer wait than this, the
# process has stood still, and nothing is known of that time.
_LONGEST_WAIT_S = 3 * REPLOT_S
# The time of the calibration in force, by which the next start tells whether it still is.
_CALIBRATED = "calibrated_s"


def _times_of(status: StationStatus) -> tuple[str, ...]:
    """Those of `TIMES` that run. An alarm that stands while nothing is measured is not counted."""
    state, _, input_level = status.condition
    if status.service.is_out:
        return ("watched", "service", *["measured"] * status.measuring)
    if status.measuring:
        return ("watched", "measured", *[(), ("minor",), ("major",)][status.verdict.level])
    if state is State.RF_OFF:
        return ("watched", "rf_off")
    return ("watched", "no_input") if input_level == 2 else ("watched",)


class Hours:
    """Stores each minute as it ends. A station without input waits for the end of the hour.

    `calibrated_s` gives the time of the calibration in force, and `recalibrated` is whether the
    one that the IOC starts with has replaced another.
    """

    def __init__(
        self,
        bus: Bus,
        log: EventLog,
        calibrated_s: Callable[[], float | None],
        recalibrated: bool,
    ) -> None:
        self._log, self._calibrated_s = log, calibrated_s
        # By their names under `context`.
        self.context: Mapping[str, ContextPv] = {}
        self._at_start = (time.time_ns(), calibrated_s(), recalibrated)
        self._counted_s, self._minute = time.monotonic(), int(time.time() // 60)
        self._tally, self._context_minute = Tally(self._minute // 60), ContextTally()
        self._times: tuple[str, ...] = ()
        self._limits: Limits = {}
        bus.subscribe(StatusChange, self._follow)
        bus.subscribe(LogEntry, self._note_zero)
        bus.subscribe(Stored, self._check_calibration)

    def add_second(self, mean: Diagnosis, pulses: FloatArray) -> None:
        """As `Tally.add_second`."""
        self._tally.logged_ns = self._log.logged_ns
        self._tally.add_second(mean, pulses)

    def count_time(self) -> None:
        """Count the time since the last call, which should come each second."""
        now_s, (minute, within_s) = time.monotonic(), divmod(time.time(), 60)
        span_s, self._counted_s = now_s - self._counted_s, now_s
        span_s = span_s if span_s <= _LONGEST_WAIT_S else 0.0
        readings = {
            (name, pv.link.unit): value
            for name, pv in self.context.items()
            if not isinstance(value := pv.read(now_s), str)
        }
        if minute != self._minute:
            self._add_time(span_s - within_s, readings)
            span_s = min(span_s, within_s)
            self._keep_context_minute()
            self._minute, self._context_minute = int(minute), ContextTally()
            # Hundreds of stations may be without input for weeks, and should leave the disk alone.
            idle = self._tally.seconds.keys() <= {"watched", "no_input", "service"}
            if not idle or self._minute // 60 != self._tally.hour:
                self._keep_period()
        self._add_time(span_s, readings)

    def finish(self) -> None:
        """Have all that is open stored."""
        self.count_time()
        self._keep_context_minute()
        self._keep_period()

    def _add_time(self, span_s: float, readings: Mapping[tuple[str, str], float]) -> None:
        if span_s > 0:
            self._tally.add_time(self._times, span_s)
            self._tally.context.add(readings, span_s)
            self._context_minute.add(readings, span_s)

    def _keep_context_minute(self) -> None:
        if means := self._context_minute.means():
            self._log.keep_context_minute(self._minute, means)

    def _keep_period(self) -> None:
        tally, self._tally = self._tally, Tally(self._minute // 60)
        if last := tally.last_seconds():
            self._log.keep_fact(LAST_SECONDS, last._asdict())
        if tally.seconds or tally.logged_ns:
            self._log.keep_periods(tally.period())

    def _follow(self, change: StatusChange) -> None:
        status = change.status
        if (times := _times_of(status)) != self._times:
            self.count_time()
            self._times = times
        if status.limits != self._limits:
            self._limits = dict(status.limits)
            self._log.keep_fact("limits", self._limits)

    def _note_zero(self, entry: LogEntry) -> None:
        if zero_of(entry):
            self._keep_period()
            self._log.keep_fact(_CALIBRATED, self._calibrated_s())

    def _check_calibration(self, stored: Stored) -> None:
        """A calibration's file may have been changed or restored while the IOC was down."""
        start_ns, at_start_s, recalibrated = self._at_start
        if at_start_s is None:
            return
        zeros_ns = [it.logged_ns for it in stored.events if zero_of(it)]
        known_s = stored.facts.get(_CALIBRATED)
        if (recalibrated and not zeros_ns) if known_s is None else known_s != at_start_s:
            logged_ns = max(start_ns, max(zeros_ns, default=0) + 1)
            self._log.keep_zero(Zero(logged_ns, start_ns, REPLACED, dict.fromkeys(ZEROED)))
        self._log.keep_fact(_CALIBRATED, self._calibrated_s())
