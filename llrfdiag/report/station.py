"""Reduces one station's files to what a report needs, in a size that no period changes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from llrfdiag.config import CavityConfig
from llrfdiag.errors import UserError
from llrfdiag.estimator.linac.listing import in_words
from llrfdiag.estimator.quantities import ALARMED, Quantity
from llrfdiag.estimator.supervision.limits import Band, Limits
from llrfdiag.ioc.history.database import LINAC_FOLDER, history_path, read_events
from llrfdiag.ioc.history.entries import LogEntry
from llrfdiag.ioc.history.reading import History, Total, open_history
from llrfdiag.ioc.publish.limits import limits_in_force
from llrfdiag.report import words
from llrfdiag.report.charts import Course
from llrfdiag.report.courses import Courses, read_courses
from llrfdiag.report.links import read_links
from llrfdiag.report.log import Log, tally
from llrfdiag.report.period import DAY_S, HOUR_S, WEEK_S, Period
from llrfdiag.report.trips import LinacTrip, StationTrip, station_trips
from llrfdiag.report.values import Means, Value, steady_drift

# Drifts are sought in so much time before the last value, whatever the period.
_LOOK_BACK_S = 60 * DAY_S
_NO_TOTAL = Total(math.nan, 0, 0, "")


class Times(NamedTuple):
    """How the period was spent, in seconds. The first two are a part of `measured_s`."""

    major_s: float = 0.0
    minor_s: float = 0.0
    rf_off_s: float = 0.0
    no_input_s: float = 0.0
    unrecorded_s: float = 0.0
    # Before the history begins.
    before_s: float = 0.0
    measured_s: float = 0.0
    service_s: float = 0.0

    @property
    def shown(self) -> tuple[float, ...]:
        """The columns of the page's table."""
        return (*self[:4], self.service_s, self.unrecorded_s + self.before_s)


@dataclass
class Station:
    """Unless it was `read`, it has only its name and its problems."""

    name: str
    # Each file that could not be read, and why.
    problems: list[str] = field(default_factory=list)
    read: bool = False
    values: dict[str, Value] = field(default_factory=dict)
    context: Mapping[str, Course] = field(default_factory=dict)
    log: Log = field(default_factory=Log)
    trips: Sequence[StationTrip] = ()
    times: Times = field(default_factory=Times)
    # Until when the IOC kept its history, and until when each value was known.
    recorded_until_s: float = -math.inf
    last_known_s: dict[str, float] = field(default_factory=dict)
    ends_blind: bool = False
    # Whether it is the linac's only station.
    alone: bool = False
    # What is not known, and why.
    remarks: list[str] = field(default_factory=list)

    @property
    def measured_until_s(self) -> float:
        """Until when any value was known."""
        return max(self.last_known_s.values(), default=-math.inf)


def _ns(time_s: float) -> int:
    return round(time_s) * 10**9


def _times(history: History, courses: Courses, period: Period) -> Times:
    seconds, begins_s = courses.seconds, (history.span() or (math.inf,))[0] / 1e9
    major, minor, rf_off, no_input = (
        seconds[it] for it in ("major", "minor", "rf_off", "no_input")
    )
    recorded_s = seconds["watched"]
    if older := courses.older:
        # Such a history has the states only as events, and nothing before its week of minutes.
        log, begins_s = tally(history.events(), older, older.until_s), older.since_s
        major, minor = major + log.level_s[2], minor + log.level_s[1]
        rf_off, no_input = rf_off + log.rf_off_s, no_input + log.no_input_s
        recorded_s = seconds["measured"] + rf_off + no_input
    before_s = period.overlap_s(-math.inf, begins_s)
    unrecorded_s = max(period.length_s - before_s - recorded_s, 0)
    measured, service = seconds["measured"], seconds["service"]
    return Times(major, minor, rf_off, no_input, unrecorded_s, before_s, measured, service)


