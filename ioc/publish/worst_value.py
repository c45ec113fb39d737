"""Posting the value that a screen should lead with."""

import math
from typing import TypeVar

from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.supervision.faults import Faults
from llrfdiag.ioc.pvs import ALARMED_PVS, Pv
from llrfdiag.ioc.pvs.records import Records
from llrfdiag.ioc.records import AlarmStatus, Severity

__all__ = ["Lead", "in_words"]

_Value = TypeVar("_Value", float, FloatArray)
# In percent of a limit: the leader's advantage, so that noise does not keep changing the screen.
_HEAD_START = 20.0


def in_words(pv: Pv, value: float, sigma: float = math.nan) -> str:
    """As in "Forward chain drift +2.013 +/- 0.004 deg"."""
    # A sigma that would round to nothing gets the decimals that it needs.
    decimals = max(pv.precision, min(-math.floor(math.log10(sigma)), 6) if 0 < sigma < 1 else 0)
    doubt = f" +/- {sigma:.{decimals}f}" if math.isfinite(sigma) else ""
    return f"{pv.description} {value:+.{decimals}f}{doubt} {pv.units}"


class Lead:
    """The value in the worst alarm, and among equals the one that is farthest out."""

    def __init__(self, records: Records, faults: Faults) -> None:
        self._records, self._alarms = records, faults.alarms
        self.pv = ALARMED_PVS[0]
        # Of each value in alarm, the last size that was past a limit. It tells of a trip's cause.
        self._past: dict[str, float] = {}

    def share(self, name: str, value: _Value) -> _Value:
        """A value in percent, with its minor limits at -100 and 100."""
        band = self._alarms[name].band
        return 100 * (2 * value - band.high - band.low) / (band.high - band.low)

    def post(self, now: Diagnosis | None) -> None:
        """Choose the value anew, and post it. It is INVALID while it is not measured."""

        def rank(pv: Pv) -> tuple[int, float]:
            size = abs(self.share(pv.value, getattr(now, pv.value, math.nan)))
            start = _HEAD_START * (pv is self.pv)
            return self._alarms[pv.value].level, start + (-math.inf if math.isnan(size) else size)

        self._note_past(now)
        self.pv = pv = max((self.pv, *ALARMED_PVS), key=rank)
        value, level = getattr(now, pv.value, math.nan), self._alarms[pv.value].level
        if now and not math.isnan(value):
            text = in_words(pv, value, now.sigma(pv.value))
            alarm = (level, AlarmStatus.STATE if level else AlarmStatus.NO_ALARM)
        else:
            if pv.value in self._past:
                text = f"Last seen: {in_words(pv, self._past[pv.value])}"
            elif now and pv.value in now.undecided:
                words = in_words(pv, now.number(pv.value), now.sigma(pv.value))
                text = f"Undecided: {words}"
            elif now or level:
                text = f"{pv.description} is not measured now"
            else:
                text = "Nothing is measured now"
            alarm = (Severity.INVALID, AlarmStatus.UDF)
        self._records["LEAD"].post(ALARMED_PVS.index(pv), *alarm)
        self._records["LEAD:TEXT"].post(text, *alarm)
        self._records["LEAD:SHARE"].post(self.share(pv.value, value), *alarm)

    def _note_past(self, now: Diagnosis | None) -> None:
        for name, alarm in self._alarms.items():
            if not alarm.level:
                self._past.pop(name, None)
            elif alarm.band.level(value := getattr(now, name, math.nan)):
                self._past[name] = value
