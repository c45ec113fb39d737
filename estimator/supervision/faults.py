"""The limit alarms of all of a station's values, and the level of each part."""

from collections.abc import Mapping
from operator import ge, gt, itemgetter, le
from typing import NamedTuple

from llrfdiag.estimator.quantities import ALARMED, Location
from llrfdiag.estimator.result import COLUMN, Diagnosis
from llrfdiag.estimator.supervision.limit_alarm import LimitAlarm
from llrfdiag.estimator.supervision.limits import Band, Limits, judge, widest_sigma
from llrfdiag.estimator.supervision.losses import loss_began

# An arc shows in the decay of one pulse and is gone, so it cannot wait to be confirmed.
LOADED_Q = "loaded_q_change_percent"
_alarmed_values = itemgetter(*(COLUMN[it.key] for it in ALARMED))


class Verdict(NamedTuple):
    """The parts in alarm, with their levels."""

    levels: Mapping[Location, int]

    @property
    def fault(self) -> str:
        """The state of FAULT."""
        if len(self.levels) > 1:
            return "Multiple"
        return next((part.label for part in self.levels), "None")

    @property
    def level(self) -> int:
        """The worst level."""
        return max(self.levels.values(), default=0)


class LimitAlarms:
    """`limits`, `sides` and `verdict` are replaced and never changed, so they can be handed on."""

    def __init__(self, limits: Limits, confirm_pulses: int) -> None:
        # `changes` counts those of the limits or of any alarm's state.
        self.limits, self.changes = limits, 0
        self.alarms = {
            it.key: LimitAlarm(limits[it.key], confirm_pulses, major_at_once=it.key == LOADED_Q)
            for it in ALARMED
        }
        self._take_stock()

    def set_band(self, key: str, band: Band) -> None:
        """Change one value's limits; the next pulses are judged by them."""
        self.alarms[key].band, self.limits = band, {**self.limits, key: band}
        self._take_stock()

    def force(self, sides: Mapping[str, int]) -> None:
        """Put these values' alarms at these levels, which are negative below the limits."""
        for key, side in sides.items():
            self.alarms[key].force(side)
        self._take_stock()

    def judge(self, diagnosis: Diagnosis) -> Diagnosis:
        """As `judge` by its limits, and sooner for the many pulses that it leaves as they are."""
        wide = any(map(gt, _alarmed_values(diagnosis.sigmas), self._widest))
        doubtful = wide or diagnosis.other_forward_drift_deg is not None
        return judge(diagnosis, self.limits) if doubtful else diagnosis

    def intervals(self) -> dict[str, tuple[float, float]]:
        """By key: the open interval in which a value is no news."""
        return dict(zip(self.alarms, zip(self._floors, self._ceilings, strict=True), strict=True))

    def is_news(self, diagnosis: Diagnosis) -> bool:
        """Whether judging this pulse would count towards any change of level, or tell of a loss."""
        values = _alarmed_values(diagnosis.values)
        # NaN compares false, and so changes nothing.
        moves = any(map(le, values, self._floors)) or any(map(ge, values, self._ceilings))
        return moves or loss_began(diagnosis)

    def update(self, diagnosis: Diagnosis, time_ns: int) -> list[str]:
        """Judge one pulse, and return the keys of the values whose level or side has changed."""
        # Nearly every pulse ends here.
        if not self.is_news(diagnosis):
            return []
        before = self.sides
        for (key, alarm), value in zip(
            self.alarms.items(), _alarmed_values(diagnosis.values), strict=True
        ):
            alarm.update(value, time_ns, confirmed=key == LOADED_Q and loss_began(diagnosis))
        self._take_stock()
        return [key for key in self.alarms if self.sides.get(key) != before.get(key)]

    def _take_stock(self) -> None:
        ranges = [alarm.steady_range() for alarm in self.alarms.values()]
        self._floors, self._ceilings = zip(*ranges, strict=True)
        self._widest = [widest_sigma(alarm.band) for alarm in self.alarms.values()]
        self.changes += 1
        self.sides = {key: alarm.side for key, alarm in self.alarms.items() if alarm.level}
        levels = dict.fromkeys(Location, 0)
        for it in ALARMED:
            if it.part and it.key in self.sides:
                levels[it.part] = max(levels[it.part], abs(self.sides[it.key]))
        self.verdict = Verdict({part: level for part, level in levels.items() if level})
