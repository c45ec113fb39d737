"""How far each value has moved over seconds to hours, and how far it usually does."""

import math
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import numpy.typing as npt

from llrfdiag.estimator.linac.readings import KEYS, Snapshot
from llrfdiag.estimator.model import FloatArray

Mask = npt.NDArray[np.bool_]
Places = npt.NDArray[np.intp]

# Each time scale has bins this much longer than the last, from 1 s to 68 min.
_RATIO, _SCALES = 4, 7
# A move is the mean of a window's last bins less that of its first. It needs two bins of each.
BINS, BEFORE, AFTER, _FEWEST = 12, 6, 3, 2
# A move of less than this share of the minor limit is worth nobody's time.
SMALLEST = 0.25
# A move of this many sigmas is no wander.
CLEAR = 4.0
# Until it is learned, a move's sigma is this share of the limit, besides the noise of a pulse.
_PRIOR_WANDER = 0.03
# From one time scale to the next, a move's variance grows by 4 for a random walk, and not at all
# once the wander has reached its rms. The prior is between the two.
_PRIOR_GROWTH = 2.0
# The prior's degrees of freedom. So few give tails that allow for a prior 3 times too small.
_PRIOR_DOF = 4.0
# Successive windows overlap, so each adds only a part of a degree of freedom.
_DOF_PER_BIN = 0.25
# The bins over which wander is remembered, and those over which clear moves are counted.
_WANDER_BINS, _COUNT_BINS = 400, 20_000
# A move is learned this many bins late, so that it does not hide itself.
_DELAY_BINS = 8
# The bins in which one fault and its repair show. They do not yet make a station restless.
_ONE_FAULT_BINS = 20


def mean_of_known(bins: FloatArray, fewest: int = 1) -> FloatArray:
    """The mean along the first axis of what is not NaN, or NaN if that is fewer than `fewest`."""
    known = bins == bins
    count = known.sum(axis=0)
    total = np.where(known, bins, 0.0).sum(axis=0)
    return np.asarray(total / np.where(count >= fewest, count, math.nan))


def new_places(before: Sequence[str], after: Sequence[str]) -> dict[int, int]:
    """For each station that stays, from its place before to its place after."""
    places = {name: at for at, name in enumerate(after)}
    return {at: places[name] for at, name in enumerate(before) if name in places}


def _copy_stations(source: object, target: object, places: Mapping[int, int]) -> None:
    """For every attribute that is an array ending in (stations, values)."""
    for name, array in vars(target).items():
        if isinstance(array, np.ndarray) and array.ndim > 1:
            array[..., list(places.values()), :] = getattr(source, name)[..., list(places), :]


