"""Findings at several stations that have one cause, and so are one item."""

import itertools
import math
import statistics
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from typing import NamedTuple

from llrfdiag.estimator.linac.common import SHARED
from llrfdiag.estimator.linac.common_groups import explain
from llrfdiag.estimator.linac.layout import Layout
from llrfdiag.estimator.linac.listing import in_words
from llrfdiag.estimator.linac.story import in_runs
from llrfdiag.estimator.quantities import ALARMED, QUANTITIES, Quantity
from llrfdiag.estimator.supervision.events import EventKind
from llrfdiag.ioc.history.entries import LogEntry
from llrfdiag.report import words
from llrfdiag.report.finding import Finding, Item, Kind, Urgency, recurrence
from llrfdiag.report.log import time_of
from llrfdiag.report.period import HOUR_S, Period
from llrfdiag.report.station import Station
from llrfdiag.report.values import Value

# Without the linac's evidence of timing, it takes so many stations with the same finding.
FEWEST = 3
# A station's alarm may come so long before the linac dates a move, or after its end.
_NEAR_S = HOUR_S
_BEAM = "beam_phase_drift_deg"
Findings = dict[str, list[Finding]]


class Move(NamedTuple):
    """Stations that the linac saw move together, or follow a drift of the beam's phase."""

    began_s: float
    # None while it lasts.
    ended_s: float | None
    cavities: tuple[str, ...]
    # The latest event that told of it. Its values are the sizes.
    entry: LogEntry

    @property
    def sizes(self) -> dict[str, float]:
        """By key, for the values that moved together."""
        keys = [_BEAM] if self.entry.kind == EventKind.BEAM_ORIGIN else QUANTITIES
        return {key: self.entry.values[key] for key in keys if key in self.entry.values}


def moves(entries: Iterable[LogEntry], period: Period) -> list[Move]:
    """Those that had begun by the end of the period and not ended before it, oldest first."""
    found: list[Move] = []
    going: list[Move] = []
    for it in entries:
        if (
            it.kind not in (EventKind.COMMON, EventKind.BEAM_ORIGIN)
            or time_of(it) >= period.until_s
        ):
            continue
        same = [
            move
            for move in going
            if move.entry.kind == it.kind
            and (not it.faults or set(move.entry.faults) & set(it.faults))
            and set(move.cavities) & set(it.cavities)
        ]
        going = [move for move in going if move not in same]
        # An ending has no sizes. A move that grows is logged again.
        if it.values:
            began_s = min((move.began_s for move in same), default=time_of(it))
            going.append(Move(began_s, None, it.cavities, it))
        elif time_of(it) >= period.since_s:
            found += [move._replace(ended_s=time_of(it)) for move in same]
    return sorted(found + going, key=lambda move: move.began_s)


def _offset(finding: Finding) -> float:
    """How far its value is out, with the sign. It is the size that the finding is about."""
    value = finding.value
    assert value
    if finding.kind is Kind.PASSING_FAULT:
        return value.farthest - value.centre
    return (value.total if finding.kind is Kind.AGEING else value.latest) - value.centre


def _about(findings: Findings, names: Iterable[str], key: str, sign: float) -> dict[str, Finding]:
    return {
        name: it
        for name in names
        for it in findings.get(name, ())
        if it.value and it.value.quantity.key == key and _offset(it) * sign > 0
    }


def _alike(members: Mapping[str, Finding], usual: float) -> dict[str, Finding]:
    """Without those that exceed the usual size by as much again and by their minor limit.

    Such a station has a fault of its own, which the common cause must not hide.
    """
    return {
        name: it
        for name, it in members.items()
        if it.value and abs(_offset(it)) - usual <= max(usual, it.value.half_width)
    }


def _fold(
    findings: Findings, members: Mapping[str, Finding], inspect: str, *details: str
) -> Finding:
    """One finding for these, which are taken from their stations."""
    for name, it in members.items():
        findings[name] = [other for other in findings[name] if other is not it]
    name, worst = min(members.items(), key=lambda pair: pair[1].rank)
    assert worst.value
    quantity = worst.value.quantity
    each = ", ".join(f"{at} {words.number(_offset(it), quantity)}" for at, it in members.items())
    return worst._replace(
        size=f"Moved together. At {name}, the worst: {worst.size[0].lower()}{worst.size[1:]}",
        inspect=inspect,
        details=(*details, f"In {quantity.unit}: {each}.", *worst.details),
    )


def _title(names: Sequence[str], layout: Layout) -> str:
    if set(names) == set(layout.cavities) and len(names) > 1:
        return f"All {len(names)} stations"
    # The configuration may have lost stations since the event was logged.
    return in_runs(names, layout) or in_words(names)


def _values(move: Move, key: str, stations: Mapping[str, Station]) -> list[Value]:
    members = (stations[name] for name in move.cavities if name in stations)
    return [it.values[key] for it in members if key in it.values]


def _is_out(move: Move, stations: Mapping[str, Station], point: int | None = None) -> bool:
    """Whether most of its stations are out by half its size: at the end, or at a chart's point."""
    for key, size in move.sizes.items():
        values = _values(move, key, stations)
        at = [(it.latest if point is None else it.course.mean[point]) - it.centre for it in values]
        if 2 * sum(it * size < size**2 / 2 for it in at) <= len(at):
            return True
    return False


def with_ends(seen: Iterable[Move], stations: Mapping[str, Station], period: Period) -> list[Move]:
    """A restart makes the linac forget a move, so its end may have to be read from the values.

    Those that were over before the period are left out.
    """
    found, point_s = [], period.hours_a_point * HOUR_S
    for move in seen:
        if move.ended_s or _is_out(move, stations):
            found.append(move)
            continue
        first = max(math.ceil((move.began_s - period.since_s) / point_s), 0)
        back = (at for at in range(first, period.points) if not _is_out(move, stations, at))
        if point := next(back, period.points):
            ended_s = min(period.since_s + (point + 1) * point_s, period.until_s)
            found.append(move._replace(ended_s=ended_s))
    return found


