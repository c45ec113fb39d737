"""Alarm levels made fit to be annunciated."""

import math


class Alert:
    """A level that rises at once, and falls only when it has been lower for a while.

    So a single pulse is not too short for an alarm server, and a fault that comes and goes is one
    alarm. Times are monotonic seconds.
    """

    def __init__(self) -> None:
        self.level = 0
        # Whether an `update` with the level 0 could give another.
        self.pending = False
        # Until when each of minor and major holds.
        self._until_s = [-math.inf, -math.inf]

    def hold(self, level: int, until_s: float) -> None:
        """Keep at least this level until then. The next `update` shows it."""
        for rank in range(level):
            self._until_s[rank] = until_s
        self.pending = self.pending or level > 0

    def update(self, level: int, now_s: float, hold_s: float) -> int:
        """Take the level as it is now, and return the one to annunciate."""
        self.hold(level, now_s + hold_s)
        self.level = (now_s <= self._until_s[0]) + (now_s <= self._until_s[1])
        self.pending = self.level > 0
        return self.level
