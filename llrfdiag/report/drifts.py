"""What needs doing about the values of a station's parts."""

import math
from collections.abc import Iterator

from llrfdiag.estimator import tuning
from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.supervision.advice import INSPECT_CAUSE
from llrfdiag.estimator.supervision.remedies import setpoint_advice
from llrfdiag.estimator.supervision.wording import LEVELS
from llrfdiag.report import words
from llrfdiag.report.finding import Finding, Kind, Urgency, recurrence
from llrfdiag.report.log import time_of
from llrfdiag.report.period import DAY_S, WEEK_S, Period
from llrfdiag.report.station import Station
from llrfdiag.report.values import Value

# A drift is listed if it reaches its limit within this time, and within so many times as long as it
# has gone on: an afternoon's drift says nothing of next month.
_HORIZON_S, _REACH = 30 * DAY_S, 10
# A calibration that zeroed less than this share of the minor limit only zeroed the wander.
_NOTABLE = 0.25
# A link is given in the list if it explains this share of the value's movement.
_EXPLAINS = 0.5


def rate_words(value: Value) -> str:
    """As in "+0.031 ± 0.002 deg a day"; empty without a steady drift."""
    if not (ramp := value.ramp):
        return ""
    rate = words.with_sigma(ramp.rate * DAY_S, ramp.rate_sigma * DAY_S)
    return f"{rate} {value.quantity.unit} a day"


def _left_s(value: Value, period: Period) -> float:
    """From the end of the period to the next limit; infinite without a steady drift."""
    return value.latest_s + value.outlook.in_s - period.until_s if value.outlook else math.inf


def limit_words(value: Value, period: Period) -> str:
    """When a steady drift reaches its next limit; empty without one."""
    if not (ahead := value.outlook) or not ahead.in_s:
        return ""
    which = "major" if ahead.major else "minor"
    limit = f"{which} limit of {ahead.limit:+g} {value.quantity.unit}"
    if (left_s := _left_s(value, period)) <= 0:
        return f"At this rate it has reached the {limit} since it was last measured."
    spread_s = tuning.COVERAGE * ahead.sigma_s
    soonest, latest = words.duration(max(left_s - spread_s, 0)), words.duration(left_s + spread_s)
    likely = f"{soonest} to {latest}" if left_s > spread_s else f"within {latest}"
    return f"About {words.duration(left_s)} to the {limit} ({likely})."


def _size(value: Value) -> str:
    quantity = value.quantity
    return words.named(quantity, words.size(value.latest, quantity, value.sigma))


def _inspect(station: Station, part: Location) -> str:
    """The last fault may have told which of the part's causes it is."""
    logged = entry.text if (entry := station.log.faults.get(part)) else ""
    return next((it for it in INSPECT_CAUSE.values() if it in logged), part.inspect)


def _zeroings_s(value: Value) -> list[float]:
    """When calibrations took a notable part of its total as zero."""
    least, sign = _NOTABLE * value.half_width, math.copysign(1, value.total)
    return [time_s for time_s, size in value.zeroed if sign * size >= least]


def _hidden(value: Value) -> str:
    """What calibrations have taken out, if that is what keeps it inside a limit."""
    zeroings = len(_zeroings_s(value))
    if not value.zeroed or value.band.level(value.total) <= value.band.level(value.latest):
        return ""
    who = words.count(zeroings, "calibration") if zeroings else "Calibrations"
    zeroed = words.size(value.total - value.latest, value.quantity)
    return f"{who} took {zeroed} as zero, and the alarm sees only the rest."


def _details(value: Value, period: Period) -> Iterator[str]:
    if value.latest_s < period.until_s - DAY_S:
        yield f"It was last measured on {words.moment(value.latest_s)}."
    if value.ramp:
        yield f"It has moved by {rate_words(value)} for {words.duration(value.ramp.length_s)}."
    if hidden := _hidden(value):
        yield f"Since commissioning it is {words.size(value.total, value.quantity)}. {hidden}"
    yield from (link.text for link in value.links if link.share >= _EXPLAINS)


def _correction(values: list[Value], sure: bool) -> str:
    """The change of setpoint for the receiver's values that are out of their limits."""
    past = {it.quantity.key: it.latest for it in values if it.level}
    drift_deg, gain_db = past.get("receiver_drift_deg", 0), past.get("receiver_gain_db", 0)
    return setpoint_advice(drift_deg, gain_db, sure=sure)


