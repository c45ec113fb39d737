"""Posting the value that a screen should lead with."""

import math
from typing import TypeVar

from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.quantities import QUANTITIES
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.supervision.limits import can_alarm
from llrfdiag.ioc.bus import Bus
from llrfdiag.ioc.pvs.history import ALARMED_PVS
from llrfdiag.ioc.pvs.kinds import Pv
from llrfdiag.ioc.pvs.records import Records
from llrfdiag.ioc.records import AlarmStatus, Severity

_Value = TypeVar("_Value", float, FloatArray)
# In percent of a limit: the leader's advantage, so that noise does not keep changing the screen.
_HEAD_START = 20.0


class WorstValue:
    """The value in the worst alarm, and among equals the one that is farthest out."""

    def __init__(self, records: Records, bus: Bus) -> None:
        self._records, self._bus = records, bus
        self.pv = ALARMED_PVS[0]
        # Of each value in alarm, the last size that was past a limit. It tells of a trip's cause.
        self._past: dict[str, float] = {}

    def share(self, key: str, value: _Value) -> _Value:
        """A value in percent, with its minor limits at -100 and 100."""
        band = self._bus.status.limits[key]
        return 100 * (2 * value - band.high - band.low) / (band.high - band.low)

    def post(self, now: Diagnosis | None) -> None:
        """Choose the value anew, and post it. It is INVALID while it is not measured."""
        status = self._bus.status

        def rank(pv: Pv) -> tuple[int, float]:
            size = abs(self.share(pv.value, getattr(now, pv.value, math.nan)))
            if not can_alarm(pv.value, status.limits[pv.value]):
                size = math.nan
            start = _HEAD_START * (pv is self.pv)
            return status.level_of(pv.value), start + (-math.inf if math.isnan(size) else size)

        self._past = {key: size for key, size in self._past.items() if key in status.sides}
        for key in status.sides:
            if status.limits[key].level(size := getattr(now, key, math.nan)):
                self._past[key] = size
        self.pv = pv = max((self.pv, *ALARMED_PVS), key=rank)
        key, in_words = pv.value, QUANTITIES[pv.value].in_words
        value, level = getattr(now, key, math.nan), status.level_of(key)
        alarm: tuple[int, int] = (Severity.INVALID, AlarmStatus.UDF)
        if now and not math.isnan(value):
            text = in_words(value, now.sigma(key))
            alarm = (level, AlarmStatus.STATE if level else AlarmStatus.NO_ALARM)
        elif key in self._past:
            text = f"Last seen: {in_words(self._past[key])}"
        elif now and key in now.undecided:
            text = f"Undecided: {in_words(now.number(key), now.sigma(key))}"
        elif now or level:
            text = f"{pv.description} is not measured now"
        else:
            text = "Nothing is measured now"
        self._records["LEAD"].post(ALARMED_PVS.index(pv), *alarm)
        self._records["LEAD:TEXT"].post(text, *alarm)
        self._records["LEAD:NAME"].post(pv.description)
        self._records["LEAD:VALUE"].post(value, *alarm)
        self._records["LEAD:SIGMA"].post(now.sigma(key) if now else math.nan, *alarm)
        band, share = status.limits[key], self.share(key, value)
        major = self.share(key, band.lolo if share < 0 else band.hihi)
        self._records["LEAD:MAJOR"].post(abs(major))
        self._records["LEAD:SHARE"].post(share, *alarm)