def _is_explained(finding: Finding, same: Sequence[Move], standing: bool) -> bool:
    """Whether these moves account for all its events, and for a value that is still out."""
    return (standing or finding.kind in (Kind.PASSING_FAULT, Kind.AGEING)) and all(
        any(it.began_s - _NEAR_S <= time_s <= (it.ended_s or math.inf) + _NEAR_S for it in same)
        for time_s in finding.times_s
    )


def _of_moves(
    findings: Findings, same: Sequence[Move], stations: Mapping[str, Station], period: Period
) -> Iterator[Finding]:
    """The last of the moves speaks for them all."""
    move, standing = same[-1], not same[-1].ended_s
    when = f"It began on {words.moment(move.began_s)}"
    when += f", and had ended by {words.moment(move.ended_s)}." if move.ended_s else "."
    when += f" It is the last of {len(same)} such moves." if len(same) > 1 else ""
    # The logged text gives what moved, and then what to inspect.
    what, _, inspect = move.entry.text.partition(". ")
    times_s = [it.began_s for it in same if period.has(it.began_s)]
    urgency = recurrence(times_s, period, Urgency.THIS_WEEK)
    urgency = min(urgency, Urgency.PLAN) if standing and times_s else urgency
    for key, size in move.sizes.items():
        about, values = _about(findings, move.cavities, key, size), _values(move, key, stations)
        members = {name: it for name, it in about.items() if _is_explained(it, same, standing)}
        reach = (it.latest if standing else it.farthest for it in values)
        offsets = [abs(at - it.centre) for at, it in zip(reach, values, strict=True)]
        if members := _alike(members, max(statistics.median_low(offsets or [0]), abs(size))):
            folded = _fold(findings, members, inspect, f"{what}. {when}")
            said = members[move.cavities[0]] if len(move.cavities) == 1 else folded
            yield folded._replace(urgency=min(urgency, folded.urgency), size=said.size)
        elif times_s and values and (part := QUANTITIES[key].part):
            yield Finding(
                urgency, Kind.DRIFT, -math.inf, part.label, what, when, inspect, (), values[0]
            )


def _alike_moves(seen: Sequence[Move]) -> Iterator[list[Move]]:
    """Those that share stations and values with the last of them."""
    left = list(seen)
    while left:
        last = left.pop()
        same = [
            it
            for it in left
            if it.sizes.keys() & last.sizes.keys() and set(it.cavities) & set(last.cavities)
        ]
        left = [it for it in left if it not in same]
        yield [*same, last]


def _shared_drifts(
    findings: Findings,
    members: Mapping[str, Finding],
    measured: Set[str],
    quantity: Quantity,
    layout: Layout,
) -> Iterator[Item]:
    """Like findings in most of a group. The linac does not see a drift that takes days."""
    members = _alike(members, statistics.median_low(abs(_offset(it)) for it in members.values()))
    cause = explain(layout.groups, quantity, members.keys(), measured)
    shared = {
        f"the {SHARED[it.shares]} of group {it.name}": set(it.cavities)
        for choice in cause.choices
        for it in choice
    }
    shared |= {"what all stations share": set(layout.cavities)} if cause.whole_linac else {}
    for cavities in shared.values():
        inside = {name: it for name, it in members.items() if name in cavities}
        if len(inside) >= FEWEST and 2 * len(inside) > len(cavities & measured):
            fitting = " or ".join(text for text, it in shared.items() if inside.keys() <= it)
            how = f"{len(inside)} of those {len(cavities)} stations have moved the same way."
            members = {name: it for name, it in members.items() if name not in inside}
            folded = _fold(findings, inside, f"Inspect {fitting} first.", how)
            yield Item(_title([*inside], layout), (*inside,), (folded,))


def _shared_gaps(findings: Findings, layout: Layout) -> Iterator[Item]:
    """Stations with the same gap in their data, as when their IOC was down."""
    alike: dict[tuple[str, Urgency], dict[str, Finding]] = {}
    for name, found in findings.items():
        for it in found:
            if it.kind in (Kind.BLIND, Kind.UNREADABLE):
                alike.setdefault((it.size, it.urgency), {})[name] = it
    for members in alike.values():
        if len(members) >= FEWEST:
            for name, it in members.items():
                findings[name] = [other for other in findings[name] if other is not it]
            yield Item(_title([*members], layout), (*members,), (next(iter(members.values())),))


def take_common(
    findings: Findings,
    seen: Sequence[Move],
    stations: Mapping[str, Station],
    layout: Layout,
    period: Period,
) -> list[Item]:
    """The items that are about several stations. What they stand for is taken out of `findings`."""
    items = []
    for same in _alike_moves(seen):
        names, found = same[-1].cavities, tuple(_of_moves(findings, same, stations, period))
        # A beam's drift at one station alone belongs to that station's item.
        if len(names) == 1 and names[0] in findings:
            findings[names[0]] += found
        else:
            items.append(Item(_title(names, layout), names, found))
    for quantity, sign, noted in itertools.product(ALARMED, (1, -1), (False, True)):
        about = _about(findings, layout.cavities, quantity.key, sign)
        members = {name: it for name, it in about.items() if (it.urgency is Urgency.NOTE) == noted}
        if len(members) >= FEWEST:
            measured = {name for name, it in stations.items() if quantity.key in it.values}
            items += _shared_drifts(findings, members, measured, quantity, layout)
    return [*items, *_shared_gaps(findings, layout)]