class _Reader:
    """Holds the period's last hours and minutes while one station is read."""

    def __init__(self, history: History, period: Period) -> None:
        self._history, self._period = history, period
        self._courses = read_courses(history, period)
        end_s = self._courses.known_until_s
        self._hours = history.hours(_ns(end_s - _LOOK_BACK_S), _ns(end_s))
        self._minutes = history.minutes(_ns(end_s - WEEK_S), _ns(end_s))
        self._totals = history.totals(_ns(end_s))

    def _means(self, key: str) -> tuple[Means, Means]:
        hours, minutes = self._hours.values[key], self._minutes
        return (
            Means(self._hours.start_ns[0] / 1e9, HOUR_S, hours.mean, hours.total),
            Means(minutes.start_ns[0] / 1e9, 60, minutes.means[key], minutes.totals[key]),
        )

    def _zeroed(self, key: str) -> list[tuple[float, float]]:
        zeros = (it for it in self._history.zeros if it.time_ns < _ns(self._period.until_s))
        return [(it.time_ns / 1e9, it.values.get(key) or 0.0) for it in zeros if it.moves(key)]

    def _comparable_since_s(self, quantity: Quantity) -> float:
        """A distortion has no total, so it begins anew with each calibration."""
        times_s = [it.time_ns / 1e9 for it in self._history.restarts(quantity.key)]
        times_s += [] if quantity.signed else [it for it, _ in self._zeroed(quantity.key)]
        return max((it for it in times_s if it < self._period.until_s), default=-math.inf)

    def _last_reading(self, quantity: Quantity, log: Log) -> tuple[int, float] | None:
        """The time and the value in a standing alarm, at a new zero or in the last seconds."""
        key, history = quantity.key, self._history
        alarm = log.alarms.get(quantity.part) if quantity.part else None
        sources = (history.last_seconds, alarm.entry) if alarm else (history.last_seconds,)
        read = [(it.logged_ns, it.values[key]) for it in sources if key in it.values]
        # An accept logs 0 for a value of the part whose zero it leaves.
        read += [(it.logged_ns, 0.0) for it in history.zeros if it.values.get(key)]
        return max((it for it in read if it[0] / 1e9 < self._period.until_s), default=None)

    def _value(self, cavity: CavityConfig, quantity: Quantity, band: Band, log: Log) -> Value:
        key, (hours, minutes) = quantity.key, self._means(quantity.key)
        means, zeroed = _finest(hours, minutes), self._zeroed(key)
        latest, total = float(means.mean[means.last]), float(means.total[means.last])
        read_s = means.time_s(means.last)
        # A mean may have only a part of a step in it, so what was read since it began is better.
        if (later := self._last_reading(quantity, log)) and later[0] >= _ns(read_s):
            logged_ns, latest = later
            read_s, total = logged_ns / 1e9, self._history.total_of(key, latest, logged_ns)
        ended_s = max([log.cleared_s.get(quantity.part, -math.inf), *(it for it, _ in zeroed)])
        sigma = np.nan_to_num(self._hours.values[key].sigma[hours.last])
        commissioned = self._totals.get(key, _NO_TOTAL)
        return Value(
            station=cavity.name,
            quantity=quantity,
            band=band,
            edited=band != cavity.limits[key],
            course=self._courses.values[key],
            latest=latest,
            sigma=math.hypot(sigma, means.scatter),
            latest_s=self._known_until_s(key),
            level=band.level(latest) if ended_s < read_s else 0,
            total=total if math.isfinite(total + commissioned.value) else commissioned.value,
            commissioned=commissioned,
            zeroed=zeroed,
            ramp=steady_drift(hours, minutes, self._comparable_since_s(quantity)),
            links=(),
        )

    def _known_until_s(self, key: str) -> float:
        means = _finest(*self._means(key))
        return min(means.time_s(means.last + 1), self._period.until_s)

    def station(self, cavity: CavityConfig, limits: Limits) -> Station:
        history, period, courses = self._history, self._period, self._courses
        until_s = min((history.span() or (0, 0))[1] / 1e9, period.until_s)
        log = tally(history.events(), period, until_s)
        known = [it for it in ALARMED if np.isfinite(self._hours.values[it.key].mean).any()]
        shown = [it for it in known if it.key in courses.values]
        comparable = {
            it.key: self._means(it.key)[0].comparable(self._comparable_since_s(it)) for it in shown
        }
        links, remarks = read_links(comparable, self._hours.context)
        values = {
            it.key: self._value(cavity, it, limits[it.key], log)._replace(links=links[it.key])
            for it in shown
        }
        return Station(
            cavity.name,
            read=True,
            values=values,
            context=courses.context,
            log=log,
            times=_times(history, courses, period),
            recorded_until_s=until_s,
            last_known_s={it.key: self._known_until_s(it.key) for it in known},
            ends_blind=courses.ends_blind,
            remarks=remarks + _unknowns(values, cavity, courses),
        )


