"""Puts what the stations showed in order: by pulse, and then by time within it.

Sample 0 of every station is taken to be the same instant. The beam passes all of them within
microseconds, so where their beam gates differ their triggers may too, and a tie is that much wider.

An arc or quench that left the RF on counts if it was in the pulse of the first other failure, or
the one before. RF that went off between pulses counts from some time after its last whole pulse. A
value past its limit counts only if it came first and no station shows a cause.
"""

import enum
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from llrfdiag.estimator.linac.clocks import Clock, compare_clocks
from llrfdiag.estimator.linac.evidence import (
    LOSSES,
    PULSES_AFTER,
    PULSES_BEFORE,
    Evidence,
    Occasion,
    PulseState,
    Shown,
    Sign,
    Why,
)
from llrfdiag.estimator.linac.layout import Layout

# Two times are a tie within so many sigmas of their difference.
_TIE_SIGMAS = 3.0
# A trip PV may come this long after its cause. What began earlier is no part of the trip.
_REACH_S = 0.5
# What came up to this long before or after is still worth a mention.
_MENTION_S = 10.0
# These say that the RF ended, and give no cause in the station itself.
ENDS = (Shown.COMMAND, Shown.UNKNOWN, Shown.RF_OFF, Shown.STOPPED, Shown.BEAM_LOST)


class Finding(enum.StrEnum):
    """Whether one station went first. Its value is its name in JSON."""

    STATION = "station"
    TIE = "tie"
    # The order hangs on clocks that disagree.
    UNDECIDED = "undecided"
    # The beam was lost before any RF failed.
    BEAM = "beam"
    NOTHING = "nothing"


# Each finding as a number, which an event's `values` store. So a new one goes at the end.
FINDING_NUMBER = {finding: number for number, finding in enumerate(Finding, 1)}


class Instant(NamedTuple):
    """A pulse's number, and a time from its sample 0."""

    pulse: int
    time_s: float


class Placed(NamedTuple):
    """A station's sign on the linac's time scale. It began between `earliest` and `latest`."""

    station: str
    sign: Sign
    pulse: int
    earliest: Instant
    latest: Instant
    # The sigma of those two.
    sigma_s: float
    evidence: Evidence
    clock: Clock
    # Whether it stands for the loss of the beam, and not for the end of the station's RF.
    of_beam: bool = False

    @property
    def time_s(self) -> float:
        """When in its pulse it began, or NaN."""
        return self.earliest.time_s if self.earliest == self.latest else math.nan

    def before(self, other: "Placed") -> bool:
        """Whether it surely began first."""
        if apart := other.earliest.pulse - self.latest.pulse - self.clock.slack(other.clock):
            return apart > 0
        own, theirs, end_s = self.evidence, other.evidence, self.sign.rf_end_s
        sample_s = max(own.sample_period_s, theirs.sample_period_s)
        # If the other's beam gate comes later, it may only have been triggered earlier.
        gates_s = theirs.beam_on_s - own.beam_on_s
        then_s = other.earliest.time_s - (gates_s if gates_s > 0 else 0.0)

        def tie_s(sigma_s: float) -> float:
            # A whole number of samples must not hang on rounding.
            return max(_TIE_SIGMAS * math.hypot(sigma_s, other.sigma_s), 1.001 * sample_s)

        if then_s - self.latest.time_s > tie_s(self.sigma_s):
            return True
        # However uncertain its onset, a sign came before the end of its own pulse's RF.
        has_onset = self.sign.shown in LOSSES or (self.time_s < end_s and not self.of_beam)
        if has_onset and other.sign.shown in (*ENDS, Shown.FORWARD):
            return then_s - end_s >= -tie_s(self.sign.rf_end_sigma_s)
        return then_s - end_s > tie_s(self.sign.rf_end_sigma_s)


class Order(NamedTuple):
    """What happened in the linac around one occasion."""

    occasion: Occasion
    finding: Finding
    # The first failure of each station. Those of one step cannot be told apart in time.
    steps: tuple[tuple[Placed, ...], ...]
    # The stations that show when the beam was lost, earliest first.
    beam: tuple[Placed, ...]
    # Faults, and whatever else came shortly before but is no part of the trip; latest first.
    earlier: tuple[Placed, ...]
    # The stations that did not show the first pulse, and why. One of them may have been first.
    unseen: Mapping[str, str]
    clocks: Mapping[str, Clock]
    # The steps of further stations, which tripped after the pulses of a post-mortem.
    later: tuple[tuple[Placed, ...], ...] = ()

    @property
    def leaders(self) -> tuple[Placed, ...]:
        """The signs that it began with."""
        return self.beam if self.finding is Finding.BEAM or not self.steps else self.steps[0]

    @property
    def first(self) -> tuple[str, ...]:
        """The station that went first, or those that may have. None if the beam did."""
        if self.finding in (Finding.BEAM, Finding.NOTHING):
            return ()
        return tuple(it.station for it in self.steps[0])

    @property
    def first_pulse(self) -> int:
        """The number of the pulse in which it began."""
        return min((it.pulse for it in self.leaders), default=0)


