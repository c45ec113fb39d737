"""Finds a cavity's missing PVs again soon, without flooding the network for one that stays away."""

import itertools
import math
import time
from collections.abc import Sequence

from llrfdiag.ioc.inputs.link import Link

_RETRY_S, _LONGEST_RETRY_S = 1.0, 5.0


class PvSearch:
    """Searches anew for one missing PV at a time, and for the rest as soon as any is found."""

    def __init__(self, links: Sequence[Link]) -> None:
        self._links = links
        self._turns = itertools.count()
        self._scout: Link | None = None
        self._searched_s = self._missing_s = time.monotonic()
        # Until then `step` has nothing to do, unless a link changes.
        self.due_s = -math.inf

    def step(self, now_s: float) -> None:
        """Call it within a tenth of a second of `due_s`, and of any change of a link."""
        absent = [link for link in self._links if not link.connected]
        found = self._scout is not None and self._scout.connected
        if found:
            self._scout = None
        if not absent:
            self._missing_s = self.due_s = math.inf
            return
        self._missing_s = min(self._missing_s, now_s)
        # libca would wait ten seconds before it searched for a PV that it has lost.
        due = absent if found else [link for link in absent if link.subscribed]
        missing_for_s = max(self._searched_s - self._missing_s, 0.0)
        retry_s = min(_RETRY_S + missing_for_s / 60, _LONGEST_RETRY_S)
        if not due and now_s >= self._searched_s + retry_s:
            self._scout = absent[next(self._turns) % len(absent)]
            self._scout.follow_addresses()
            due = [self._scout]
        for link in due:
            self._searched_s = now_s
            if not link.connected:
                link.open()
        self.due_s = self._searched_s + retry_s
