"""Which stations have moved together, and what they share."""

import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.linac.common_groups import Cause, explain
from llrfdiag.estimator.linac.common_search import SharedMove, shared_moves
from llrfdiag.estimator.linac.layout import LINAC, Layout, Shares
from llrfdiag.estimator.linac.listing import in_words, joined
from llrfdiag.estimator.linac.moves import BINS, CLEAR, Mask, Moves, Scale, new_places
from llrfdiag.estimator.linac.readings import BEAM, KEYS, Snapshot
from llrfdiag.estimator.quantities import QUANTITIES, Location, Quantity
from llrfdiag.estimator.supervision.events import Event, EventKind

# The stations downstream of a change of the beam's phase all follow it, and share no fault.
_KEYS = tuple(key for key in KEYS if key != BEAM)
# A finding waits this long for the stations of a late shard, before it is told.
_GATHER_S = 2
# It is logged again when it has another cause, or this many times as many stations.
_GROWTH = 1.2
# A station is back when it has undone all but this share of its largest move, and is within this
# share of its limit of where it was. That must hold for so many readings.
_BACK_SHARE, _BACK_LIMITS, _BACK_READINGS = 1 / 3, 0.4, 3
# The readings over which a station's move is averaged, so that noise does not end it.
_MEAN_READINGS = 60
# After this long without a value, the text says that a station's move is not known to stand.
_SILENT_S = 30
SHARED = {
    Shares.REFERENCE: "reference line",
    Shares.COOLING: "cooling",
    Shares.MODULATOR: "modulator",
    Shares.RACK: "rack",
}


class CommonStatus(NamedTuple):
    """What stands, and the events of this step."""

    # For LINAC:ALERT:COMMON, 1 while a finding stands. How bad it is, the stations' alarms say.
    level: int = 0
    text: str = ""
    # What each station of a finding adds to its advice.
    advice: Mapping[str, str] = MappingProxyType({})
    events: tuple[Event, ...] = ()


@dataclass
class _Member:
    """Moves count from `before`, in the direction of the finding."""

    before: float
    move: float
    mean: float
    peak: float
    back_readings: int = 0


@dataclass
class _Finding:
    column: int
    sign: int
    began_ns: int
    # The seconds at which it was first and last seen to move.
    found_s: int
    moving_s: int
    members: dict[int, _Member] = field(default_factory=dict)
    # Every station that it has had.
    stations: set[int] = field(default_factory=set)
    cause: Cause = field(default_factory=lambda: Cause((), False))
    # The cause that its last event gave, and its number of stations then.
    told: Cause | None = None
    told_stations: int = 0
    # Why stations have left it without being back.
    left: set[str] = field(default_factory=set)

    @property
    def quantity(self) -> Quantity:
        return QUANTITIES[_KEYS[self.column]]

    @property
    def size(self) -> float:
        return self.sign * statistics.median(each.move for each in self.members.values())

    @property
    def size_words(self) -> str:
        quantity = self.quantity
        decimals = 0 if abs(self.size) >= 100 else min(quantity.precision, 2)
        return f"{self.size:+.{decimals}f} {quantity.unit}"

    @property
    def is_news(self) -> bool:
        return self.told != self.cause or len(self.stations) >= _GROWTH * self.told_stations


