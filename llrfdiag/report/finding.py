"""One thing that needs doing, and the order of such things."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from llrfdiag.report.period import WEEK_S, Period
from llrfdiag.report.values import Value

# What has come so often within one week recurs.
RECURRING = 3


class Urgency(enum.IntEnum):
    """The last is only noted below the list."""

    NOW = enum.auto()
    THIS_WEEK = enum.auto()
    PLAN = enum.auto()
    NOTE = enum.auto()


class Kind(enum.IntEnum):
    """Their order ranks findings of the same urgency."""

    FAULT = enum.auto()
    TRIPS = enum.auto()
    LOSSES = enum.auto()
    DRIFT = enum.auto()
    AGEING = enum.auto()
    PASSING_FAULT = enum.auto()
    BLIND = enum.auto()
    UNREADABLE = enum.auto()


class Finding(NamedTuple):
    """The texts are a row of the maintenance list."""

    urgency: Urgency
    kind: Kind
    # It ranks findings of one urgency and kind, the largest first.
    weight: float
    part: str
    size: str
    limit: str
    inspect: str
    details: tuple[str, ...] = ()
    # The value that it is about, and the times of its events. Its chart shows the first it has.
    value: Value | None = None
    times_s: Sequence[float] = ()

    @property
    def rank(self) -> tuple[int, int, float]:
        """The smallest comes first."""
        return self.urgency, self.kind, -self.weight


class Item(NamedTuple):
    """A station, or stations with one cause, with the most urgent finding first."""

    title: str
    stations: tuple[str, ...]
    findings: tuple[Finding, ...]


def recurrence(times_s: Sequence[float], period: Period, if_lately: Urgency) -> Urgency:
    """How urgent events at these times are. Those that have stopped for a week can be planned."""
    times = np.sort(times_s)
    ends = times[RECURRING - 1 :]
    if not np.any(ends - times[: len(ends)] <= WEEK_S):
        return Urgency.NOTE
    return if_lately if times[-1] >= period.until_s - WEEK_S else Urgency.PLAN
