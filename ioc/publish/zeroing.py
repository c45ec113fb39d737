"""What a calibration or an accepted part takes as the new zero: the questions, and the result."""

import collections
import functools
import math
from collections.abc import Iterable, Sequence

from llrfdiag.estimator.acceptance.conditions import STEADY_S, values_of
from llrfdiag.estimator.acceptance.procedure import Present
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.estimator.quantities import ALARMED, Location, Quantity
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.supervision.events import StatusChange
from llrfdiag.estimator.supervision.health import Health
from llrfdiag.estimator.supervision.wording import LEVELS, zeroed_in_words
from llrfdiag.formats.calibrations import CalibrationRecord
from llrfdiag.ioc.bus import Bus
from llrfdiag.ioc.history.totals import ZEROED
from llrfdiag.ioc.publish.values import Values
from llrfdiag.ioc.pvs.records import Records
from llrfdiag.ioc.pvs.status import ACCEPT_OF

_ZEROED = [it for it in ALARMED if it.key in ZEROED]
# Each question's PV, and the part that it is about or None for all.
_QUESTIONS = {"CAL:CONFIRM": None} | {f"{pv}:CONFIRM": part for part, pv in ACCEPT_OF.items()}
_ONE_PART = "After a repair, accept that one part instead (CAL:ACCEPT), which keeps the others."


class Zeroing:
    """CAL:CONFIRM, each part's question and CAL:ZEROED. A question is worded only for a client."""

    def __init__(self, records: Records, bus: Bus, values: Values, health: Health) -> None:
        self._records, self._bus, self._values, self._health = records, bus, values, health
        # The means of the last seconds that had values, since the zeros last moved.
        self._seconds = collections.deque[Diagnosis](maxlen=STEADY_S)
        for suffix in _QUESTIONS:
            records[suffix].refresh = functools.partial(self._post, suffix)
        bus.subscribe(StatusChange, lambda _: self.ask())

    def drifts(self) -> dict[str, float]:
        """Each known value that a calibration from the latest pulses would make zero."""
        values = {it.key: getattr(self._values.shown, it.key, math.nan) for it in _ZEROED}
        return {key: float(value) for key, value in values.items() if math.isfinite(value)}

    def present(self, pulses: Sequence[Pulse]) -> Present:
        """The latest pulses, with what a part is judged by before it is accepted."""
        return Present(pulses, self._health.period_s, self._bus.status.limits, list(self._seconds))

    def close_second(self, means: Diagnosis | None) -> None:
        """Take the second's means, if it had any."""
        if means:
            self._seconds.append(means._replace(traces=None))
        self.ask()

    def ask(self) -> None:
        """Post what a screen must ask before it writes CAL:START or accepts a part."""
        for suffix in _QUESTIONS:
            if self._records[suffix].watched:
                self._post(suffix)

    def show(self, record: CalibrationRecord | None) -> None:
        """Post what the calibration in force has zeroed."""
        self._seconds.clear()
        text, other = "", record and record.previous
        # After an undo, `previous` is the later calibration. A first one has zeroed nothing.
        if record and other and (record.zeroed or other.changed_s < record.changed_s):
            text = zeroed_in_words(record.zeroed, self._bus.status.limits)
        self._records["CAL:ZEROED"].post(text)
        self.ask()

    def _post(self, suffix: str) -> None:
        part = _QUESTIONS[suffix]
        self._records[suffix].post(self._about_part(part) if part else self._about_all())

    def _sizes(self, quantities: Iterable[Quantity]) -> str:
        """Of those that have a number."""
        shown = self._values.shown
        return ", ".join(
            it.in_words(shown.number(it.key)) + " (undecided)" * (it.key in shown.undecided)
            for it in quantities
            if shown and math.isfinite(shown.number(it.key))
        )

    def _about_part(self, part: Location) -> str:
        name, quantities = f"{part.label} of {self._bus.station}", values_of(part)
        if not self._sizes(quantities[:1]):
            return (
                f"{name} is not measured now, so accepting it would be refused. Try all the same?"
            )
        return (
            f"Accept {name} as it is now? That zeroes {self._sizes(quantities)}. "
            "Every other part keeps its reading, and CAL:UNDO takes it back."
        )

    def _about_all(self) -> str:
        drifts, status, name = self.drifts(), self._bus.status, self._bus.station
        alarmed = [it for it in _ZEROED if status.level_of(it.key)]
        sizes = (
            f"{LEVELS[status.level_of(it.key)]} "
            f"{it.in_words(drifts[it.key]) if it.key in drifts else it.part.label}"
            for it in alarmed
            if it.part
        )
        # Those from before the restart are said to be so, and only once.
        hidden = [size for size in dict.fromkeys(sizes) if size not in status.earlier]
        hidden += filter(None, [status.earlier])
        others = self._sizes(it for it in _ZEROED if it not in alarmed or it.key not in drifts)
        if not hidden:
            listed = others and f" It zeroes {others}. {_ONE_PART}"
            return f"Calibrate {name}? The station as it is now becomes every drift's zero.{listed}"
        listed = others and f"It also zeroes {others}. "
        return (
            f"{name} has a fault: {'; '.join(hidden)}. Calibrating takes that as healthy, so "
            f"the alarm ends and the fault stays. {listed}{_ONE_PART} Calibrate all the same?"
        )
