"""Fits a loss that sets in, beside whatever beam the rest of the load needs.

With s going from 0 at the onset to 1 where it stops growing, the loss goes as

    g(s) = 3 early s (1 - s)^2 + 3 late s^2 (1 - s) + s^3

`early` and `late` lie between 0 and 1, so that it only grows: along a line, ever faster, ever more
slowly, or in an S.
"""

import math

import numpy as np

from llrfdiag.estimator.jit import Settings, compiled
from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.stages.onset.piecewise import (
    ACROSS,
    BEAM,
    LOAD,
    REACH,
    TIME,
    WEIGHT,
    Cuts,
    least_cost,
)

# The entries of a profile. Times are in samples. The size is the loss at `size_time`, in
# half-bandwidths, where the decay shows it.
ONSET, END, EARLY, LATE, SIZE = range(5)
# `EARLY` and `LATE` of a loss that grows at a steady rate.
LINE = (1 / 3, 2 / 3)


@compiled
def _least_cost(
    given: Settings, table: FloatArray, load: FloatArray, cuts: Cuts, weighting: float
) -> tuple[float, FloatArray]:
    return least_cost(given[0], table, load, cuts, weighting)


def fit_beam(given: Settings, table: FloatArray, load: FloatArray) -> tuple[FloatArray, Cuts]:
    """The beam of least cost in a load [points], NaN at skipped points; and its cuts."""
    points = np.arange(load.size + 1)
    pieces = _least_cost(given, table, load, points, 1.0)[1]
    beam, cuts = np.full(load.size, np.nan), [load.size]
    while cuts[-1]:
        stop = int(pieces[cuts[-1], 0])
        first, level, slope = pieces[stop, 1:]
        inside = points[int(first) : stop]
        beam[inside] = (level + slope * inside) * table[BEAM, inside]
        cuts += [stop, int(first)]
    return beam, np.unique(cuts)


@compiled
def _g(profile: FloatArray, s: float) -> float:
    s = min(1.0, max(0.0, s))
    return float(s * (3 * (1 - s) * (profile[EARLY] * (1 - s) + profile[LATE] * s) + s * s))


@compiled
def loss_at(
    profile: FloatArray, size_time: float, time: FloatArray, reach: FloatArray
) -> FloatArray:
    """size g(s) / g(s at `size_time`), under the triangular weights of points [points]."""
    middle, length = (profile[ONSET] + profile[END]) / 2, profile[END] - profile[ONSET]
    by_then = _g(profile, 0.5 + (size_time - middle) / (length + 1e-9))
    # A loss that has hardly begun by then would be extrapolated without bound.
    size = profile[SIZE] / max(by_then, 0.05)
    loss = np.empty(time.size)
    for j in range(time.size):
        ahead, node = time[j] - middle, reach[j] / 3
        if 2 * (abs(ahead) - reach[j]) >= length:
            loss[j] = size * (ahead > 0)
        elif length > 2 * reach[j]:
            # Two nodes have the weights' variance.
            here, apart = 0.5 + ahead / length, reach[j] / (math.sqrt(6) * length)
            loss[j] = size * (_g(profile, here - apart) + _g(profile, here + apart)) / 2
        else:
            # Six nodes do, and a rise that is no shorter than their spacing joins them up.
            total, per_length = 0.0, 1 / math.sqrt(length**2 + node**2)
            for k in range(6):
                share = (3 - abs(k - 2.5)) / 9
                total += share * _g(profile, 0.5 + (ahead + (k - 2.5) * node) * per_length)
            loss[j] = size * total
    return loss


