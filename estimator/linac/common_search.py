"""Whether more stations moved at one time than chance allows."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from llrfdiag.estimator.linac.moves import (
    AFTER,
    BEFORE,
    BINS,
    SMALLEST,
    Mask,
    Moves,
    Places,
    Scale,
    mean_of_known,
)
from llrfdiag.estimator.model import FloatArray

_WEEK_S = 7 * 86400
# The false findings allowed in a week, for each value, direction and time scale. The bound that is
# held to it counts overlapping windows as separate trials, so the true number is less.
_FALSE_PER_WEEK = 1e-3
# How often one value of one station is taken to have a fault of its own in one direction. For 48
# stations that is about 20 faults a day.
_OWN_FAULTS_PER_S = 1 / (60 * 86400)
# Below this many sigmas, a move is not looked at.
_LEAST_SIGMAS = 2.0
# Two stations are enough only if they are declared to share something.
_FEWEST_DECLARED, _FEWEST_UNDECLARED = 2, 3
# Moves are at one time if their middles differ by no more than the sum of these: what shards may
# lag each other, a share of the move's duration, and so many sigmas.
_LAG_S, _DURATION_SHARE, _TIMING_SIGMAS = 1.5, 0.25, 2.0
# A move was sudden if this share of it showed clearly on a shorter time scale. On the next shorter
# one more is asked, since the other stations of a shared move may only just have failed to show.
_SUDDEN_SHARE, _NEXT_SHARE, _NEXT_SIGMAS = 0.6, 0.9, 10.0
# Once a cause is found, the chance of listing some station that only wandered along.
_STRAY_CHANCE = 0.02
# The median of |z| for a normal z, and how many stations' worth of belief that it holds.
_MEDIAN_SIGMAS, _MEDIAN_WEIGHT = 0.674, 5
# A count of a few stations may be this many times less than is to be expected.
_OTHER_WAY_MARGIN = 3


class SharedMove(NamedTuple):
    """Stations whose value in `column` of `Moves` moved one way at one time."""

    column: int
    sign: int
    stations: Places
    # Their values before it.
    before: FloatArray
    # The stations that could have shown it.
    measured: Mask
    began_ns: int


def shared_moves(moves: Moves, scale: Scale, groups: Sequence[Mask]) -> Iterator[SharedMove]:
    """Those that the newest bin of `scale` shows. `groups` has each declared group's stations."""
    large = (scale.moving_bins > 0) & (scale.move**2 > _LEAST_SIGMAS**2 * scale.variance)
    if np.count_nonzero(large) < _FEWEST_DECLARED:
        return
    for sign in (1, -1):
        counts = (large & (sign * scale.move > 0)).sum(axis=0)
        for column in np.flatnonzero(counts >= _FEWEST_DECLARED).tolist():
            if found := _search(moves, scale, groups, column, sign):
                yield found


def _search(
    moves: Moves, scale: Scale, groups: Sequence[Mask], column: int, sign: int
) -> SharedMove | None:
    move, limits = sign * scale.move[:, column], moves.limits[:, column]
    before, measured = scale.before[:, column], np.isfinite(move + limits)
    rise = sign * (scale.bins[:, :, column] - before)
    sigma = _sigma(rise, move, scale.variance[:, column])
    latest = sign * moves.latest[:, column]
    # A move must last through the window's end, and to this moment.
    least = np.fmin(np.fmin.reduce(rise[-AFTER:]), latest - sign * before)
    moved = (move > _LEAST_SIGMAS * sigma) & (move > SMALLEST / 2 * limits) & (least > move / 3)
    # One that was nearly over within the window's first bins has no time that could be compared.
    moved &= ~(rise[BEFORE - 1] > 2 / 3 * move)
    moved &= ~_sudden(moves, scale, column, sign)
    if np.count_nonzero(moved) < _FEWEST_DECLARED:
        return None

    at = np.flatnonzero(moved)
    by_wander = special.stdtr(scale.dof[at, column], -move[at] / sigma[at])
    by_fault = _OWN_FAULTS_PER_S * scale.bin_s * np.maximum(scale.moving_bins[at, column], 1)
    by_wander += _other_way(move / limits, move / sigma, at) * scale.prior_share[at, column]
    chance = np.minimum(by_wander + by_fault + scale.restlessness[at, column] / 2, 1)
    large = move[at] >= SMALLEST * limits[at]
    trials = min(moves.now_s, _WEEK_S) / scale.bin_s
    # The declared groups share one allowance, and all the stations have another.
    sets = [(group, _FEWEST_DECLARED, trials * len(groups)) for group in groups]
    sets.append((measured, _FEWEST_UNDECLARED, trials))
    sets = [each for each in sets if np.count_nonzero(each[0][at] & large) >= each[1]]

    def too_many(among: Mask, stations: Mask, fewest: int, trials: float) -> Mask:
        among = among & large & stations[at]
        least, worst = _coincidence(chance[among], int((stations & measured).sum()), fewest)
        return np.asarray(among & (chance <= worst) & (trials * least < _FALSE_PER_WEEK))

    # Asking for one time can only remove stations, so most sets end here.
    if not (sets := [each for each in sets if too_many(large, *each).any()]):
        return None
    course, size = rise[:, at] / move[at], move[at] / limits[at]
    away = (latest - sign * moves.centres[:, column])[at] / limits[at]
    # Not `sigma`, which the start of the move itself may have raised.
    wander = np.sqrt(scale.variance[at, column]) / move[at]
    for together in _simultaneous(course, wander, scale.bin_s):
        listed = np.any([too_many(together, *each) for each in sets], axis=0)
        if not listed.any():
            continue
        alike = together & (size > np.median(size[listed]) / 2)
        listed |= (alike | together & large) & (by_wander * measured.sum() < _STRAY_CHANCE)
        for group in groups:
            # The rest of a group that has mostly moved needs less evidence.
            if 2 * (listed & group[at]).sum() > (group & measured).sum():
                listed |= alike & group[at]
        # A return towards the middle of the limits is a repair, not a fault.
        if np.median(away[listed]) >= SMALLEST:
            began_ns = _began_ns(mean_of_known(course[:, listed].T), scale)
            return SharedMove(column, sign, at[listed], before[at[listed]], measured, began_ns)
    return None