class CommonCauses:
    """Call `step` once a second, also when no station has a reading."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._moves = Moves(len(layout.cavities), _KEYS)
        self._groups = [np.isin(layout.cavities, group.cavities) for group in layout.groups]
        self._findings: list[_Finding] = []

    def follow(self, layout: Layout, time_ns: int) -> list[Event]:
        """Go on with other stations or groups. A finding ends if fewer than two of its own stay."""
        places, events = new_places(self._layout.cavities, layout.cavities), []
        staying = [each for each in self._findings if len(each.members.keys() & places) >= 2]
        ended = [each for each in self._findings if each.told and each not in staying]
        for findings in self._by_stations(ended):
            names = self._names(findings[0].stations)
            text = f"The common move of {in_words(names)} is dropped: too few are configured."
            event = Event(LINAC, EventKind.COMMON, time_ns, text, _parts(findings), cavities=names)
            events.append(event)
        self._layout, self._findings = layout, staying
        self._moves = self._moves.rearranged(len(layout.cavities), places)
        self._groups = [np.isin(layout.cavities, group.cavities) for group in layout.groups]
        for finding in staying:
            finding.members = {places[at]: it for at, it in finding.members.items() if at in places}
            finding.stations = {places[at] for at in finding.stations if at in places}
            self._explain(finding, np.isfinite(self._moves.latest[:, finding.column]))
        return events

    def step(self, snapshot: Snapshot) -> CommonStatus:
        moves, time_ns = self._moves, snapshot.time_ns
        for scale in moves.add(snapshot):
            for shared in shared_moves(moves, scale, self._groups):
                self._take(shared, scale)
        if not self._findings:
            return CommonStatus()
        for finding in self._findings:
            self._follow(finding, snapshot)
        ended = [each for each in self._findings if each.told and len(each.members) < 2]
        self._findings = [each for each in self._findings if len(each.members) >= 2]
        standing = [each for each in self._findings if moves.now_s >= each.found_s + _GATHER_S]
        news = [each for each in standing if each.is_news]
        events = [self._ending(each, time_ns) for each in self._by_stations(ended)]
        events += [self._beginning(each, time_ns) for each in self._by_stations(news)]
        for finding in news:
            finding.told, finding.told_stations = finding.cause, len(finding.stations)
        causes, advice = self._by_stations(standing), {}
        for findings in causes:
            stations = {at for each in findings for at in each.members}
            advice.update(dict.fromkeys(self._names(stations), self._advice(findings[0])))
        text = joined(map(self._text, reversed(causes)))
        return CommonStatus(int(bool(standing)), text, advice, tuple(events))

    def _by_stations(self, findings: Iterable[_Finding]) -> list[list[_Finding]]:
        """One cause can move several values of the same stations. The largest move comes first."""

        def limits(finding: _Finding) -> float:
            limit = self._moves.limits[:, finding.column]
            return sum(member.peak / limit[at] for at, member in finding.members.items())

        together: dict[frozenset[int], list[_Finding]] = {}
        for finding in findings:
            together.setdefault(frozenset(finding.stations), []).append(finding)
        return [sorted(each, key=limits, reverse=True) for each in together.values()]

    def _take(self, shared: SharedMove, scale: Scale) -> None:
        """Add it to the finding that it continues, or begin one."""
        moves, stations = self._moves, set(shared.stations.tolist())
        now_s, direction = moves.now_s, (shared.column, shared.sign)
        moves.shared_s[shared.stations, shared.column] = now_s

        def overlap(finding: _Finding) -> float:
            # Only a finding that is still moving can grow to many more stations.
            moving = finding.moving_s > now_s - BINS * scale.bin_s
            size = min(len(stations), len(finding.members)) if moving else len(stations)
            return len(stations & finding.members.keys()) / max(size, 1)

        alike = [each for each in self._findings if (each.column, each.sign) == direction]
        finding = max(alike, key=overlap, default=None)
        if finding is None or overlap(finding) < 1 / 2:
            finding = _Finding(*direction, shared.began_ns, now_s, now_s)
            self._findings.append(finding)
        finding.moving_s = now_s
        latest = moves.latest[:, shared.column]
        for at, before in zip(shared.stations.tolist(), shared.before.tolist(), strict=True):
            move = shared.sign * (float(latest[at]) - before)
            finding.members.setdefault(at, _Member(before, move, move, move))
        if not stations <= finding.stations:
            finding.stations |= stations
            self._explain(finding, shared.measured)

    def _explain(self, finding: _Finding, measured: Mask) -> None:
        moved = set(self._names(finding.stations))
        seen = moved.union(self._names(np.flatnonzero(measured).tolist()))
        finding.cause = explain(self._layout.groups, finding.quantity, moved, seen)

    def _follow(self, finding: _Finding, snapshot: Snapshot) -> None:
        """Drop those that are back, recalibrated or out of service. One without a reading stays."""
        moves, column = self._moves, finding.column
        for at in moves.recalibrated:
            if finding.members.pop(at, None):
                finding.left.add(snapshot.why_changed(at))
        latest, limits = moves.latest[:, column].tolist(), moves.limits[:, column].tolist()
        noise = (CLEAR * np.sqrt(moves.scales[0].variance[:, column])).tolist()
        for at, member in list(finding.members.items()):
            if moves.read_s[at, column] < moves.now_s:
                continue
            member.move = finding.sign * (latest[at] - member.before)
            member.mean += (member.move - member.mean) / _MEAN_READINGS
            member.peak = max(member.peak, member.mean)
            near = min(_BACK_SHARE * member.peak, _BACK_LIMITS * limits[at])
            back = member.mean < near or member.move < min(near, member.mean - noise[at])
            member.back_readings = member.back_readings + 1 if back else 0
            if member.back_readings >= _BACK_READINGS:
                moves.shared_s[at, column] = moves.now_s
                del finding.members[at]

    def _names(self, stations: Iterable[int]) -> tuple[str, ...]:
        return tuple(self._layout.cavities[at] for at in sorted(stations))

    def _text(self, findings: Sequence[_Finding]) -> str:
        finding, *others = findings
        text = (
            f"{finding.quantity.description} moved together by about {finding.size_words}"
            f" in {in_words(self._names(finding.members))}"
        )
        also = [f"{each.quantity.description.lower()} by {each.size_words}" for each in others]
        text += f", and so did {in_words(also)}." if also else "."
        since_s = self._moves.now_s - _SILENT_S
        silent = {at for at in finding.members if self._moves.read_s[at, finding.column] < since_s}
        note = f" No value now from {in_words(self._names(silent))}." if silent else ""
        return f"{text} {self._cause(finding)}{note}"

    def _cause(self, finding: _Finding) -> str:
        if finding.cause.whole_linac:
            return "That is the whole linac: inspect what all stations share."
        if not finding.cause.choices:
            declared = "No declared group fits them: look" if self._groups else "Look"
            return f"{declared} for what they share."
        moved, choices = set(self._names(finding.stations)), []
        for groups in finding.cause.choices:
            inside = {name for group in groups for name in group.cavities}
            names = in_words([group.name for group in groups])
            notes = [] if inside <= moved else [f"{len(inside & moved)} of {len(inside)} stations"]
            if outside := [name for name in self._names(finding.stations) if name not in inside]:
                notes.append(f"without {in_words(outside)}")
            note = f" ({', '.join(notes)})" if notes else ""
            group = "groups" if len(groups) > 1 else "group"
            choices.append(f"the {SHARED[groups[0].shares]} of {group} {names}{note}")
        equally = ", which fit equally" if len(choices) > 1 else ""
        return f"Inspect {' or '.join(choices)}{equally}."

    def _advice(self, finding: _Finding) -> str:
        what, others = finding.quantity.description, len(finding.members) - 1
        stations = f"{others} other stations" if others > 1 else "another station"
        return (
            f"{what} moved together with {stations}, which points to a common cause."
            f" {self._cause(finding)}"
        )

    def _beginning(self, findings: Sequence[_Finding], time_ns: int) -> Event:
        """Also for a finding that has grown."""
        return Event(
            LINAC,
            EventKind.COMMON,
            time_ns if findings[0].told else findings[0].began_ns,
            self._text(findings),
            _parts(findings),
            severity=1,
            values={each.quantity.key: each.size for each in findings},
            confirmed_ns=time_ns,
            cavities=self._names(findings[0].members),
        )

    def _ending(self, findings: Sequence[_Finding], time_ns: int) -> Event:
        finding, names = findings[0], self._names(findings[0].stations)
        what = in_words([each.quantity.description.lower() for each in findings])
        how = " or ".join(sorted(finding.left)) or "back"
        but = "".join(f", except {name}" for name in self._names(finding.members))
        text = f"The common move of {what} has ended: {in_words(names)} are {how}{but}."
        return Event(LINAC, EventKind.COMMON, time_ns, text, _parts(findings), cavities=names)


def _parts(findings: Iterable[_Finding]) -> tuple[Location, ...]:
    return tuple({part: None for each in findings if (part := each.quantity.part)})
