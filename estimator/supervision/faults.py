"""A station's alarms together: the level of each location, FAULT and the first-fault latch."""

from collections.abc import Mapping
from operator import attrgetter, ge, le
from typing import NamedTuple

from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.supervision.limit_alarm import LimitAlarm
from llrfdiag.estimator.supervision.limits import LOCATION_OF, Band, Limits
from llrfdiag.estimator.supervision.losses import has_onset

__all__ = ["Change", "Faults", "Verdict"]

# An arc spoils the decay of one pulse and is gone, so it cannot wait to be confirmed.
_ARC = "loaded_q_change_percent"
_limited_values = attrgetter(*LOCATION_OF)


class Verdict(NamedTuple):
    """The locations in alarm, with their levels."""

    levels: Mapping[Location, int]

    @property
    def fault(self) -> str:
        """The state of FAULT."""
        if len(self.levels) > 1:
            return "Multiple"
        return next((location.label for location in self.levels), "None")

    @property
    def level(self) -> int:
        """The worst level."""
        return max(self.levels.values(), default=0)


class Change(NamedTuple):
    """What a pulse did, when it changed the level or the side of some alarm."""

    # Locations that were healthy before, or an arc on top of a lesser change of loaded Q.
    raised: tuple[Location, ...]
    latched: bool


class Faults:
    """The alarm state machine of one station."""

    def __init__(self, limits: Limits, confirm_pulses: int) -> None:
        self.alarms = {
            name: LimitAlarm(limits[name], confirm_pulses, major_at_once=name == _ARC)
            for name in LOCATION_OF
        }
        self.now = self.first = Verdict({})
        self._note_steady_ranges()

    @property
    def limits(self) -> dict[str, Band]:
        """The limits in force."""
        return {name: alarm.band for name, alarm in self.alarms.items()}

    def set_band(self, name: str, band: Band) -> None:
        """Change one value's limits; the next pulses are judged by them."""
        self.alarms[name].band = band
        self._note_steady_ranges()

    def reset_latch(self) -> None:
        """Forget the first fault. One that still stands is latched again."""
        self.first = self.now

    def is_news(self, diagnosis: Diagnosis) -> bool:
        """Whether judging this pulse would count towards any change of level, or tell of a loss."""
        values = _limited_values(diagnosis)
        moves = any(map(le, values, self._floors)) or any(map(ge, values, self._ceilings))
        return moves or has_onset(diagnosis)

    def update(self, diagnosis: Diagnosis) -> Change | None:
        """Judge one pulse."""
        values = _limited_values(diagnosis)
        # Nearly every pulse ends here, by the test of `is_news` without the cost of its call.
        # NaN compares false, and so changes nothing.
        if not (any(map(le, values, self._floors)) or any(map(ge, values, self._ceilings))):
            return None
        before = {name: alarm.shown for name, alarm in self.alarms.items()}
        levels: dict[Location, int] = {}
        for (name, alarm), value in zip(self.alarms.items(), values, strict=True):
            alarm.update(value, confirmed=name == _ARC and has_onset(diagnosis))
            if alarm.level > levels.get(LOCATION_OF[name], 0):
                levels[LOCATION_OF[name]] = alarm.level
        self._note_steady_ranges()
        if all(alarm.shown == before[name] for name, alarm in self.alarms.items()):
            return None
        raised = [location for location in levels if location not in self.now.levels]
        if abs(before[_ARC]) == 1 and self.alarms[_ARC].level == 2:
            raised.append(Location.LOADED_Q)
        self.now = Verdict(levels)
        latched = bool(levels) and not self.first.levels
        if latched:
            self.first = self.now
        return Change(tuple(raised), latched)

    def _note_steady_ranges(self) -> None:
        ranges = [alarm.steady_range() for alarm in self.alarms.values()]
        self._floors, self._ceilings = zip(*ranges, strict=True)
