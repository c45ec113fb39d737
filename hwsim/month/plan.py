"""What happens in a month, minute by minute. Minutes count from its start."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.linac.layout import Layout
from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.supervision.limits import symmetric_limits
from llrfdiag.estimator.trips import Cut, TripCause
from llrfdiag.hwsim.gallery import gallery_temperature
from llrfdiag.hwsim.settings import PAPER_CAVITY

HOUR, DAY, WEEK = 60, 24 * 60, 7 * 24 * 60
MINUTE_S = 60.0
CAVITY, REPETITION_HZ = PAPER_CAVITY, 120
LIMITS = symmetric_limits(CAVITY.half_bandwidth_hz)
# Incidents keep this many minutes from each other, and from the month's ends.
_APART = 10
# The sigma of a time within the pulse.
TIME_SIGMA_S = 1e-6
# How soon the interlock ends the RF after an arc, and machine protection that of the others.
_INTERLOCK_S, _PROTECTION_S = 8e-6, 25e-6
_RECOVERY_MINUTES = (4, 15)


class Move(NamedTuple):
    """An addition to a value: straight between its points, and level before and after them."""

    key: str
    minutes: tuple[int, ...]
    sizes: tuple[float, ...]

    @staticmethod
    def excursion(key: str, span: range, size: float) -> "Move":
        return Move(key, (span.start - 1, span.start, span[-1], span.stop), (0, size, size, 0))


class Following(NamedTuple):
    """A value that follows the gallery's temperature, and is 0 at `zero_celsius`."""

    key: str
    per_kelvin: float
    lag_s: float
    zero_celsius: float


class Arc(NamedTuple):
    onset_s: float
    fall_percent: float


@dataclass
class StationPlan:
    """The dictionaries are by minute."""

    # Whether its detuning has no bias, so that its moves alone say when it reaches a limit.
    tuned: bool = False
    moves: list[Move] = field(default_factory=list)
    following: list[Following] = field(default_factory=list)
    calibrations: set[int] = field(default_factory=set)
    rf_off: list[range] = field(default_factory=list)
    arcs: dict[int, Arc] = field(default_factory=dict)
    cuts: dict[int, Cut] = field(default_factory=dict)


class Plan:
    """Incidents `book` their minutes, so that none hides another."""

    def __init__(
        self, layout: Layout, first_minute: int, minutes: int, rng: np.random.Generator
    ) -> None:
        self.layout, self.first_minute, self.minutes, self.rng = layout, first_minute, minutes, rng
        self.stations = {name: StationPlan() for name in layout.cavities}
        self.temperature: FloatArray = gallery_temperature(
            rng, np.asarray(MINUTE_S * (first_minute + np.arange(minutes)), float)
        )
        # When the IOC did not run, and which stations had the same move, and when.
        self.outages: list[range] = []
        self.common: list[tuple[tuple[str, ...], Move]] = []
        self._booked = np.zeros(minutes, bool)

    def time_ns(self, minute: int) -> int:
        return (self.first_minute + minute) * 60 * 10**9

    def book(
        self, length: int, earliest_days: float, latest_days: float = 0.0, on: int = 1
    ) -> range:
        """Free minutes that begin between so many days before the end, at a multiple of `on`."""
        room = length + 2 * _APART
        taken = np.cumsum(np.append(0, self._booked))
        free = np.flatnonzero(taken[room:] == taken[:-room]) + _APART
        free = free[free % on == 0]
        days = (self.minutes - free) / DAY
        start = int(self.rng.choice(free[(latest_days <= days) & (days <= earliest_days)]))
        self._booked[start : start + length] = True
        return range(start, start + length)

    def calibrate(self, name: str, earliest_days: float, latest_days: float = 0.0) -> None:
        """On the hour, so that no hour's mean is of two calibrations."""
        self.stations[name].calibrations.add(self.book(1, earliest_days, latest_days, HOUR).start)

    def draw_arc(self) -> Arc:
        return Arc(self.rng.uniform(400e-6, 850e-6), self.rng.uniform(30, 70))

    def trip(self, first: str | None, earliest_days: float, latest_days: float = 0.0) -> None:
        """An arc trips `first`, and some stations after it follow. None: all lose their permit."""
        off = self.book(int(self.rng.integers(*_RECOVERY_MINUTES)), earliest_days, latest_days)
        arc, names = self.draw_arc(), self.layout.cavities
        end_s, minute = arc.onset_s + _INTERLOCK_S, off.start - 1
        cut = Cut(TripCause.COMMAND, end_s, TIME_SIGMA_S, end_s, TIME_SIGMA_S)
        cuts = dict.fromkeys(names, cut)
        if first:
            lost_s = end_s + _PROTECTION_S
            # The same few stations are the touchy ones each time, and so trip most often.
            after = names[names.index(first) + 1 :][: self.rng.integers(3, 8)] or names[-4:-1]
            follower = Cut(
                TripCause.BEAM_LOST, lost_s + _PROTECTION_S, TIME_SIGMA_S, lost_s, TIME_SIGMA_S
            )
            cuts = dict.fromkeys(after, follower)
            cuts[first] = cut._replace(cause=TripCause.ARC, began_s=arc.onset_s)
            self.stations[first].arcs[minute] = arc
        for name, cut in cuts.items():
            self.stations[name].cuts[minute] = cut
            self.stations[name].rf_off.append(off)
