"""What a calibration takes as the new zero: the question before it, and the account after it."""

import math
from collections.abc import Callable, Mapping

from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.supervision.faults import Faults
from llrfdiag.estimator.supervision.limits import LOCATION_OF
from llrfdiag.formats.calibrations import CalibrationRecord
from llrfdiag.ioc.history.events import EventKind
from llrfdiag.ioc.publish.memory import Memory
from llrfdiag.ioc.publish.values import Values
from llrfdiag.ioc.publish.worst_value import in_words
from llrfdiag.ioc.pvs import ALARMED_PVS, FAULT_OF, Pv
from llrfdiag.ioc.pvs.records import Records
from llrfdiag.ioc.records import Severity

__all__ = ["Zeroing"]

# A calibration leaves the detuning as it is.
_ZEROED = [pv for pv in ALARMED_PVS if LOCATION_OF[pv.value] is not Location.DETUNING]


class Zeroing:
    """`on_change` is called when a calibration or an undo has moved the zero."""

    def __init__(
        self,
        cavity_name: str,
        records: Records,
        faults: Faults,
        values: Values,
        memory: Memory,
        on_change: Callable[[], object],
    ) -> None:
        self._name, self._records, self._faults, self._values = cavity_name, records, faults, values
        self._memory, self._on_change = memory, on_change

    def drifts(self) -> dict[str, float]:
        """Each known value that a calibration from the latest pulses would make zero."""
        values = {pv.value: getattr(self._values.shown, pv.value, math.nan) for pv in _ZEROED}
        return {name: float(value) for name, value in values.items() if math.isfinite(value)}

    def ask(self) -> None:
        """Post what a screen must ask before it writes CAL:START."""
        drifts = self.drifts()

        def size(pv: Pv) -> str:
            known = pv.value in drifts
            return in_words(pv, drifts[pv.value]) if known else FAULT_OF[LOCATION_OF[pv.value]]

        levels = {pv: self._faults.alarms[pv.value].level for pv in _ZEROED}
        hidden = dict.fromkeys(f"{Severity(it).name} {size(pv)}" for pv, it in levels.items() if it)
        if earlier := self._memory.earlier:
            hidden[earlier] = None
        self._records["CAL:CONFIRM"].post(
            f"{self._name} has a fault: {'; '.join(hidden)}. Calibrating takes that as healthy, so "
            "the alarm ends and the fault stays. Calibrate all the same?"
            if hidden
            else f"Calibrate {self._name}? The station as it is now becomes every drift's zero."
        )

    def show(self, record: CalibrationRecord | None) -> None:
        """Post what the calibration in force has zeroed."""
        self._records["CAL:ZEROED"].post(
            self._account(record.zeroed) if record and record.previous else ""
        )
        self.ask()

    def changed(self, record: CalibrationRecord | None, news: str, *, anew: bool) -> None:
        """A calibration has been put in force: one that was made `anew`, or the one before."""
        self._on_change()
        self.show(record)
        zeroed = anew and self._records["CAL:ZEROED"].value
        self._memory.rezero(f"{news}. {zeroed}" if zeroed else news)

    def extended(self, news: str) -> None:
        """The calibration in force has been given the reference's zero, which moves no other."""
        self._on_change()
        self._memory.logbook.add(EventKind.REFERENCE, news)

    def refused(self, news: str) -> None:
        """Log the refusal of a calibration or an undo."""
        self._memory.logbook.add(EventKind.REFUSED, news)

    def _account(self, zeroed: Mapping[str, float]) -> str:
        """With what was past a limit first."""
        limits = self._faults.limits
        levels = {
            pv: limits[pv.value].level(zeroed[pv.value]) for pv in _ZEROED if pv.value in zeroed
        }
        parts = [
            in_words(pv, zeroed[pv.value]) + (f" ({Severity(level).name})" if level else "")
            for pv, level in sorted(levels.items(), key=lambda pair: -pair[1])
        ]
        return f"Zeroed: {', '.join(parts)}" if parts else "What it zeroed was not measured"
