"""Posting a day and a week of each alarmed value, and the forecasts of the main ones."""

import collections
import functools
import math
import time
import zlib
from collections.abc import Callable, Iterable
from operator import attrgetter

import numpy as np

from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.supervision.faults import Faults
from llrfdiag.ioc.history.events import KEPT_OF_A_KIND
from llrfdiag.ioc.history.forecast import (
    Trend,
    find_trend,
    next_limit,
    with_whole_last_minute,
    without_steps,
)
from llrfdiag.ioc.history.week import DAY, NAMES, WEEK, Week, block_means
from llrfdiag.ioc.publish.worst_value import Lead
from llrfdiag.ioc.pvs import ALARMED_PVS, CAVITY_PVS, FORECAST, WEEK_STEP, Pv
from llrfdiag.ioc.pvs.records import Records
from llrfdiag.ioc.records import AlarmStatus, Severity

__all__ = ["Trends"]

_alarmed = attrgetter(*NAMES)
_HOURS = (np.append(np.arange(0.5 - DAY, 0), 0) / 60).astype(np.float32)
_DAYS = (np.arange(WEEK_STEP / 2 - WEEK, 0, WEEK_STEP) / DAY).astype(np.float32)
_PLOTS = [
    f"{pv}:{span}"
    for pv in ("LEAD", *(pv.suffix for pv in ALARMED_PVS))
    for span in ("DAY", "WEEK")
]
# A plot of a day gains little from being sent each second.
_REPLOT_S = 10


class Trends:
    """`keep` is handed each minute that has ended, with its means."""

    def __init__(
        self,
        name: str,
        records: Records,
        faults: Faults,
        keep: Callable[[int, list[float]], object],
    ) -> None:
        self._records, self._faults, self._keep = records, faults, keep
        self._week, self._lead = Week(), Lead(records, faults)
        self._minute = int(time.time() // 60)
        self._now: Diagnosis | None = None
        # The minutes in which a calibration moved the zero of the drifts.
        self._steps = collections.deque[int](maxlen=KEPT_OF_A_KIND)
        self._trends: dict[str, Trend | str] = {}
        # Each cavity makes its forecasts at a second of its own, so that they hold up no pulse.
        self._seconds = zlib.crc32(name.encode())
        self._plotted: object = None
        records["TREND:HOURS"].post(_HOURS)
        records["TREND:DAYS"].post(_DAYS)
        for suffix in _PLOTS:
            records[suffix].refresh = functools.partial(self._plot, suffix)

    @property
    def is_blank(self) -> bool:
        """Whether it shows that nothing is being measured."""
        return self._now is None

    def restore(self, minutes: FloatArray, calibrated_ns: Iterable[int]) -> None:
        """Take up the stored minutes, and the times of the calibrations among them."""
        self._week.restore(minutes, self._minute)
        self._steps.extend(time_ns // (60 * 10**9) for time_ns in calibrated_ns)

    def rezero(self) -> None:
        """A calibration has just moved the zero of the drifts."""
        self._steps.append(int(time.time() // 60))
        self._trends.clear()

    def close_second(self, means: Diagnosis | None, shown: Diagnosis | None) -> None:
        """Take the second's means, if it had any, and the values that the station now shows."""
        if (minute := int(time.time() // 60)) != self._minute:
            self.keep_open_minute()
            self._minute = minute
        if means:
            self._week.add(minute, _alarmed(means))
        self._seconds += 1
        if self._seconds % 60 == 0:
            self._trends.clear()
        self.show(shown, replot=self._seconds % _REPLOT_S == 0)
        for suffix in FORECAST:
            self._forecast(CAVITY_PVS[suffix])

    def show(self, now: Diagnosis | None, *, replot: bool = False) -> None:
        """Post the leading value, and the plots if that or the alarms have changed."""
        self._now = now
        self._lead.post(now)
        news = (self._lead.pv, self._faults.now, now is None)
        if replot or news != self._plotted:
            self._plotted = news
            for suffix in _PLOTS:
                if self._records[suffix].watched:
                    self._plot(suffix)

    def keep_open_minute(self) -> None:
        """Have the present minute stored as far as it has come."""
        if means := self._week.row(self._minute):
            self._keep(self._minute, means)

    def _plot(self, suffix: str) -> None:
        head, _, span = suffix.rpartition(":")
        name = (self._lead.pv if head == "LEAD" else CAVITY_PVS[head]).value
        if span == "DAY":
            now = getattr(self._now, name, math.nan)
            points = np.append(self._week.series(name, self._minute, DAY), now)
        else:
            points = block_means(self._week.series(name, self._minute), WEEK_STEP)
        if head == "LEAD":
            points = self._lead.share(name, points)
        alarm = (0, 0) if np.isfinite(points).any() else (Severity.INVALID, AlarmStatus.UDF)
        self._records[suffix].post(points.astype(np.float32), *alarm)

    def _trend(self, name: str) -> Trend | str:
        if self._now and name in self._now.undecided:
            return "it is too uncertain for its limits"
        if math.isnan(getattr(self._now, name, math.nan)):
            return "it is not being measured"
        if name != "detuning_hz" and self._steps and self._steps[-1] == self._minute:
            return "a calibration has just moved its zero"
        if name not in self._trends:
            minutes = self._week.series(name, self._minute)
            if name != "detuning_hz":
                minutes = without_steps(
                    minutes, (step - self._minute + WEEK - 1 for step in self._steps)
                )
            self._trends[name] = find_trend(with_whole_last_minute(minutes, time.time() / 60 % 1))
        return self._trends[name]

    def _forecast(self, pv: Pv) -> None:
        trend, alarm = self._trend(pv.value), (0, 0)
        if isinstance(trend, str):
            rate = hours = math.nan
            text, alarm = f"No forecast: {trend}", (Severity.INVALID, AlarmStatus.CALC)
        else:
            rate, (limit, hours) = trend.rate, next_limit(trend, self._faults.alarms[pv.value].band)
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
