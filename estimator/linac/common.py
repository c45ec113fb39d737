"""Which stations have moved together, and what they share. docs/common-causes.md explains it."""

import statistics
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.linac.common_groups import Cause, explain
from llrfdiag.estimator.linac.common_search import SharedMove, shared_moves
from llrfdiag.estimator.linac.layout import LINAC, Layout, Shares
from llrfdiag.estimator.linac.listing import in_words, joined
from llrfdiag.estimator.linac.moves import BINS, CLEAR, Moves, Scale
from llrfdiag.estimator.linac.readings import BEAM, KEYS, Snapshot
from llrfdiag.estimator.quantities import QUANTITIES
from llrfdiag.estimator.supervision.events import Event, EventKind

# The stations downstream of a change of the beam's phase all follow it, and share no fault.
_KEYS = tuple(key for key in KEYS if key != BEAM)
# A finding waits this long for the stations of a late shard, before it is told.
_GATHER_S = 2
# A station is back when it has undone all but this share of its largest move, and is within this
# share of its limit of where it was. That must hold for so many readings.
_BACK_SHARE, _BACK_LIMITS, _BACK_READINGS = 1 / 3, 0.4, 3
# The readings over which a station's move is averaged, so that noise does not end it.
_MEAN_READINGS = 60
# After this long without a value, the text says that a station's move is not known to stand.
_SILENT_S = 30
_SHARED = {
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
    # The cause that its last event gave.
    told: Cause | None = None
    recalibrated: bool = False


class CommonCauses:
    """Call `step` once a second, also when no station has a reading."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._moves = Moves(len(layout.cavities), _KEYS)
        self._groups = [np.isin(layout.cavities, group.cavities) for group in layout.groups]
        self._findings: list[_Finding] = []

    def step(self, snapshot: Snapshot) -> CommonStatus:
        moves, events = self._moves, []
        for scale in moves.add(snapshot):
            for shared in shared_moves(moves, scale, self._groups):
                self._take(shared, scale)
        if not self._findings:
            return CommonStatus()
        for finding in list(self._findings):
            self._follow(finding)
            if len(finding.members) < 2:
                self._findings.remove(finding)
                if finding.told:
                    events.append(self._ending(finding, snapshot.time_ns))
            elif finding.told != finding.cause and moves.now_s >= finding.found_s + _GATHER_S:
                events.append(self._beginning(finding, snapshot.time_ns))
                finding.told = finding.cause
        standing = [finding for finding in reversed(self._findings) if finding.told]
        advice: dict[str, str] = {}
        for finding in standing:
            sentence = self._advice(finding)
            for at in finding.members:
                advice.setdefault(self._layout.cavities[at], sentence)
        text = joined(map(self._text, standing))
        return CommonStatus(int(bool(standing)), text, advice, tuple(events))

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
            moved = set(self._names(finding.stations))
            measured = moved.union(self._names(set(np.flatnonzero(shared.measured).tolist())))
            finding.cause = explain(self._layout.groups, _KEYS[shared.column], moved, measured)

    def _follow(self, finding: _Finding) -> None:
        """Drop the stations that are back or recalibrated. One without a reading stays as it is."""
        moves, column = self._moves, finding.column
        for at in moves.recalibrated:
            finding.recalibrated |= finding.members.pop(at, None) is not None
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

    def _names(self, stations: set[int]) -> tuple[str, ...]:
        return tuple(self._layout.cavities[at] for at in sorted(stations))

    def _size(self, finding: _Finding) -> float:
        return finding.sign * statistics.median(each.move for each in finding.members.values())

    def _text(self, finding: _Finding) -> str:
        quantity, names = QUANTITIES[_KEYS[finding.column]], self._names(set(finding.members))
        size = f"{self._size(finding):+.{min(quantity.precision, 2)}f} {quantity.unit}"
        text = f"{quantity.description} moved together by about {size} in {in_words(names)}."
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
            choices.append(f"the {_SHARED[groups[0].shares]} of {group} {names}{note}")
        equally = ", which fit equally" if len(choices) > 1 else ""
        return f"Inspect {' or '.join(choices)}{equally}."

    def _advice(self, finding: _Finding) -> str:
        what, others = QUANTITIES[_KEYS[finding.column]].description, len(finding.members) - 1
        stations = f"{others} other stations" if others > 1 else "another station"
        return (
            f"{what} moved together with {stations}, which points to a common cause."
            f" {self._cause(finding)}"
        )

    def _beginning(self, finding: _Finding, time_ns: int) -> Event:
        """Also for a finding that more stations have given another cause."""
        key = _KEYS[finding.column]
        part = QUANTITIES[key].part
        assert part
        return Event(
            LINAC,
            EventKind.COMMON,
            time_ns if finding.told else finding.began_ns,
            self._text(finding),
            (part,),
            severity=1,
            values={key: self._size(finding)},
            confirmed_ns=time_ns,
            cavities=self._names(set(finding.members)),
        )

    def _ending(self, finding: _Finding, time_ns: int) -> Event:
        quantity, names = QUANTITIES[_KEYS[finding.column]], self._names(finding.stations)
        assert quantity.part
        how = "recalibrated" if finding.recalibrated else "back"
        left = self._names(set(finding.members))
        but = f", except {left[0]}" if left and finding.recalibrated else ""
        text = f"{quantity.description} has no common cause now: {in_words(names)} are {how}{but}."
        return Event(LINAC, EventKind.COMMON, time_ns, text, (quantity.part,), cavities=names)
