"""Where along the linac a drift of the beam's phase begins."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple, TypeVar

import numpy as np
import numpy.typing as npt

from llrfdiag.estimator import tuning
from llrfdiag.estimator.linac.beam_start import moved_with
from llrfdiag.estimator.linac.layout import LINAC, Layout
from llrfdiag.estimator.linac.listing import in_words, joined
from llrfdiag.estimator.linac.moves import CLEAR, SMALLEST, Mask, Moves, new_places
from llrfdiag.estimator.linac.readings import BEAM, Snapshot
from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.supervision.events import Event, EventKind

_Element = TypeVar("_Element", bound=np.generic)
_KEYS = (BEAM, "receiver_drift_deg", "reference_drift_deg")
# A drift of this size gets an origin, or of the minor limit if that is less.
_DRIFT_DEG = 1.0
# It must last this long, which also lets a late shard report.
_GATHER_S = 3
# A drift's time scale is the shortest that shows this share of it.
_SCALE_SHARE = 0.7
# Another value explains a drift if it differs by no more than this share, besides their errors.
_MATCH_SHARE = 0.25
# The first station is back when no more than this share of its move is left, for this long.
_BACK_SHARE, _BACK_S = 1 / 3, 3


class BeamStatus(NamedTuple):
    """What stands, and the events of this step."""

    # The station at which the newest drift begins, or "".
    first: str = ""
    text: str = ""
    # What each station of a drift adds to its advice.
    advice: Mapping[str, str] = MappingProxyType({})
    events: tuple[Event, ...] = ()


@dataclass
class _Drift:
    first: int
    # The stations that moved with it, itself among them.
    stations: Mask
    # Those just upstream that could not have shown it.
    blind: range
    # The first station's values of `_KEYS` before it, and the sigmas of their moves.
    before: FloatArray
    sigmas: FloatArray
    peak_deg: float
    back_s: int = 0


class BeamOrigin:
    """Call `step` once a second, also when no station has a reading."""

    def __init__(self, layout: Layout) -> None:
        self._names = layout.cavities
        self._moves = Moves(len(layout.cavities), _KEYS, widest=_DRIFT_DEG)
        # Each station's drift when it was last given an origin, and how long it has had more.
        self._explained, self._unexplained_s = np.zeros((2, len(layout.cavities)))
        # By first station, the newest last.
        self._drifts: dict[int, _Drift] = {}

    def follow(self, layout: Layout, time_ns: int) -> list[Event]:
        """Go on with other stations. A drift is traced anew if its first one has gone, or if their
        order has changed."""
        places, count = new_places(self._names, layout.cavities), len(layout.cavities)
        old, new, events = list(places), list(places.values()), []

        def carried(values: npt.NDArray[_Element]) -> npt.NDArray[_Element]:
            array = np.zeros(count, values.dtype)
            array[new] = values[old]
            return array

        drifts, self._drifts = self._drifts, {}
        for drift in drifts.values():
            if drift.first not in places or new != sorted(new):
                self._explained[drift.stations] = 0
                events.append(self._ending(drift, "has lost its place in the linac", time_ns))
                continue
            start = max((places[at] + 1 for at in old if at < drift.blind.start), default=0)
            drift.first, drift.stations = places[drift.first], carried(drift.stations)
            drift.blind = range(start, drift.first)
            self._drifts[drift.first] = drift
        self._names, self._moves = layout.cavities, self._moves.rearranged(count, places)
        self._explained = carried(self._explained)
        self._unexplained_s = carried(self._unexplained_s)
        return events

    def step(self, snapshot: Snapshot) -> BeamStatus:
        moves = self._moves
        moves.add(snapshot)
        latest, events = moves.latest, []
        # A value that has stopped while the beam's phase goes on explains nothing.
        latest[moves.read_s < moves.read_s[:, :1] - _GATHER_S] = math.nan
        for drift in list(self._drifts.values()):
            if how := self._ended(drift, latest, snapshot):
                del self._drifts[drift.first]
                events.append(self._ending(drift, how, snapshot.time_ns))
        if (station := self._new_drift(latest[:, 0])) is not None:
            drift = self._trace(station, latest)
            self._explained[drift.stations] = latest[drift.stations, 0]
            moves.shared_s[drift.stations] = moves.now_s
            if standing := self._drifts.get(drift.first):
                standing.stations |= drift.stations
            else:
                # A drift that now shows further upstream did not begin where it first seemed to.
                self._drifts = {at: it for at, it in self._drifts.items() if not drift.stations[at]}
                self._drifts[drift.first] = drift
                events.append(self._beginning(drift, latest, snapshot.time_ns))
        if not self._drifts:
            return BeamStatus(events=tuple(events))
        advice, drifts = {}, list(self._drifts.values())
        # A move that is gone has no cause to name, while it waits for its end to be confirmed.
        showing = [drift for drift in drifts if not drift.back_s]
        for drift in showing:
            where = f"{self._names[drift.first]}{' or before it' if drift.blind else ''}"
            follows = f"The beam's phase drift begins upstream, at {where}: look there first."
            advice.update(dict.fromkeys(self._stations(drift), follows))
        for drift in showing:
            begins = f"The beam's phase drift begins here. {self._cause(drift, latest)}"
            advice[self._names[drift.first]] = begins
        text = joined(self._text(drift, latest) for drift in reversed(drifts))
        return BeamStatus(self._names[drifts[-1].first], text, advice, tuple(events))

    def _least_deg(self) -> FloatArray:
        return np.asarray(self._moves.limits[:, 0])

    def _new_drift(self, drift_deg: FloatArray) -> int | None:
        """The station with the most drift that has no origin yet, once that has lasted."""
        moves, explained = self._moves, self._explained
        explained[moves.recalibrated] = 0
        least = np.maximum(self._least_deg(), CLEAR * np.sqrt(moves.scales[0].variance[:, 0]))
        explained[np.abs(drift_deg) < least / 2] = 0
        # What is new, and away from the calibration's phase.
        side = np.sign(drift_deg)
        more = np.abs(drift_deg) - np.maximum(side * explained, 0)
        self._unexplained_s = (self._unexplained_s + 1) * (more >= least)
        lasting = self._unexplained_s >= _GATHER_S
        return int(np.argmax(np.where(lasting, more, 0))) if lasting.any() else None

    def _trace(self, station: int, latest: FloatArray) -> _Drift:
        """Find the stations that moved over the same time as this one, and the first of them."""
        moves, new_deg = self._moves, latest[station, 0] - self._explained[station]
        noise = moves.scales[0].variance
        # A drift that no time scale shows counts from the calibration, with all wander since then.
        before, variance = np.zeros_like(latest), noise + moves.sigmas**2
        before[:, 0] = self._explained
        for scale in moves.scales:
            if (latest[station, 0] - scale.before[station, 0]) / new_deg >= _SCALE_SHARE:
                before, variance = scale.before, noise + scale.variance
                break
        # A station that has stopped reporting cannot say that it did not move.
        read_s = moves.read_s[:, 0]
        reporting = read_s >= min(read_s[station], moves.now_s - self._unexplained_s[station])
        size = np.where(reporting, np.abs(latest - before)[:, 0], math.nan)
        sigmas, least = np.sqrt(variance), SMALLEST * self._least_deg()
        stations = moved_with(station, size, sigmas[:, 0], least)
        first = int(np.argmax(stations))
        seeing = np.isfinite(size) & (tuning.COVERAGE * sigmas[:, 0] < size[first])
        blind = range(np.flatnonzero(seeing[:first]).max(initial=-1) + 1, first)
        return _Drift(first, stations, blind, before[first].copy(), sigmas[first], size[first])

    def _ended(self, drift: _Drift, latest: FloatArray, snapshot: Snapshot) -> str:
        """How it ended, or "". It stands while its first station has no reading."""
        drift.stations[self._moves.recalibrated] = False
        if not drift.stations[drift.first]:
            return f"was {snapshot.why_changed(drift.first)}"
        size = abs(latest[drift.first, 0] - drift.before[0])
        drift.peak_deg = max(drift.peak_deg, size)
        near = _BACK_SHARE * min(drift.peak_deg, 2 * self._least_deg()[drift.first])
        back = min(size, abs(latest[drift.first, 0])) < near
        drift.back_s = drift.back_s + 1 if back else 0
        if drift.back_s < _BACK_S:
            return ""
        # What is left downstream then needs an origin of its own.
        for other in self._drifts.values():
            if other is not drift:
                drift.stations &= ~other.stations
        self._explained[drift.stations] = 0
        return "is back"

    def _stations(self, drift: _Drift) -> tuple[str, ...]:
        return tuple(self._names[at] for at in np.flatnonzero(drift.stations))

    def _text(self, drift: _Drift, latest: FloatArray) -> str:
        if drift.back_s:
            return f"The beam's phase is coming back at {self._names[drift.first]}."
        size, others = latest[drift.first, 0] - drift.before[0], self._stations(drift)[1:]
        text = f"The beam's phase has drifted by {size:+.1f} deg at {self._names[drift.first]}"
        text += f", and downstream at {in_words(others)}." if others else " alone."
        return f"{text} {self._cause(drift, latest)}"

    def _cause(self, drift: _Drift, latest: FloatArray) -> str:
        """Feedback holds the measured field, so a receiver's drift r turns the real one by -r.

        The beam's phase against the real field then moves by +r. The oscillator does the same.
        """
        name = self._names[drift.first]
        beam, receiver, reference = latest[drift.first] - drift.before
        slack = _MATCH_SHARE * abs(beam) + 2 * np.hypot(drift.sigmas[0], drift.sigmas)
        slack = np.minimum(slack, abs(beam) / 2)
        own = f"{name}'s receiver drift of {receiver:+.1f} deg"
        if abs(beam - receiver) <= slack[1]:
            return f"{own} explains it: inspect its pickup cable, downconverter and ADC."
        if abs(beam - reference) <= slack[2]:
            return (
                f"{name}'s reference drift of {reference:+.1f} deg explains it: inspect its local"
                " oscillator."
            )
        if math.isnan(receiver):
            text = f"{name}'s receiver drift is not known: inspect that and its reference tap."
        elif receiver * beam > _MATCH_SHARE * beam**2:
            text = f"{own} explains only a part: inspect that and its reference tap."
        else:
            text = (
                f"{name}'s receiver drift does not explain it: inspect its reference tap, unless"
                " its phase setpoint was changed."
            )
        if blind := [self._names[at] for at in drift.blind]:
            text += f" It may begin further upstream: {in_words(blind)} gave no usable value."
        if drift.blind.start == 0:
            text += " No station before it is steady, so it may be the injector."
        return text

    def _beginning(self, drift: _Drift, latest: FloatArray, time_ns: int) -> Event:
        moved = zip(_KEYS, (latest[drift.first] - drift.before).tolist(), strict=True)
        values = {key: size for key, size in moved if not math.isnan(size)}
        text, stations = self._text(drift, latest), self._stations(drift)
        return Event(LINAC, EventKind.BEAM_ORIGIN, time_ns, text, values=values, cavities=stations)

    def _ending(self, drift: _Drift, how: str, time_ns: int) -> Event:
        name = self._names[drift.first]
        text = f"The beam's phase drift from {name} has ended: that station {how}."
        return Event(LINAC, EventKind.BEAM_ORIGIN, time_ns, text, cavities=(name,))
