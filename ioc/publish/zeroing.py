"""What a calibration takes as the new zero: the question before it, and what it zeroed."""

import math

from llrfdiag.estimator.quantities import ALARMED
from llrfdiag.estimator.supervision.events import StatusChange
from llrfdiag.estimator.supervision.wording import LEVELS, zeroed_in_words
from llrfdiag.formats.calibrations import CalibrationRecord
from llrfdiag.ioc.bus import Bus
from llrfdiag.ioc.history.totals import ZEROED
from llrfdiag.ioc.publish.values import Values
from llrfdiag.ioc.pvs.records import Records

_ZEROED = [it for it in ALARMED if it.key in ZEROED]


class Zeroing:
    """CAL:CONFIRM and CAL:ZEROED."""

    def __init__(self, records: Records, bus: Bus, values: Values) -> None:
        self._records, self._bus, self._values = records, bus, values
        bus.subscribe(StatusChange, lambda _: self.ask())

    def drifts(self) -> dict[str, float]:
        """Each known value that a calibration from the latest pulses would make zero."""
        values = {it.key: getattr(self._values.shown, it.key, math.nan) for it in _ZEROED}
        return {key: float(value) for key, value in values.items() if math.isfinite(value)}

    def ask(self) -> None:
        """Post what a screen must ask before it writes CAL:START."""
        drifts, status, name = self.drifts(), self._bus.status, self._bus.station
        sizes = (
            f"{LEVELS[level]} {it.in_words(drifts[it.key]) if it.key in drifts else it.part.label}"
            for it in _ZEROED
            if it.part and (level := status.level_of(it.key))
        )
        # Those from before the restart are said to be so, and only once.
        hidden = [size for size in dict.fromkeys(sizes) if size not in status.earlier]
        hidden += filter(None, [status.earlier])
        self._records["CAL:CONFIRM"].post(
            f"{name} has a fault: {'; '.join(hidden)}. Calibrating takes that as healthy, so "
            "the alarm ends and the fault stays. Calibrate all the same?"
            if hidden
            else f"Calibrate {name}? The station as it is now becomes every drift's zero."
        )

    def show(self, record: CalibrationRecord | None) -> None:
        """Post what the calibration in force has zeroed."""
        limits = self._bus.status.limits
        text = zeroed_in_words(record.zeroed, limits) if record and record.previous else ""
        self._records["CAL:ZEROED"].post(text)
        self.ask()