def _placed(station: str, sign: Sign, evidence: Evidence, clock: Clock) -> Iterator[Placed]:
    """A sign, or two for a pulse that lost its beam and then its RF."""
    pulse, of_beam = clock.pulse(sign.time_ns), sign.shown is Shown.BEAM_LOST

    def at(time_s: float, sigma_s: float, of_beam: bool) -> Placed:
        when = Instant(pulse, time_s)
        return Placed(station, sign, pulse, when, when, sigma_s, evidence, clock, of_beam)

    if math.isfinite(sign.began_s) and math.isfinite(sign.began_sigma_s):
        yield at(sign.began_s, sign.began_sigma_s, of_beam)
    else:
        earliest, latest = Instant(pulse, evidence.rf_on_s), Instant(pulse, evidence.rf_off_s)
        if sign.is_cut:
            latest = Instant(pulse, sign.rf_end_s)
        elif sign.shown is Shown.RF_OFF:
            latest = earliest
        if sign.after_ns:
            # A pulse that had beam may have lost it on the way.
            from_s = evidence.rf_on_s if of_beam else evidence.rf_off_s
            earliest = Instant(min(clock.pulse(sign.after_ns), pulse - 1), from_s)
        yield Placed(station, sign, pulse, earliest, latest, 0.0, evidence, clock, of_beam)
    if of_beam and sign.is_cut:
        yield at(sign.rf_end_s, sign.rf_end_sigma_s, False)


def _by_time(it: Placed) -> tuple[Instant, Instant]:
    return it.latest, it.earliest


def _first_of_each(signs: Sequence[Placed]) -> list[Placed]:
    firsts: dict[str, Placed] = {}
    for it in sorted(signs, key=_by_time):
        firsts.setdefault(it.station, it)
    return list(firsts.values())


def _leaders(signs: Sequence[Placed]) -> list[Placed]:
    """Those that nothing surely came before."""
    others = [[other for other in signs if other is not it] for it in signs]
    found = [
        it
        for it, rest in zip(signs, others, strict=True)
        if not any(other.before(it) for other in rest)
    ]
    # Times that contradict each other, as an onset after its own RF's end, decide nothing.
    return found or list(signs)


def _steps(signs: Sequence[Placed], layout: Layout) -> tuple[tuple[Placed, ...], ...]:
    steps, rest = [], _first_of_each(signs)
    while rest:
        steps.append(
            tuple(sorted(_leaders(rest), key=lambda it: layout.cavities.index(it.station)))
        )
        rest = [it for it in rest if all(it is not leader for leader in steps[-1])]
    return tuple(steps)


def _is_back(lost: Placed, by_pulse: float) -> bool:
    """Whether a station that lost its beam had it again by that pulse."""
    return any(
        state is PulseState.BEAM and lost.pulse < lost.clock.pulse(time_ns) <= by_pulse
        for time_ns, state in lost.evidence.pulses
    )


def _loss_of_beam(signs: Sequence[Placed], layout: Layout) -> list[Placed]:
    """The stations that show best when the beam was first lost.

    Beam that was still seen further on had passed here too, so those stations may outvote a sign.
    """
    signs = _first_of_each(signs)
    place = {name: index for index, name in enumerate(layout.cavities)}

    def holds(it: Placed) -> bool:
        later = [other for other in signs if it.before(other)]
        against = sum(place[other.station] > place[it.station] for other in later)
        return against <= sum(other.pulse <= it.pulse and other not in later for other in signs)

    held = list(filter(holds, signs))
    # Where clocks disagree, the pulse is that of the stations whose clocks are trusted.
    first = min((it.pulse + it.clock.later for it in held), default=0)
    held = [it for it in held if it.pulse - it.clock.earlier <= first]
    return [it for it in held if math.isfinite(it.time_s)] or held


def _finding(steps: Sequence[Sequence[Placed]], beam: Sequence[Placed]) -> Finding:
    leaders = steps[0] if steps else ()
    # Of many stations that saw the beam go, one will have seen it early by chance.
    early = [it for it in beam if all(it.before(leader) for leader in leaders)]
    outvoted = 2 * len(early) > len(beam)
    # A station that lost its beam before its RF ended cannot be where it began.
    without = [it.station for it in leaders if it.sign.shown is Shown.BEAM_LOST]
    none_had_beam = beam and len(without) == len(leaders)
    if outvoted or none_had_beam or any(it.station in without for it in early):
        return Finding.BEAM
    if len(leaders) < 2:
        return Finding.STATION if leaders else Finding.NOTHING
    clocks_matter = any(it.clock.slack(other.clock) for it in leaders for other in leaders)
    return Finding.UNDECIDED if clocks_matter else Finding.TIE


