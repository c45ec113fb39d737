"""Words the changes of a cavity's faults and state as events."""

import math
from collections.abc import Collection, Iterable, Mapping

from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.supervision.advice import INSPECT_CAUSE, describe
from llrfdiag.estimator.supervision.health import Condition
from llrfdiag.estimator.supervision.limits import LOCATION_OF, Limits
from llrfdiag.estimator.supervision.losses import Loss, Outcome, has_onset
from llrfdiag.ioc.history.event_log import Logbook
from llrfdiag.ioc.history.events import EventKind
from llrfdiag.ioc.publish.onset import onset_in_words
from llrfdiag.ioc.publish.worst_value import in_words
from llrfdiag.ioc.pvs import ALARMED_PVS, FAULT_OF, State
from llrfdiag.ioc.records import Severity

__all__ = ["Chronicle"]

_UNNAMED = (
    "The pulse does not show whether it was an arc or a quench. Inspect vacuum, arc detectors, "
    "cooling and the input coupler."
)
_OUTCOMES = {
    Outcome.CAME_BACK: "and came back",
    Outcome.PULSES_STOPPED: "and then the pulses stopped",
    Outcome.WENT_ON: "and did not come back",
    Outcome.UNSEEN: "and the next pulse did not show whether it came back",
}


class Chronicle:
    """Logs each change once, also across a restart."""

    def __init__(self, logbook: Logbook) -> None:
        self._logbook = logbook
        # The faults that the log has raised and not cleared.
        self.levels: dict[Location, int] = {}
        self._input_level, self._rf_off, self._had_rf = 0, False, False
        # For a part in alarm: what may end that without mending it, and until when.
        self._excuses: dict[Location, tuple[str, float]] = {}
        # For a part in alarm: each of its values' levels and sides that the log has told of.
        self._told: dict[Location, set[tuple[str, int]]] = {}
        # Parts that came back before their alert had fallen.
        self.returning: set[Location] = set()

    def expect_clearing(self, parts: Iterable[Location], cause: str) -> None:
        """If the alarm of one of these parts ends now, it was not mended, and the log says so."""
        self._excuses |= {at: (f" after {cause}", math.inf) for at in parts if at in self.levels}

    def age_excuses(self, unseen: Collection[Location], now_s: float, hold_s: float) -> None:
        """An excuse lapses once its part has been measured for `hold_s`."""
        self._excuses = {
            at: (cause, math.inf if at in unseen else min(until_s, now_s + hold_s))
            for at, (cause, until_s) in self._excuses.items()
            if now_s < until_s
        }

    def is_news(self, at: Location, sides: Mapping[str, int]) -> bool:
        """Whether another value of a part is in alarm, or on another side, than the log has told.

        `sides` has each value's level, which is negative below its limits.
        """
        now = {
            (name, step * (1 if side > 0 else -1))
            for name, side in sides.items()
            for step in range(1, abs(side) + 1)
        }
        # What stands after a restart has been told before it.
        told = self._told.setdefault(at, set(now))
        news = not now <= told
        told |= now
        return news

    def follow_part(
        self, at: Location, level: int, seen: Diagnosis, limits: Limits, time_ns: int | None
    ) -> None:
        """Log a part's level anew. `seen` gives its size."""
        cause, _ = self._excuses.pop(at, ("", 0.0))
        if level >= self.levels.get(at, 0):
            again = " again" if at in self.returning else ""
            kind, text = (
                EventKind.FAULT,
                f"{Severity(level).name}{again}: {describe([at], seen, limits)}",
            )
        else:
            kind, news = (
                (EventKind.EASED, "eased to MINOR") if level else (EventKind.CLEARED, "cleared")
            )
            text = f"{FAULT_OF[at]} {news}{cause}{_sizes(at, seen)}"
        if not level:
            self.returning.discard(at)
            self._told.pop(at, None)
        self.levels = {key: it for key, it in (self.levels | {at: level}).items() if it}
        self._logbook.add(kind, text, [at], time_ns)
        self._logbook.keep_fact("faults", self.levels)

    def follow_state(self, condition: Condition) -> None:
        """Log lost inputs and RF, and their return."""
        state, reason, level = condition
        if level > self._input_level:
            self._logbook.add(EventKind.INPUT_LOST, reason if level < 2 else f"{state}. {reason}")
        elif self._input_level and not level:
            self._logbook.add(EventKind.INPUT_BACK, "The inputs are back")
        self._input_level = level
        if state is State.RF_OFF and not self._rf_off:
            self._rf_off, news = True, "tripped or was switched off" if self._had_rf else "is off"
            self._logbook.add(EventKind.RF_OFF, f"RF {news}")
        elif state is State.RUNNING:
            if self._rf_off:
                self._logbook.add(EventKind.RF_ON, "RF is on")
            self._rf_off, self._had_rf = False, True

    def loss(self, loss: Loss, number: int) -> None:
        """Log a sudden loss of loaded Q, which is the `number`th of its kind."""
        pulse, kind = loss.pulse, EventKind(loss.kind)
        guessed = kind is EventKind.ARC and not pulse.loss_kind
        title = "Possible arc" if guessed else kind.capitalize()
        advice = INSPECT_CAUSE.get(pulse.loss_kind, _UNNAMED)
        size = "" if math.isnan(loss.fall_percent) else f" by {loss.fall_percent:.0f} %"
        onset = onset_in_words(pulse.loss_onset_s, pulse.loss_onset_sigma_s)
        when = f" from {onset} in the pulse" if has_onset(pulse) else ""
        text = f"{title} {number}: loaded Q fell{size}{when}, {_OUTCOMES[loss.outcome]}. {advice}"
        self._logbook.add(kind, text, [Location.LOADED_Q], loss.time_ns)


def _sizes(location: Location, seen: Diagnosis) -> str:
    values: Mapping[str, float] = seen._asdict()
    known = [
        in_words(pv, values[pv.value])
        for pv in ALARMED_PVS
        if LOCATION_OF[pv.value] is location and not math.isnan(values[pv.value])
    ]
    return f": {', '.join(known)}" if known else ""
