"""Which pulses of different stations are the same, and whose clock disagrees too much to tell.

Each station is taken to pulse on all or some of the triggers of the fastest one.
"""

import math
import statistics
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.linac.evidence import Evidence, Occasion, pulse_id, pulse_of

# Timestamps that lie further than this share of a period from the others' may be of either pulse.
_SAME_PULSE = 0.25
# Sound digitisers differ by this much in how long they take to deliver a pulse. A clock that is
# off by whole periods, but by less than this, cannot be noticed.
_DELIVERY_S = 0.05
# If no station has two pulses, this keeps different pulses apart at the usual rates.
_ANY_PERIOD_NS = 1e7


class Clock(NamedTuple):
    """Numbers a station's pulses in periods of the fastest station, from the occasion's pulse."""

    # The timestamp that this station gives, or would give, to pulse 0.
    zero_ns: int
    period_ns: float
    # The station pulses on every so many triggers.
    every: int = 1
    # How many pulses earlier and later than their numbers its pulses may really be.
    earlier: int = 0
    later: int = 0
    # How far its timestamps seem to be ahead of the others', if that leaves such a doubt.
    offset_s: float = 0.0

    def pulse(self, time_ns: int) -> int:
        """The number of the pulse that has this timestamp."""
        return round((time_ns - self.zero_ns) / self.period_ns)

    def slack(self, other: "Clock") -> int:
        """By how many pulses one of its own may be later against the other's than they say.

        Two clocks that are off alike, as those of one host are, still agree with each other.
        """
        alike = (self.earlier, self.later) == (other.earlier, other.later)
        apart_ns = max(abs(self.zero_ns - other.zero_ns), 1e9 * abs(self.offset_s - other.offset_s))
        return (
            0 if alike and apart_ns <= _SAME_PULSE * self.period_ns else self.later + other.earlier
        )

    @property
    def disagrees(self) -> bool:
        """Whether it is not known which pulses of the others its own are."""
        return bool(self.earlier or self.later)


def _times(evidence: Evidence) -> list[int]:
    return [time_ns for time_ns, _ in evidence.pulses]


def _period_ns(times_ns: list[int]) -> float:
    steps = np.diff(times_ns)
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else math.inf


def _phase_ns(times_ns: list[int], reference_ns: list[int], period_ns: float) -> float:
    """The mean distance to the reference's nearest trigger, within half a period of 0."""
    apart = np.subtract.outer(times_ns, reference_ns)
    nearest = apart[np.arange(len(apart)), abs(apart).argmin(axis=1)]
    # Only where the two overlap is the error of the period not multiplied.
    nearest = nearest[abs(nearest) <= abs(nearest).min() + period_ns]
    turns = np.exp(2j * np.pi * nearest / period_ns)
    return float(np.angle(turns.sum()) / (2 * np.pi) * period_ns)


def _offset_by_id(own: Evidence, other: Evidence) -> int | None:
    """How far `own` stamps a pulse ahead of `other`, if both have its ID."""
    if not own.id_mask or own.id_mask != other.id_mask:
        return None
    by_id = {pulse_id(it, other.id_mask): it for it in _times(other)}
    pairs = ((it, by_id.get(pulse_id(it, own.id_mask))) for it in _times(own))
    offsets = [mine - theirs for mine, theirs in pairs if theirs is not None]
    return statistics.median_low(offsets) if offsets else None


def _leads_s(
    delays_s: Mapping[str, float], among: Iterable[str], period_ns: float
) -> dict[str, float]:
    """By how much each delay is shorter than is usual `among` these; 0 unless that stands out."""
    known = [delays_s[name] for name in among if math.isfinite(delays_s[name])]
    usual_s = statistics.median_low(known) if known else math.nan
    tolerated_s = max(_DELIVERY_S, 0.5e-9 * period_ns)
    return {
        name: usual_s - it if abs(usual_s - it) > tolerated_s else 0.0
        for name, it in delays_s.items()
    }


def _doubted(clock: Clock, phase: float, lead_s: float) -> Clock:
    """`phase` is the offset within a period, as a share of it, and `lead_s` the offset beyond."""
    # The whole periods that it may be ahead by. An odd delay may also be only that.
    ahead = [0] + [-1 if phase > 0 else 1] * (abs(phase) > _SAME_PULSE)
    if lead_s:
        most_s = lead_s + math.copysign(_DELIVERY_S, lead_s)
        ahead += [round(1e9 * lead_s / clock.period_ns), int(1e9 * most_s / clock.period_ns)]
    if not any(ahead):
        return clock
    offset_s = lead_s + 1e-9 * phase * clock.period_ns
    return clock._replace(earlier=max(ahead), later=-min(ahead), offset_s=offset_s)


def compare_clocks(stations: Mapping[str, Evidence], occasion: Occasion) -> dict[str, Clock]:
    """A clock for each station that has pulses. The majority is taken to be right.

    A station's offset shows in two ways, unless pulse IDs settle it: within a period, as the
    distance of its timestamps from the others'; and beyond that, as a shorter or longer delay
    from timestamp to arrival than the others have.
    """
    times = {name: _times(it) for name, it in stations.items() if it.pulses}
    if not times:
        return {}
    periods = {name: _period_ns(it) for name, it in times.items()}
    shortest = min(periods.values())
    fastest = [name for name in times if periods[name] <= 1.5 * shortest]
    period_ns = statistics.median(periods[it] for it in fastest)
    period_ns = period_ns if period_ns < math.inf else _ANY_PERIOD_NS
    centres = {it: times[it][pulse_of(occasion, times[it], stations[it].id_mask)] for it in fastest}
    turns = {it: (centres[it] - occasion.time_ns) / period_ns for it in fastest}
    odd = _leads_s({name: stations[name].delay_s for name in times}, times, period_ns)
    reference = min(
        fastest,
        key=lambda it: (
            bool(odd[it]),
            sum(abs(math.remainder(turns[it] - other, 1)) for other in turns.values()),
        ),
    )
    zero_ns = centres[reference]
    if occasion.pulse_id is None or not stations[reference].id_mask:
        # Its pulses may have stopped before the occasion.
        zero_ns -= round(round(turns[reference]) * period_ns)

    phases = {it: _phase_ns(times[it], times[reference], period_ns) / period_ns for it in times}
    delays_s = {it: stations[it].delay_s + 1e-9 * phases[it] * period_ns for it in times}
    in_phase = [name for name, phase in phases.items() if abs(phase) <= _SAME_PULSE]
    leads_s, clocks = _leads_s(delays_s, in_phase, period_ns), {}
    for name, phase in phases.items():
        every = max(1, round(periods[name] / period_ns)) if periods[name] < math.inf else 1
        if (by_id := _offset_by_id(stations[name], stations[reference])) is not None:
            clocks[name] = Clock(zero_ns + by_id, period_ns, every)
        else:
            clock = Clock(zero_ns + round(phase * period_ns), period_ns, every)
            clocks[name] = _doubted(clock, phase, leads_s[name])
    return clocks