class Scale:
    """The last `BINS` means over `bin_s` seconds. Arrays end in (stations, values)."""

    def __init__(self, bin_s: int, shape: tuple[int, int]) -> None:
        self.bin_s = bin_s
        self.bins = np.full((BINS, *shape), math.nan)
        # When each bin ended.
        self.times_ns = [0] * BINS
        self.before, self.move = np.full((2, *shape), math.nan)
        # Of a move by wander and noise alone.
        self.variance = np.full(shape, math.nan)
        # For how many bins on end each has moved by `SMALLEST` or more.
        self.moving_bins = np.zeros(shape)
        # The peak of the last clear move, and the second at which it last showed.
        self.clear_move, self.clear_s = np.zeros(shape), np.full(shape, -math.inf)
        self._waiting = np.full((_DELAY_BINS, *shape), math.nan)
        # Sums over the moves that were wander: of their squares, the same without the trend, and 1.
        self._squares, self._detrended, self._wander_bins = np.zeros((3, *shape))
        self._clear_bins, self._seen_bins = np.zeros((2, *shape))
        self._prior = np.full(shape, math.nan)

    @property
    def dof(self) -> FloatArray:
        """The degrees of freedom of `variance`."""
        return np.asarray(_PRIOR_DOF + _DOF_PER_BIN * self._wander_bins)

    @property
    def prior_share(self) -> FloatArray:
        """How much of `variance` is not learned yet."""
        return np.asarray(_PRIOR_DOF / self.dof)

    @property
    def detrended_variance(self) -> FloatArray:
        """As `variance`, from half the squared changes of the move, which a steady ramp lacks."""
        return np.asarray((_PRIOR_DOF * self._prior + _DOF_PER_BIN * self._detrended) / self.dof)

    @property
    def restlessness(self) -> FloatArray:
        """The share of the time in which each has had a clear move of its own."""
        return np.asarray(np.maximum(self._clear_bins - _ONE_FAULT_BINS, 0) / (self._seen_bins + 1))

    def forget(self, stations: Sequence[int]) -> None:
        """Drop their values, and keep what was learned of their wander."""
        self.bins[:, stations] = self.before[stations] = self.move[stations] = math.nan

    def add(self, means: FloatArray, prior: FloatArray, moves: "Moves", time_ns: int) -> None:
        """Take the next bin. With n moves d that were not clear, each worth w = `_DOF_PER_BIN`,

        variance = (`_PRIOR_DOF` prior + w sum d^2) / (`_PRIOR_DOF` + w n).
        """
        self.bins[:-1] = self.bins[1:]
        self.bins[-1] = means
        self.times_ns = [*self.times_ns[1:], time_ns]
        self.before = mean_of_known(self.bins[:BEFORE], _FEWEST)
        self.move = mean_of_known(self.bins[-AFTER:], _FEWEST) - self.before
        self._prior = prior
        self.variance = (_PRIOR_DOF * prior + _DOF_PER_BIN * self._squares) / self.dof
        square, smallest = self.move**2, (SMALLEST * moves.limits) ** 2
        least_clear = np.maximum(CLEAR**2 * self.variance, smallest)
        self.moving_bins = (self.moving_bins + 1) * (square >= smallest)
        if (clear := square >= least_clear).any():
            ended = self.clear_s < moves.now_s - self.bin_s
            peak = clear & (ended | (square > self.clear_move**2))
            self.clear_move[peak], self.clear_s[clear] = self.move[peak], moves.now_s
        waiting = self._waiting[moves.now_s // self.bin_s % _DELAY_BINS]
        own = moves.shared_s < moves.now_s - (BINS + _DELAY_BINS) * self.bin_s
        self._learn(np.where(own, waiting, math.nan), least_clear)
        waiting[:] = self.move

    def _learn(self, earlier: FloatArray, least_clear: FloatArray) -> None:
        square = earlier**2
        wander, clear = square < least_clear, square >= least_clear
        keep, square = 1 - wander / _WANDER_BINS, np.where(wander, square, 0.0)
        # A change that is unknown, or no wander, is replaced by the move itself.
        change = (self.move - earlier) ** 2 / 2
        change = np.where(wander & (change < least_clear), change, square)
        self._squares = keep * self._squares + square
        self._detrended = keep * self._detrended + change
        self._wander_bins = keep * self._wander_bins + wander
        seen = wander | clear
        keep = 1 - seen / _COUNT_BINS
        self._clear_bins = keep * self._clear_bins + clear
        self._seen_bins = keep * self._seen_bins + seen


class Moves:
    """The moves of the values `keys` on each time scale. Arrays are (stations, keys)."""

    def __init__(self, stations: int, keys: Sequence[str], widest: float = math.inf) -> None:
        """A limit of more than `widest` is taken to be that."""
        shape = stations, len(keys)
        self._keys, self._columns = keys, np.array([KEYS.index(key) for key in keys])
        self.scales = [Scale(_RATIO**power, shape) for power in range(_SCALES)]
        # The number of snapshots so far.
        self.now_s = 0
        # Each as last reported.
        self.centres, self.limits, self.sigmas = np.full((3, *shape), math.nan)
        self._widest = widest
        # The second of each one's last reading, and the last in which it moved with others.
        # Such a move is not learned as its own.
        self.read_s, self.shared_s = np.full((2, *shape), -math.inf)
        # The stations whose zeros the last snapshot changed.
        self.recalibrated: list[int] = []
        self._calibrations: dict[int, Hashable] = {}
        self._last = np.full((3, *shape), math.nan)

    @property
    def latest(self) -> FloatArray:
        """The median of each one's last three readings, however old."""
        a, b, c = self._last
        return np.asarray(np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c)))

    def rearranged(self, stations: int, places: Mapping[int, int]) -> "Moves":
        """For so many stations, with all that it knows of those that have `new_places`."""
        moves = Moves(stations, self._keys, self._widest)
        moves.now_s = self.now_s
        moves._calibrations = {
            places[at]: it for at, it in self._calibrations.items() if at in places
        }
        _copy_stations(self, moves, places)
        for before, after in zip(self.scales, moves.scales, strict=True):
            after.times_ns = before.times_ns
            _copy_stations(before, after, places)
        return moves

    def add(self, snapshot: Snapshot) -> list[Scale]:
        """Take the next second, and return the scales that have a new bin."""
        self.now_s += 1
        values = snapshot.values[:, self._columns]
        self._follow_calibrations(snapshot, values)
        known, limits = values == values, snapshot.limits[:, self._columns]
        np.copyto(self.limits, np.minimum(limits, self._widest), where=known)
        np.copyto(self.centres, snapshot.centres[:, self._columns], where=known)
        np.copyto(self.sigmas, np.fmax(snapshot.sigmas[:, self._columns], 0), where=known)
        np.copyto(self.read_s, self.now_s, where=known)
        np.copyto(self._last[:-1], self._last[1:], where=known)
        np.copyto(self._last[-1], values, where=known)

        wander = (_PRIOR_WANDER * self.limits) ** 2
        prior = wander + self.sigmas**2 * (1 / BEFORE + 1 / AFTER)
        due = [scale for scale in self.scales if self.now_s % scale.bin_s == 0]
        for scale in due:
            scale.add(values, prior, self, snapshot.time_ns)
            if self.now_s % (_RATIO * scale.bin_s) == 0:
                values = mean_of_known(scale.bins[-_RATIO:])
                prior = np.maximum(wander, _PRIOR_GROWTH * scale.detrended_variance)
        return due

    def _follow_calibrations(self, snapshot: Snapshot, values: FloatArray) -> None:
        known, given = self._calibrations, snapshot.calibrations
        self.recalibrated = [at for at, new in given.items() if known.get(at, new) != new]
        known.update(given)
        if self.recalibrated:
            # This second's pulses may be from either side of the change.
            values[self.recalibrated] = self._last[:, self.recalibrated] = math.nan
            for scale in self.scales:
                scale.forget(self.recalibrated)
