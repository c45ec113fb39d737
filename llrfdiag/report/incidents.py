"""What needs doing about a station's arcs, quenches and trips, and about gaps in its data."""

from collections.abc import Iterator, Sequence

from llrfdiag.estimator.linac.listing import in_words
from llrfdiag.estimator.quantities import QUANTITIES, Location
from llrfdiag.estimator.supervision.advice import INSPECT_CAUSE
from llrfdiag.estimator.supervision.events import SUDDEN, EventKind
from llrfdiag.estimator.supervision.trip_log import CAUSE_WORDS
from llrfdiag.estimator.trips import LOSSES
from llrfdiag.report import words
from llrfdiag.report.finding import Finding, Kind, Urgency, recurrence
from llrfdiag.report.log import time_of
from llrfdiag.report.period import DAY_S, HOUR_S, WEEK_S, Period
from llrfdiag.report.station import Station
from llrfdiag.report.trips import Role, usual_cause

# A station that was blind for the first of these is noted, and for the second it is listed.
_BLIND_NOTED_S, _BLIND_LISTED_S = HOUR_S, 12 * HOUR_S
_NOT_KNOWN = "Not known."
_OF_BEAM = {key for key, it in QUANTITIES.items() if it.needs_beam}
_CHECK = "Run llrfdiag check, and inspect the LLRF's IOC, its trigger and the network."
_IOC = "See that the llrfdiag IOC runs, and that it can write to its state folder."


def last_words(times_s: Sequence[float], period: Period, noun: str = "one") -> str:
    """When the last one was, and how many of a longer period's fell in its last week."""
    text = f"The last {noun} was on {words.moment(max(times_s))}."
    lately = sum(it >= period.until_s - WEEK_S for it in times_s)
    return text if lately == len(times_s) else f"{text} The last week had {lately or 'none'}."


def _losses(station: Station, period: Period) -> Finding | None:
    log = station.log
    if not (kinds := [kind for kind in SUDDEN if log.counts[kind]]):
        return None
    times_s = [it for kind in kinds for it in log.times_s[kind]]
    sizes = ("at least " * log.is_full(it) + words.count(log.counts[it], it) for it in kinds)
    usual = max(kinds, key=log.counts.__getitem__)
    return Finding(
        recurrence(times_s, period, Urgency.THIS_WEEK),
        Kind.LOSSES,
        len(times_s),
        "Cavity",
        ", ".join(sizes).capitalize(),
        last_words(times_s, period),
        INSPECT_CAUSE.get(usual, Location.LOADED_Q.inspect),
        times_s=times_s,
    )


def of_trips_and_losses(station: Station, period: Period) -> Iterator[Finding]:
    """A trip that another station or the beam began is none of this station's doing."""
    losses = _losses(station, period)
    if own := [it for it in station.trips if it.role is not Role.FOLLOWED]:
        first = 0 if station.alone else sum(it.role is Role.FIRST for it in own)
        cause, often = usual_cause(own)
        sizes = [f"Went first in {words.count(first, 'trip')} of the linac"] * bool(first)
        if unordered := len(own) - first:
            at_least = "at least " * station.log.is_full(EventKind.TRIP)
            whose = "" if station.alone else " of its own"
            sizes.append(f"{at_least}{words.count(unordered, 'trip')}{whose}")
        how, inspect = CAUSE_WORDS[cause]
        size = ", and had ".join(sizes) + (f", {often} {how}" if often else "")
        times_s = [it.time_s for it in own]
        trips = Finding(
            recurrence(times_s, period, Urgency.NOW),
            Kind.TRIPS,
            len(own),
            "Trips",
            words.sentence(size),
            last_words(times_s, period, "trip"),
            inspect,
            times_s=times_s,
        )
        if losses and cause in LOSSES:
            first_of_two = min(trips, losses, key=lambda it: it.rank)
            both = f"{losses.size}. {trips.size}"
            yield first_of_two._replace(part=losses.part, size=both)
            return
        yield trips
    if losses:
        yield losses


def _blind(station: Station, period: Period) -> Finding | None:
    times, outage = station.times, station.log.outage
    blind_s = times.no_input_s + times.unrecorded_s
    if blind_s < _BLIND_NOTED_S and station.values:
        return None
    spans = {
        "without usable input": times.no_input_s,
        "with no record, as when the IOC is not running": times.unrecorded_s,
        "without RF": 0 if station.values else times.rf_off_s,
        "out of service": 0 if station.values else times.service_s,
        "before its history begins": 0 if station.values else times.before_s,
    }
    why = ", and ".join(f"{words.duration(s)} {text}" for text, s in spans.items() if s >= 60)
    details = (f"Logged on {words.moment(time_of(outage))}: {outage.text}",) if outage else ()
    inspect = _CHECK if times.no_input_s > times.unrecorded_s else _IOC
    if not station.values:
        size, limit = "Nothing was measured", _NOT_KNOWN
        # A station that is switched off is no fault, but neither is it known to be healthy.
        urgency = Urgency.THIS_WEEK if blind_s >= _BLIND_NOTED_S else Urgency.NOTE
    elif (
        period.until_s - station.recorded_until_s >= _BLIND_NOTED_S or outage or station.ends_blind
    ):
        size, urgency = f"Blind for {words.duration(blind_s)}", Urgency.THIS_WEEK
        limit = f"Not known since {words.moment(station.measured_until_s)}."
    else:
        size, limit = f"Was blind for {words.duration(blind_s)}", "It is recorded again."
        urgency = Urgency.PLAN if blind_s >= _BLIND_LISTED_S else Urgency.NOTE
    size += f": {why}" if why else ""
    return Finding(urgency, Kind.BLIND, blind_s, "No data", size, limit, inspect, details)


def unreadable(problem: str) -> Finding:
    """A file that is missing, damaged, locked or from a newer release."""
    inspect = "See to the file, and make the report again. The IOC writes it where it runs."
    return Finding(Urgency.THIS_WEEK, Kind.UNREADABLE, 0, "Files", problem, _NOT_KNOWN, inspect)


def of_gaps(station: Station, period: Period) -> Iterator[Finding]:
    """What is not known of the station, and why."""
    yield from map(unreadable, station.problems)
    if not station.read:
        return
    if blind := _blind(station, period):
        yield blind
    # A station may run for days without beam.
    needed = {key: it for key, it in station.last_known_s.items() if key not in _OF_BEAM}
    if lost := [key for key, it in needed.items() if it < station.measured_until_s - DAY_S]:
        names = in_words([QUANTITIES[key].description.lower() for key in lost])
        yield Finding(
            Urgency.PLAN,
            Kind.BLIND,
            0,
            "No data",
            f"No longer measured: {names}",
            f"Not known since {words.moment(max(needed[key] for key in lost))}.",
            "Read the station's INVALID:TEXT, which says why.",
        )
