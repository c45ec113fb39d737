"""One part's alarm over time: since when it stands, its alert, and what the log is told of it."""

import math
from collections.abc import Mapping

from llrfdiag.estimator.quantities import ALARMED, Location
from llrfdiag.estimator.supervision.alerts import Alert


class PartAlarm:
    """Times in seconds are monotonic, and `hold_s` is how long an alert outlasts its cause."""

    def __init__(self, part: Location) -> None:
        self.part, self.keys = part, [it.key for it in ALARMED if it.part is part]
        self.level, self.alert = 0, Alert()
        # The first pulse of the alarm that stands, and the first of its latest change.
        self.since_ns = self.changed_ns = 0
        # The level that the log last gave.
        self.logged = 0
        # Whether it came back before its alert had fallen.
        self.returning = False
        # What may end the alarm without mending it, such as "a calibration", and until when.
        self.cause_of_clearing, self._cause_until_s = "", math.inf
        # Each value with each level, negative below its limits: now, and as the log has told.
        self._reached = self._told = frozenset[tuple[str, int]]()
        # Whether the log has let it fall since its alert rose.
        self._fell = False

    @property
    def at_rest(self) -> bool:
        """Whether time alone changes nothing."""
        return not (self.level or self.logged or self.alert.pending)

    def take(self, sides: Mapping[str, int], changed_ns: int) -> None:
        """Take the values' levels after a change whose first pulse was at `changed_ns`."""
        self._reached = frozenset(
            (key, step if sides[key] > 0 else -step)
            for key in self.keys
            for step in range(1, abs(sides.get(key, 0)) + 1)
        )
        self.level = max((abs(step) for _, step in self._reached), default=0)
        self.changed_ns = changed_ns
        self.since_ns = (self.since_ns or changed_ns) if self.level else 0

    def restore(self, logged: int, *, exactly: bool) -> None:
        """The log has told of what it has just taken, or unless `exactly`, of any of its values."""
        anything = frozenset((key, step) for key in self.keys for step in (-2, -1, 1, 2))
        self.logged = logged
        if logged:
            self._told = self._reached if exactly else anything

    def expect_clearing(self, cause: str) -> None:
        """If the alarm ends now, it was not mended, and the log says so."""
        if self.logged:
            self.cause_of_clearing, self._cause_until_s = cause, math.inf

    def age_cause(self, now_s: float, hold_s: float, *, measured: bool) -> None:
        """A cause of clearing lapses once the part has been measured for `hold_s`."""
        if now_s >= self._cause_until_s:
            self.cause_of_clearing = ""
        self._cause_until_s = min(self._cause_until_s, now_s + hold_s) if measured else math.inf

    def is_due(self, alert_before: int) -> bool:
        """Whether the log should give the level anew. `alert_before` is from before the change."""
        self._fell &= bool(alert_before)
        news, self._told = not self._reached <= self._told, self._told | self._reached
        # One that comes and goes would flood the log, so it ends when its alert does.
        held = self.returning and self.level < self.logged <= self.alert.level
        self.returning |= self._fell and self.logged < self.level <= alert_before
        return not held and (self.level != self.logged or news)

    def note_logged(self) -> None:
        """The log has given the level anew."""
        self._fell |= self.level < self.logged
        self.logged, self.cause_of_clearing = self.level, ""
        if not self.level:
            self.returning, self._told = False, frozenset()
