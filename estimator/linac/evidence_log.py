"""Gathers a station's evidence from its pulses and its supervisor's outputs."""

import collections
import itertools
import math
from array import array
from collections.abc import Iterator, Mapping, Sequence

from llrfdiag.estimator import tuning
from llrfdiag.estimator.linac.evidence import (
    LOSSES,
    MOST_SIGNS,
    STATES_EACH_SIDE,
    Evidence,
    Occasion,
    PulseState,
    Shown,
    Sign,
    pulse_of,
)
from llrfdiag.estimator.model import Cavity
from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.result import Diagnosis, Status
from llrfdiag.estimator.supervision.averages import Pulses
from llrfdiag.estimator.supervision.events import Event, EventKind, StatusChange, Trigger
from llrfdiag.estimator.supervision.health import State
from llrfdiag.estimator.supervision.lengths import PulseLengths
from llrfdiag.estimator.supervision.saved import LossOnset
from llrfdiag.estimator.trips import Cut, Trip

# Eight seconds at 120 Hz, which is longer than the linac waits for a station.
_KEPT_PULSES = 1024
# A short pulse that awaits its verdict is compared with the pulses back to so many short ones.
_COMPARED_SHORT = 16
# Beam that is on every other pulse at random is on for so many in a row once in 65,000 times.
_STEADY_BEAM = 16
# The types of output that `EvidenceLog.take` reads.
TAKEN = (Trip, LossOnset, Trigger, Event, StatusChange)
_Pulses = Sequence[tuple[int, PulseState]]
_CYCLE = tuning.LENGTH_CYCLE
NOT_ANALYSED = Diagnosis(Status.BAD_INPUT)


def _state(status: Status, loading: float) -> PulseState:
    if status is not Status.OK:
        return PulseState.NO_RF if status is Status.RF_OFF else PulseState.NOT_DIAGNOSED
    if loading > 0:
        return PulseState.BEAM
    return PulseState.NO_BEAM if loading == 0 else PulseState.RF


def _sign_of(time_ns: int, cut: Cut) -> Sign:
    began, end = (cut.began_s, cut.began_sigma_s), (cut.rf_end_s, cut.rf_end_sigma_s)
    return Sign(Shown(cut.cause), time_ns, *began, *end)


def _merged(old: Sign | None, new: Sign) -> Sign:
    """One sign a pulse. A search may place its loss before or after its trip is told."""
    old = old or new
    cut = new if new.is_cut else old
    placed = [it for it in (new, old) if it.shown in LOSSES and it.began_sigma_s >= 0]
    # A trip that places no onset gives the end of the RF in its stead.
    placed = [it for it in placed if not it.began_s >= cut.rf_end_s]
    return (placed[0] if placed else cut)._replace(
        rf_end_s=cut.rf_end_s, rf_end_sigma_s=cut.rf_end_sigma_s
    )


def _runs(pulses: _Pulses, within: Mapping[int, Sign]) -> Iterator[Sign]:
    """Trips, or losses, in pulse after pulse are one sign."""
    signs = (within.get(time_ns) for time_ns, _ in pulses)
    for _, run in itertools.groupby(signs, lambda it: it and it.is_cut):
        first, *later = run
        if first:
            yield first._replace(until_ns=later[-1].time_ns if later and later[-1] else 0)


def _ends(
    pulses: _Pulses, present: set[PulseState], absent: PulseState, steady: int = 1
) -> list[tuple[int, int]]:
    """The last pulse that had something and the first without it, wherever it ended.

    RF or beam may be on only some triggers, so a gap must be over twice the usual. Until that is
    known, it must follow `steady` pulses without one.
    """
    known = [it for it in pulses if it[1] in present or it[1] is absent]
    runs = [list(run) for _, run in itertools.groupby(known, lambda it: it[1] is absent)]
    gaps = [(before, gap) for before, gap in itertools.pairwise(runs) if gap[0][1] is absent]
    # Up to two gaps are no pattern: a station may trip again soon after it came back.
    usual = sorted(len(gap) for _, gap in gaps)[-3] if len(gaps) > 2 else 0
    return [
        (before[-1][0], gap[0][0])
        for before, gap in gaps
        if (len(gap) > 2 * usual if usual else len(before) >= steady)
    ]


def _between(pulses: _Pulses, within: Mapping[int, Sign]) -> Iterator[Sign]:
    """What ended between two pulses. A pulse that was cut speaks for itself."""
    cut = {it.time_ns for it in within.values() if it.is_cut}
    with_rf = {PulseState.RF, PulseState.BEAM, PulseState.NO_BEAM}
    states = [(time_ns, PulseState.RF if time_ns in cut else it) for time_ns, it in pulses]
    for after_ns, time_ns in _ends(states, with_rf, PulseState.NO_RF):
        if after_ns not in cut:
            yield Sign(Shown.RF_OFF, time_ns, after_ns=after_ns)
    for after_ns, time_ns in _ends(states, {PulseState.BEAM}, PulseState.NO_BEAM, _STEADY_BEAM):
        yield Sign(Shown.BEAM_LOST, time_ns, after_ns=after_ns)


