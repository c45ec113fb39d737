"""Posting a day and a week of each alarmed value, and the forecasts of the main ones."""

import collections
import functools
import math
import time
import zlib
from collections.abc import Callable
from operator import attrgetter

import numpy as np

from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.supervision.events import StatusChange
from llrfdiag.ioc.bus import Bus
from llrfdiag.ioc.history.database import Stored
from llrfdiag.ioc.history.entries import KEPT_OF_A_KIND, LogEntry
from llrfdiag.ioc.history.forecast import (
    Trend,
    find_trend,
    next_limit,
    with_whole_last_minute,
    without_steps,
)
from llrfdiag.ioc.history.periods import MINUTE_NS
from llrfdiag.ioc.history.totals import Zero, zero_of
from llrfdiag.ioc.history.week import DAY, NAMES, WEEK, Week
from llrfdiag.ioc.publish.values import Values
from llrfdiag.ioc.publish.worst_value import WorstValue
from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.history import ALARMED_PVS, WEEK_STEP
from llrfdiag.ioc.pvs.kinds import Pv
from llrfdiag.ioc.pvs.records import Records
from llrfdiag.ioc.pvs.values import FORECAST
from llrfdiag.ioc.records import AlarmStatus, Severity

_alarmed = attrgetter(*NAMES)
_HOURS = (np.append(np.arange(0.5 - DAY, 0), 0) / 60).astype(np.float32)
_DAYS = (np.arange(WEEK_STEP / 2 - WEEK, 0, WEEK_STEP) / DAY).astype(np.float32)
_PLOTS = [
    f"{pv}:{span}"
    for pv in ("LEAD", *(pv.suffix for pv in ALARMED_PVS))
    for span in ("DAY", "WEEK")
]
# A plot of a day gains little from being sent each second.
REPLOT_S = 10


class Trends:
    """`keep` is handed each minute that has ended, with its means."""

    def __init__(
        self,
        records: Records,
        bus: Bus,
        values: Values,
        keep: Callable[[int, list[float]], object],
    ) -> None:
        self._records, self._bus, self._values, self._keep = records, bus, values, keep
        self._week, self._lead = Week(), WorstValue(records, bus)
        self._minute = int(time.time() // 60)
        self._now: Diagnosis | None = None
        # Each time that the zero of some drifts moved.
        self._zeros = collections.deque[Zero](maxlen=KEPT_OF_A_KIND)
        self._trends: dict[str, Trend | str] = {}
        # Each cavity makes its forecasts at a second of its own, so that they hold up no pulse.
        self._offset_s = zlib.crc32(bus.station.encode())
        self._closed_s = time.monotonic() + self._offset_s
        self._plotted: object = None
        records["TREND:HOURS"].post(_HOURS)
        records["TREND:DAYS"].post(_DAYS)
        for suffix in _PLOTS:
            records[suffix].refresh = functools.partial(self._plot, suffix)
        bus.subscribe(Stored, self._restore)
        bus.subscribe(LogEntry, self._note_zero)
        bus.subscribe(StatusChange, self._follow)

    def close_second(self, means: Diagnosis | None) -> None:
        """Take the second's means, if it had any."""
        if (minute := int(time.time() // 60)) != self._minute:
            self.keep_open_minute()
            self._minute = minute
        if means:
            self._week.add(minute, _alarmed(means))
        before_s, self._closed_s = self._closed_s, time.monotonic() + self._offset_s
        if self._closed_s // 60 != before_s // 60:
            self._trends.clear()
        self._show(replot=self._closed_s // REPLOT_S != before_s // REPLOT_S)
        for suffix in FORECAST:
            self._forecast(CAVITY_PVS[suffix])

    def _show(self, *, replot: bool = False) -> None:
        """Post the leading value, and the plots if that or the alarms have changed."""
        self._now = now = self._values.shown
        self._lead.post(now)
        news = (self._lead.pv, self._bus.status.verdict, now is None)
        if replot or news != self._plotted:
            self._plotted = news
            for suffix in _PLOTS:
                if self._records[suffix].watched:
                    self._plot(suffix)

    def keep_open_minute(self) -> None:
        """Have the present minute stored as far as it has come."""
        if means := self._week.row(self._minute):
            self._keep(self._minute, means)

    def _restore(self, stored: Stored) -> None:
        self._week.restore(stored.minutes, self._minute)
        self._zeros.extend(filter(None, map(zero_of, stored.events)))

    def _note_zero(self, entry: LogEntry) -> None:
        if zero := zero_of(entry):
            self._zeros.append(zero)
            self._trends.clear()

    def _follow(self, change: StatusChange) -> None:
        if change.time_ns or change.status.measuring == (self._now is None):
            self._show()

    def _plot(self, suffix: str) -> None:
        head, _, span = suffix.rpartition(":")
        name = (self._lead.pv if head == "LEAD" else CAVITY_PVS[head]).value
        if span == "DAY":
            now = getattr(self._now, name, math.nan)
            points = np.append(self._week.series(name, self._minute, DAY), now)
        else:
            points = self._week.blocks(name, self._minute, WEEK_STEP)
        if head == "LEAD":
            points = self._lead.share(name, points)
        alarm = (0, 0) if np.isfinite(points).any() else (Severity.INVALID, AlarmStatus.UDF)
        self._records[suffix].post(points.astype(np.float32), *alarm)

    def _trend(self, name: str) -> Trend | str:
        if self._now and name in self._now.undecided:
            return "it is too uncertain for its limits"
        if math.isnan(getattr(self._now, name, math.nan)):
            return "it is not being measured"
        if name not in self._trends:
            steps = [it.time_ns // MINUTE_NS - self._minute for it in self._zeros if it.moves(name)]
            if steps[-1:] == [0]:
                return "a calibration has just moved its zero"
            minutes = self._week.series(name, self._minute)
            minutes = without_steps(minutes, (step + WEEK - 1 for step in steps))
            self._trends[name] = find_trend(with_whole_last_minute(minutes, time.time() / 60 % 1))
        return self._trends[name]

    def _forecast(self, pv: Pv) -> None:
        trend, alarm = self._trend(pv.value), (0, 0)
        if isinstance(trend, str):
            rate = hours = math.nan
            text, alarm = f"No forecast: {trend}", (Severity.INVALID, AlarmStatus.CALC)
        else:
            rate, (limit, hours) = trend.rate, next_limit(trend, self._bus.status.limits[pv.value])
            when = (
                f"reaches {limit:g} {pv.units} in {hours:.1f} h"
                if hours
                else "is past its major limit"
            )
            text = f"{rate:+.3g} {pv.units} an hour for {trend.hours:.1f} h: it {when}"
        if text != self._records[f"{pv.suffix}:FORECAST"].value:
            self._records[f"{pv.suffix}:FORECAST"].post(text)
            self._records[f"{pv.suffix}:RATE"].post(rate, *alarm)
            self._records[f"{pv.suffix}:TIME_TO_LIMIT"].post(hours, *alarm)