def _standing(station: Station, part: Location, values: list[Value], period: Period) -> Finding:
    alarm = station.log.alarms.get(part)
    past = sorted((it for it in values if it.level), key=lambda it: (-it.level, -it.share))
    level = max([it.level for it in past] + [alarm.level if alarm else 0])
    lead = next(iter(past), None) or max(values, key=lambda it: it.share, default=None)
    since = f" In alarm since {words.moment(alarm.since_s)}." if alarm else ""
    limit = f"Past its {LEVELS[level].lower()} limit.{since}"
    size, details = "; ".join(map(_size, past)), list(_details(lead, period) if lead else ())
    inspect, logged = _inspect(station, part), alarm.entry.text if alarm else ""
    if part is Location.RECEIVER_CHAIN and past:
        # The logged correction is for the size of that time. What precedes the advice is the size,
        # and then a sentence for each other fault that would give the same data.
        logged = logged.partition(inspect)[0].strip()
        inspect = f"{inspect} {_correction(values, sure=bool(logged) and '. ' not in logged)}"
    if alarm:
        logged = " ".join(logged.replace(inspect, "").split())
        details.append(f"Logged on {words.moment(time_of(alarm.entry))}: {logged}")
    if not past or past[0].level < level:
        limit = f"A {LEVELS[level]} alarm stands.{since}"
    if not past:
        size = f"{_size(lead)}, the last reading" if lead else "Not measured in this period"
    details += ["Its limits have been edited."] * bool(lead and lead.edited)
    if since_s := station.log.service_since_s:
        limit += f" The station has been out of service since {words.moment(since_s)}."
    if lead and level < 2:
        limit = f"{limit} {limit_words(lead, period)}".strip()
    worsens = bool(lead and lead.outlook and lead.outlook.major and _left_s(lead, period) <= DAY_S)
    urgency = Urgency.NOW if level == 2 or worsens else Urgency.THIS_WEEK
    return Finding(
        urgency,
        Kind.FAULT,
        lead.share if lead else 1,
        part.label,
        size,
        limit,
        inspect.strip(),
        tuple(details),
        lead,
        [alarm.since_s] if alarm else [],
    )


def _by_time_left(value: Value, period: Period) -> Urgency:
    left_s = _left_s(value, period)
    if not value.ramp or left_s > min(_HORIZON_S, _REACH * value.ramp.length_s):
        return Urgency.NOTE
    return Urgency.THIS_WEEK if left_s <= WEEK_S else Urgency.PLAN


def _drift(part: Location, value: Value, period: Period) -> Finding | None:
    if (urgency := _by_time_left(value, period)) is Urgency.NOTE:
        return None
    left_s = _left_s(value, period)
    limit, details = limit_words(value, period), tuple(_details(value, period))
    return Finding(
        urgency, Kind.DRIFT, -left_s, part.label, _size(value), limit, part.inspect, details, value
    )


def _ageing(part: Location, value: Value, period: Period) -> Finding | None:
    """One old step, as from a new cable, is only noted. It would otherwise be listed for ever."""
    if not (hidden := _hidden(value)):
        return None
    quantity, level, zeroings_s = value.quantity, value.band.level(value.total), _zeroings_s(value)
    grows = value.ramp is not None and value.ramp.rate * value.total > 0
    urgency = Urgency.THIS_WEEK if level == 2 else Urgency.PLAN
    if not (grows or len(zeroings_s) > 1 or any(map(period.has, zeroings_s))):
        urgency = Urgency.NOTE
    # Each calibration adds the error of what it zeroed.
    total = words.size(value.total, quantity, value.sigma * math.sqrt(1 + len(value.zeroed)))
    limit = LEVELS[level].lower()
    details = [it for it in _details(value, period) if hidden not in it]
    return Finding(
        min(urgency, _by_time_left(value, period)),
        Kind.AGEING,
        value.share_of(value.total),
        part.label,
        words.named(quantity, f"{total} since commissioning, past its {limit} limit"),
        f"It now reads {words.size(value.latest, quantity)}. {limit_words(value, period)}".strip(),
        part.inspect,
        (hidden, *details),
        value,
        zeroings_s,
    )


def _passing(station: Station, part: Location, values: list[Value], period: Period) -> Finding:
    log = station.log
    times_s, stood_s, last = log.raised_s.get(part, []), log.stood_s.get(part, 0), log.faults[part]
    lead = max(values, key=lambda it: it.share_of(it.farthest), default=None)
    often = f"{len(times_s)} times" if len(times_s) > 1 else "once"
    size = f"In alarm {often}, for {words.duration(stood_s)}"
    if lead:
        farthest = words.size(lead.farthest, lead.quantity)
        size += f". {words.named(lead.quantity, f'reached {farthest}')}"
        size += ". Its limits have been edited" * lead.edited
    urgency = recurrence(times_s, period, Urgency.THIS_WEEK)
    return Finding(
        min(urgency, Urgency.PLAN) if stood_s >= DAY_S else urgency,
        Kind.PASSING_FAULT,
        stood_s,
        part.label,
        size,
        f"Inside its limits again. The last fault was on {words.moment(time_of(last))}.",
        _inspect(station, part),
        tuple(_details(lead, period) if lead else ()),
        lead,
        times_s,
    )


def of_parts(station: Station, period: Period) -> Iterator[Finding]:
    """The most urgent finding of each part that has any."""
    for part in Location:
        values = [it for it in station.values.values() if it.quantity.part is part]
        found = [_ageing(part, it, period) or _drift(part, it, period) for it in values]
        if part in station.log.alarms or any(it.level for it in values):
            found.append(_standing(station, part, values, period))
        elif station.log.stood_s.get(part) and part in station.log.faults:
            found.append(_passing(station, part, values, period))
        if first := min(filter(None, found), key=lambda it: it.rank, default=None):
            yield first