class EvidenceLog:
    """Give it each pulse and each of the supervisor's outputs. Times are POSIX nanoseconds."""

    def __init__(self, id_mask: int = 0) -> None:
        self._id_mask = id_mask
        # The number of pulses so far. Of the last ones: the timestamp, the time from that to the
        # arrival, the end of the RF, the beam loading and the status. As an object for each pulse,
        # they would scatter all that Python allocates over memory that no cache holds.
        self._count, self._times_ns = 0, array("q")
        self._delays_s, self._ends_s, self._loadings = array("d"), array("d"), array("d")
        self._statuses: list[Status] = []
        # Each pulse that ended early, whether or not it was a trip, with its number.
        self._cuts = collections.deque[tuple[int, Cut]](maxlen=_COMPARED_SHORT + _CYCLE)
        # The trips and losses by their pulse, and the faults and stops.
        self._within: dict[int, Sign] = {}
        self._others = collections.deque[Sign](maxlen=MOST_SIGNS)
        self._stale = False

    def pulse(self, time_ns: int, arrived_ns: int | None, judged: Diagnosis | None) -> None:
        """Take a pulse. `judged` is None for one that was not analysed."""
        delay_s = math.nan if arrived_ns is None else (arrived_ns - time_ns) * 1e-9
        self.add([time_ns], [delay_s], Pulses(judged or NOT_ANALYSED))

    def add(self, times_ns: Sequence[int], delays_s: Sequence[float], judged: Pulses) -> None:
        """Take one pulse, or several that are OK and were not cut."""
        assert judged.last
        if judged.last.cut:
            self._cuts.append((self._count, judged.last.cut))
        self._times_ns.extend(times_ns)
        self._count += len(times_ns)
        self._delays_s.extend(delays_s)
        self._ends_s += judged.values("rf_end_s")
        self._loadings += judged.values("beam_loading")
        self._statuses += [judged.last.status] * len(times_ns)
        if len(self._statuses) > 2 * _KEPT_PULSES:
            for kept in (self._times_ns, self._delays_s, self._ends_s, self._loadings):
                del kept[:-_KEPT_PULSES]
            del self._statuses[:-_KEPT_PULSES]

    def take(self, output: object) -> None:
        """Take any output of the supervisor."""
        match output:
            case Trip(time_ns=time_ns, cut=cut):
                self._merge(_sign_of(time_ns, cut))
            case LossOnset(time_ns=time_ns, onset_s=onset_s, sigma_s=sigma_s, kind=kind):
                self._merge(Sign(Shown(kind or Shown.LOSS), time_ns, onset_s, sigma_s))
            case Trigger(time_ns=time_ns, parts=parts, sudden=True) if Location.LOADED_Q in parts:
                self._merge(Sign(Shown.LOSS, time_ns))
            case Event(kind=EventKind.FAULT, time_ns=time_ns, parts=(part, *_)):
                self._others.append(Sign(Shown.FAULT, time_ns, part=part))
            case StatusChange(status=status):
                stale = status.condition.state is State.STALE
                if stale and not self._stale and self._count:
                    ((last_ns, state),) = self._latest(1)
                    if state > PulseState.NO_RF:
                        missing_ns = max(status.state_since_ns, last_ns + 1)
                        self._others.append(Sign(Shown.STOPPED, missing_ns, after_ns=last_ns))
                self._stale = stale

    def evidence(self, cavity: Cavity, occasion: Occasion) -> Evidence:
        """The pulses around the occasion, and the signs that are nearest to it."""
        timing, pulses = cavity.timing_s, self._latest(_KEPT_PULSES)
        beam_on_s = math.nan if timing.beam_on is None else timing.beam_on
        settings = (cavity.sample_period_s, timing.rf_on, timing.rf_off, beam_on_s, self._id_mask)
        if not pulses:
            return Evidence(*settings, math.nan)
        centre = pulse_of(occasion, [time_ns for time_ns, _ in pulses], self._id_mask)
        near = slice(max(0, centre - STATES_EACH_SIDE), centre + STATES_EACH_SIDE + 1)
        # The least delay is that of a pulse which waited in no queue.
        delay_s = min(self._delays_s[-_KEPT_PULSES:][near])
        within = dict(self._within)
        for time_ns, cut in self._undecided(pulses):
            within[time_ns] = _merged(within.get(time_ns), _sign_of(time_ns, cut))
        signs = [*_runs(pulses, within), *_between(pulses, within), *self._others]
        signs.sort(key=lambda it: abs(it.time_ns - pulses[centre][0]))
        signs = sorted(signs[:MOST_SIGNS], key=lambda it: it.time_ns)
        return Evidence(*settings, delay_s, tuple(pulses[near]), tuple(signs))

    def _merge(self, sign: Sign) -> None:
        self._within[sign.time_ns] = _merged(self._within.get(sign.time_ns), sign)
        if len(self._within) > _KEPT_PULSES:
            del self._within[next(iter(self._within))]

    def _latest(self, count: int) -> _Pulses:
        states = map(_state, self._statuses[-count:], self._loadings[-count:])
        return list(zip(self._times_ns[-count:], states, strict=True))

    def _undecided(self, pulses: _Pulses) -> list[Trip]:
        """The supervisor takes a cycle of pulses to call a short one a trip, and the linac may ask
        sooner. These are the ones that it would call trips if no pulse followed.
        """
        oldest, ends_s = self._count - len(pulses), self._ends_s[-len(pulses) :]
        cuts = {number - oldest: cut for number, cut in self._cuts if number >= oldest}
        latest = [place for place, it in enumerate(pulses) if it[1] is not PulseState.NO_RF]
        tripped = {it.time_ns for it in self._within.values() if it.is_cut}
        if not any(it in cuts and pulses[it][0] not in tripped for it in latest[-_CYCLE:]):
            return []
        lengths, first = PulseLengths(), max(0, list(cuts)[-_COMPARED_SHORT:][0] - _CYCLE)
        for place, (time_ns, state) in enumerate(pulses[first:], first):
            if state is PulseState.NO_RF:
                lengths.rf_off()
            else:
                cut = cuts.get(place)
                lengths.add(cut, cut.rf_end_s if cut else ends_s[place], 0.0, time_ns)
        return [it for it in lengths.stop() if it.time_ns not in tripped]