def _sigma(rise: FloatArray, move: FloatArray, learned: FloatArray) -> FloatArray:
    """The learned sigma of each move, raised where the present shows that it is too small.

    The window's first bins x give the noise, mean (x[k+1] - x[k])^2 / 2. Independent wander goes
    both ways alike, so the stations that moved the other way tell how large it is now.
    """
    noise = mean_of_known(np.diff(rise[:BEFORE], axis=0) ** 2) / 2
    sigma = np.sqrt(np.fmax(learned, noise * (1 / BEFORE + 1 / AFTER)))
    other_way = np.sort([*(-move / sigma)[move < 0], *[_MEDIAN_SIGMAS] * _MEDIAN_WEIGHT])
    return np.asarray(sigma * max(1, other_way[len(other_way) // 2] / _MEDIAN_SIGMAS))


def _other_way(size: FloatArray, sigmas: FloatArray, at: Places) -> FloatArray:
    """For each of `at`, the share of the stations that went at least half as far the other way.

    That is how often wander does so, whatever its tails. One of them may be a single fault.
    """
    opposite = np.sort(-size[sigmas < -_LEAST_SIGMAS])
    further = len(opposite) - np.searchsorted(opposite, size[at] / 2)
    return np.asarray(_OTHER_WAY_MARGIN * np.maximum(further - 1, 0) / np.isfinite(size).sum())


def _sudden(moves: Moves, scale: Scale, column: int, sign: int) -> Mask:
    """The moves that a shorter time scale has judged, where their times were known better."""
    move, since_s = sign * scale.move[:, column], moves.now_s - BINS * scale.bin_s
    sudden = np.zeros(len(move), bool)
    shorter = moves.scales[: moves.scales.index(scale)]
    for finer in shorter:
        least = _SUDDEN_SHARE * move
        if finer is shorter[-1]:
            sigma = np.sqrt(finer.variance[:, column])
            least = np.maximum(_NEXT_SHARE * move, _NEXT_SIGMAS * sigma)
        recent = finer.clear_s[:, column] > since_s
        sudden |= recent & (sign * finer.clear_move[:, column] > least)
    return sudden


def _coincidence(chances: FloatArray, stations: int, fewest: int) -> tuple[float, float]:
    """The chance that independent stations move so, and the largest own chance that it counts.

    With p[m] the m-th smallest of `chances`, it is the least over m >= `fewest` of
    P(Binomial(stations, p[m]) >= m). So no station can make up for another by moving further.
    """
    if len(chances) < fewest:
        return 1.0, 0.0
    ranked = np.sort(chances)[fewest - 1 :]
    tails = special.bdtrc(np.arange(fewest, len(chances) + 1) - 1, stations, ranked)
    return float(tails.min()), float(ranked[tails.argmin()])


def _simultaneous(course: FloatArray, sigma: FloatArray, bin_s: int) -> list[Mask]:
    """The sets of moves that came at one time, the largest first.

    `course` (bins, moves) goes from 0 to 1, give or take `sigma`. The area under it is the time
    since the move's middle, and one over its steepest slope is the move's duration.
    """
    # Bins that a station lacks are filled in along a straight line.
    filled, bins = course.copy(), np.arange(BINS)
    for at in np.flatnonzero(np.isnan(course).any(axis=0)):
        known = ~np.isnan(course[:, at])
        filled[:, at] = np.interp(bins, bins[known], course[known, at])
    age = filled.sum(axis=0)
    duration = 1 / np.diff(filled, axis=0).max(axis=0)
    slack = _LAG_S / bin_s + _DURATION_SHARE * np.minimum.outer(duration, duration)
    slack += _TIMING_SIGMAS * (BINS - BEFORE - AFTER) * np.hypot.outer(sigma, sigma)
    near = np.abs(np.subtract.outer(age, age)) <= slack
    sets, left = [], np.ones(len(age), bool)
    while left.sum() >= _FEWEST_DECLARED:
        sets.append(near[np.argmax((near & left).sum(axis=1) * left)] & left)
        left &= ~sets[-1]
    return sets


def _began_ns(course: FloatArray, scale: Scale) -> int:
    """The end of the first bin of the last rise through `SMALLEST` of the whole move."""
    low = np.flatnonzero(np.nan_to_num(course[:-1], nan=math.inf) < SMALLEST)
    return scale.times_ns[int(low.max(initial=0)) + 1]
