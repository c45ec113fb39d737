"""Posting the ALERT PVs, which an alarm server sounds."""

import math
from collections.abc import Collection, Mapping

from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.supervision.alerts import Alert
from llrfdiag.ioc.pvs import ALERT_OF
from llrfdiag.ioc.pvs.records import Records
from llrfdiag.ioc.records import AlarmStatus

__all__ = ["Annunciator"]


class Annunciator:
    """Times are monotonic seconds, and `hold_s` is how long an alert outlasts its cause."""

    def __init__(self, records: Records) -> None:
        self._records = records
        self._alerts = {
            suffix: Alert() for suffix in (*ALERT_OF.values(), "ALERT:INPUT", "ALERT:STORAGE")
        }
        # Parts that were at fault before the restart, and have not been seen to be healthy since:
        # the level of each, and when it was last out of sight.
        self.unproven: dict[Location, tuple[int, float]] = {}
        # Since when most pulses are being lost.
        self._lossy_s = math.inf
        for suffix in self._alerts:
            records[suffix].post(0)

    @property
    def levels(self) -> dict[Location, int]:
        """The parts that are being sounded."""
        return {at: level for at, name in ALERT_OF.items() if (level := self._alerts[name].level)}

    def restore(self, levels: Mapping[Location, int]) -> None:
        """Take up what `levels` was before the restart."""
        self.unproven = {location: (level, math.inf) for location, level in levels.items()}

    def post_parts(
        self,
        levels: Mapping[Location, int],
        unseen: Collection[Location],
        now_s: float,
        hold_s: float,
    ) -> None:
        """`levels` are those of the parts in alarm, and nothing is measured of the `unseen`."""
        for location, suffix in ALERT_OF.items():
            level = levels.get(location, 0)
            if location in self.unproven:
                was, unseen_s = self.unproven.pop(location)
                unseen_s = now_s if location in unseen else min(unseen_s, now_s)
                if not level and now_s < unseen_s + hold_s:
                    self.unproven[location] = (was, unseen_s)
                    self.post(suffix, was, now_s, 0.0)
                    continue
            self.post(suffix, level, now_s, hold_s)

    def post_input(self, level: int, now_s: float, hold_s: float) -> int:
        """Take the level of ALARM:INPUT, and return the one that is sounded.

        At the minor level pulses are still diagnosed, so only a loss that goes on is worth a sound.
        """
        self._lossy_s = min(self._lossy_s, now_s) if level else math.inf
        self.post(
            "ALERT:INPUT",
            0 if level == 1 and now_s < self._lossy_s + hold_s else level,
            now_s,
            hold_s,
        )
        return self._alerts["ALERT:INPUT"].level

    def post(self, suffix: str, level: int, now_s: float, hold_s: float) -> None:
        """Take the present level of one alert."""
        alert = self._alerts[suffix]
        if (level or alert.level) and alert.level != alert.update(level, now_s, hold_s):
            status = AlarmStatus.STATE if alert.level else AlarmStatus.NO_ALARM
            self._records[suffix].post(alert.level, alert.level, status)