def _why_unseen(evidence: Evidence, clock: Clock | None, pulse: int) -> str:
    """Why a station that showed nothing may have failed in that pulse all the same, or ""."""
    if clock is None:
        return "no pulses"
    numbers = {clock.pulse(time_ns): state for time_ns, state in evidence.pulses}
    first, last = pulse - clock.later, pulse + clock.earlier
    # A bad clock may leave a doubt of billions of pulses. The answer changes only at these.
    edges = {first, *numbers, *(number + clock.every for number in numbers)}
    for own in sorted(it for it in edges if first <= it <= last):
        states = [it for number, it in numbers.items() if own - clock.every < number <= own]
        if not states:
            return "clock disagrees" if clock.disagrees else "pulse did not arrive"
        if not any(states):
            return "pulse not diagnosed"
    return ""


def put_in_order(
    layout: Layout,
    stations: Mapping[str, Evidence],
    occasion: Occasion,
    missing: Mapping[str, str] = {},
) -> Order:
    """`missing` says why a station of the layout has no evidence, as in "shard 2 is down".

    Lost beam is taken as the work of machine protection, and never as a station's failure. A loss
    of Q that left the RF on counts if it was in the pulse of the first failure or the one before.
    A fault counts only if the trip has no cause in any station.
    """
    stations = {name: stations[name] for name in layout.cavities if name in stations}
    clocks = compare_clocks(stations, occasion)
    signs, later = list[Placed](), list[Placed]()
    for name, clock in clocks.items():
        for sign in stations[name].signs:
            for it in _placed(name, sign, stations[name], clock):
                if it.earliest.pulse - clock.earlier <= PULSES_AFTER * clock.every:
                    signs.append(it)
                elif sign.is_cut and it.pulse * clock.period_ns <= 1e9 * _MENTION_S:
                    later.append(it)

    def within(it: Placed, span_s: float) -> bool:
        pulses = max(PULSES_BEFORE * it.clock.every, 1e9 * span_s / it.clock.period_ns)
        return it.pulse + it.clock.later >= -pulses

    recent = [it for it in signs if within(it, _REACH_S)]
    faults = [it for it in recent if it.sign.shown is Shown.FAULT]
    losses = [it for it in recent if it.sign.shown in LOSSES and not it.sign.is_cut]
    failures = [it for it in recent if not (it.of_beam or it in faults or it in losses)]
    cut = min((it.pulse for it in failures), default=-math.inf)
    beam = _loss_of_beam([it for it in recent if it.of_beam and not _is_back(it, cut)], layout)
    start = min((it.earliest.pulse for it in (*failures, *beam)), default=None)
    for it in losses:
        last = it.clock.pulse(it.sign.until_ns or it.sign.time_ns) + it.clock.later
        if start is None or last >= min(start, 0) - it.clock.every:
            failures.append(it)
    steps = _steps(failures, layout)
    finding = _finding(steps, beam)
    has_cause = finding is Finding.STATION or any(it.sign.shown not in ENDS for it in failures)
    if occasion.why is not Why.BUTTON and not has_cause:
        ahead = [it for it in faults if all(it.before(other) for other in (*failures, *beam))]
        if ahead := [it for it in ahead if it.pulse <= 0]:
            steps = _steps([*ahead, *failures], layout)
            finding = _finding(steps, beam)
    order = Order(occasion, finding, steps, tuple(beam), (), {}, clocks)
    told = {(it.station, it.sign.time_ns): it for step in (*steps, beam) for it in step}
    earlier = [it for it in signs if it.pulse <= order.first_pulse and within(it, _MENTION_S)]
    earlier = [it for it in earlier if not it.of_beam and (it.station, it.sign.time_ns) not in told]
    placed = {it.station for step in steps for it in step if it.earliest.pulse <= order.first_pulse}
    failed = {it.station for step in steps for it in step}
    unseen = {
        name: _why_unseen(stations[name], clocks.get(name), order.first_pulse)
        if name in stations
        else missing.get(name, "no answer")
        for name in layout.cavities
        if name not in placed
    }
    return order._replace(
        earlier=tuple(sorted(earlier, key=_by_time, reverse=True)),
        unseen={name: why for name, why in unseen.items() if why},
        later=_steps([it for it in later if not (it.of_beam or it.station in failed)], layout),
    )