@compiled
def _cost(
    given: Settings, table: FloatArray, cuts: Cuts, profile: FloatArray, weighting: float
) -> float:
    """The `least_cost` of the beam that is left once this profile is taken out of the load."""
    s = given[0]
    beam = table[LOAD] - loss_at(profile, s.size_time, table[TIME], table[REACH])
    cost, _ = _least_cost(given, table, beam, cuts, weighting)
    # Where the data leaves the shape open, a line is preferred.
    cost += s.line_weight * ((profile[EARLY] - LINE[0]) ** 2 + (profile[LATE] - LINE[1]) ** 2)
    if s.tan_phase:
        # A beam off crest also steps across the field, where the detuning itself is smooth.
        # The bend has the noise of both parts.
        share = weighting / (24 * (1 + s.tan_phase**2))
        for j in range(1, s.driven - 1):
            bend = table[ACROSS, j - 1] - 2 * table[ACROSS, j] + table[ACROSS, j + 1]
            bend += s.tan_phase * (beam[j - 1] - 2 * beam[j] + beam[j + 1])
            cost += min(s.penalty / 2, share * table[WEIGHT, j] * bend**2)
    return float(cost)


@compiled
def costs_of(
    given: Settings, table: FloatArray, cuts: Cuts, profiles: FloatArray, weighting: float
) -> FloatArray:
    """Of several profiles [profiles, entries]."""
    costs = np.empty(len(profiles))
    for k in range(len(profiles)):
        costs[k] = _cost(given, table, cuts, profiles[k], weighting)
    return costs


@compiled
def rise_share(profile: FloatArray) -> float:
    """The length of a linear rise with the same variance in time, over the profile's length."""
    # The rate of the rise is a mix of three beta distributions, with these weights.
    first, second, third = profile[EARLY], profile[LATE] - profile[EARLY], 1 - profile[LATE]
    mean = (first + 2 * second + 3 * third) / 4
    return math.sqrt(12 * ((first + 3 * second + 6 * third) / 10 - mean**2))


@compiled
def _keep_within(profile: FloatArray, bounds: FloatArray) -> None:
    """Clip a profile in place to the `bounds` of `descend`."""
    profile[END] -= profile[ONSET]
    for k in range(profile.size):
        profile[k] = min(bounds[1, k], max(bounds[0, k], profile[k]))
    # It does not pause halfway.
    profile[LATE] = max(profile[LATE], min(2 * profile[EARLY], (1 + profile[EARLY]) / 2))
    # A step with a faint tail must not pass for a loss that grew.
    profile[END] = profile[ONSET] + max(profile[END], bounds[0, END] / rise_share(profile))


@compiled
def descend(
    given: Settings,
    table: FloatArray,
    cuts: Cuts,
    profile: FloatArray,
    bounds: FloatArray,
    steps: FloatArray,
    weighting: float,
    halvings: int,
) -> float:
    """Move a profile to the nearest least cost, and return that.

    This is Hooke and Jeeves's pattern search. The cost has steps, and takes far less time than one
    call from SciPy would. bounds [2, entries] are the lowest and highest; those of `END` count from
    the onset. steps [entries] are the first ones, and are halved `halvings` times.
    """
    _keep_within(profile, bounds)
    lowest, scale = _cost(given, table, cuts, profile, weighting), 1.0
    probe, here = profile.copy(), lowest
    leaping = False
    for _ in range(20 * (halvings + 1)):
        for k in range(profile.size):
            for sign in (1.0, -1.0):
                tried = probe.copy()
                tried[k] += sign * scale * steps[k]
                _keep_within(tried, bounds)
                if not (steps[k] and tried[k] != probe[k]):
                    continue
                cost = _cost(given, table, cuts, tried, weighting)
                if cost < here:
                    probe, here = tried, cost
                    break
        if here < lowest - 0.02:
            leap = 2 * probe - profile
            profile[:], lowest, leaping = probe, here, True
            _keep_within(leap, bounds)
            probe, here = leap, _cost(given, table, cuts, leap, weighting)
            continue
        if not leaping:
            scale /= 2
            if scale * 2**halvings < 1:
                break
        probe, here, leaping = profile.copy(), lowest, False
    return lowest
