"""Which pulses of different stations are the same, and whose clock disagrees too much to tell.

Each station is taken to pulse on all or some of the triggers of the fastest one.
"""

import math
import statistics
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.linac.evidence import Evidence, Occasion, pulse_id, pulse_of

# Timestamps that lie further than this share of a period from the others' may be of either pulse.
_SAME_PULSE = 0.25
# Sound digitisers differ by this much in how long they take to deliver a pulse. A clock that is
# off by whole periods, but by less than this, cannot be noticed.
_DELIVERY_S = 0.05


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
    # With one pulse from each, any period will do that keeps different pulses apart.
    period_ns = statistics.median(periods[it] for it in fastest) if shortest < math.inf else 1e8
    delays = [it for name in times if math.isfinite(it := stations[name].delay_s)]
    usual_s = statistics.median_low(delays) if delays else math.nan
    leads = {name: usual_s - stations[name].delay_s for name in times}
    tolerated_s = max(_DELIVERY_S, 0.5e-9 * period_ns)
    leads = {name: it if abs(it) > tolerated_s else 0.0 for name, it in leads.items()}
    centres = {it: times[it][pulse_of(occasion, times[it], stations[it].id_mask)] for it in times}
    turns = {it: (centres[it] - occasion.time_ns) / period_ns for it in fastest}
    reference = min(
        fastest,
        key=lambda it: (
            bool(leads[it]),
            sum(abs(math.remainder(turns[it] - other, 1)) for other in turns.values()),
        ),
    )
    zero_ns = centres[reference]
    if occasion.pulse_id is None or pulse_id(zero_ns, stations[reference].id_mask) is None:
        # Its pulses may have stopped before the occasion.
        zero_ns -= round(round(turns[reference]) * period_ns)
    clocks = {}
    for name in times:
        every = max(1, round(periods[name] / period_ns)) if periods[name] < math.inf else 1
        if (by_id := _offset_by_id(stations[name], stations[reference])) is not None:
            clocks[name] = Clock(zero_ns + by_id, period_ns, every)
            continue
        phase = _phase_ns(times[name], times[reference], period_ns) / period_ns
        # In periods, what its clock may be ahead by. A long delay may also be only that.
        ahead = [phase] + [phase - math.copysign(1, phase)] * (abs(phase) > _SAME_PULSE)
        ahead += [1e9 * leads[name] / period_ns] * bool(leads[name])
        slack = math.ceil(1e9 * tolerated_s / period_ns - 0.5) if leads[name] else 0
        earlier = max(0, round(max(ahead) - phase) + slack * (leads[name] > 0))
        later = max(0, round(phase - min(ahead)) + slack * (leads[name] < 0))
        offset_s = (leads[name] or 1e-9 * phase * period_ns) if earlier or later else 0.0
        own_zero_ns = zero_ns + round(phase * period_ns)
        clocks[name] = Clock(own_zero_ns, period_ns, every, earlier, later, offset_s)
    return clocks