def _finest(hours: Means, minutes: Means) -> Means:
    """The minutes, if they reach as far as the hours."""
    reach = minutes.last >= 0 and minutes.time_s(minutes.last) >= hours.time_s(hours.last)
    return minutes if reach else hours


def _unknowns(values: Mapping[str, Value], cavity: CavityConfig, courses: Courses) -> list[str]:
    """Why a row of the station's table is missing, or means less than it seems to."""
    names: dict[str, list[str]] = {}
    for it in ALARMED:
        if value := values.get(it.key):
            total = value.commissioned
            since = f"Counted only from {words.date(total.since_ns / 1e9)}, since {total.why}"
            why = since if total.why and total.since_ns else ""
        elif it.channel and it.channel not in cavity.inputs.by_channel:
            why = ""
        elif it.key in courses.values:
            why = f"Not measured for over {words.duration(_LOOK_BACK_S)}"
        else:
            beam = "no pulse had beam, or " * it.needs_beam
            why = f"Not known, since {beam}no pulse gave it surely enough for its limits"
        names.setdefault(why, []).append(it.description.lower())
    remarks = [f"{why}: {in_words(each)}." for why, each in names.items() if why]
    older = "An older release wrote this history, so its extremes are those of one-minute means."
    return remarks + [older] * bool(courses.older)


def _problem(error: OSError | UserError, path: Path, state_dir: Path) -> str:
    if isinstance(error, FileNotFoundError):
        # Without the station's name, so that those of a shard on another host are one item.
        return f"There is no history in {state_dir}"
    if isinstance(error, OSError):
        return f"{path} cannot be read: {error.strerror}"
    return str(error)


def read_station(
    state_dir: Path, cavity: CavityConfig, period: Period, trips: Sequence[LinacTrip]
) -> Station:
    """A file that cannot be read is named in `problems`."""
    path, limits, problems = history_path(state_dir, cavity.name), cavity.limits, []
    try:
        limits = limits_in_force(cavity, path.parent)
    except UserError as error:
        problems.append(f"The configured limits are used, since {error}")
    try:
        with open_history(path) as history:
            station = _Reader(history, period).station(cavity, limits)
    except (OSError, UserError) as error:
        station = Station(cavity.name)
        problems.append(_problem(error, path, state_dir))
    station.problems = problems
    station.trips = station_trips(cavity.name, station.log.trips, trips)
    return station


def read_linac(state_dir: Path) -> tuple[list[LogEntry] | None, str]:
    """The linac's events, or None. And why not, unless it has never run here."""
    path = history_path(state_dir, LINAC_FOLDER)
    try:
        path.stat()
        return read_events(path), ""
    except FileNotFoundError:
        # It has no history before its first event.
        return [] if path.parent.is_dir() else None, ""
    except (OSError, UserError) as error:
        return None, _problem(error, path, state_dir)
