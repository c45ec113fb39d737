"""Searches the profiles that a loss may have had in one pulse, for the best of each kind."""

import cmath
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from llrfdiag.estimator import tuning
from llrfdiag.estimator.jit import Settings, settings
from llrfdiag.estimator.model import FloatArray, Windows
from llrfdiag.estimator.stages.onset.piecewise import BEAM, EDGE, LOAD, REACH, TIME, WEIGHT, Cuts
from llrfdiag.estimator.stages.onset.profile import (
    EARLY,
    END,
    LATE,
    LINE,
    ONSET,
    SIZE,
    costs_of,
    descend,
    fit_beam,
    loss_at,
    rise_share,
)
from llrfdiag.estimator.stages.onset.series import LoadSeries

# No beam loads a cavity by this many half-bandwidths once its field has gone.
HEAVIEST_BEAM = 2.0
# No loss follows its profile more closely than this share of its size.
_TOLERANCE = 0.01
# The receivers' filters may spread a step over this many samples.
_FILTERED = 4.0
# The first search takes the weights at this share, so that a rough guess is already near.
_ROUGH = 1 / 16
# It starts from a line, a square and a loss that levels off, between pairs of so many times. The
# best few are then followed to the end.
_SQUARE = (0.0, 1 / 3)
_SHAPES = (LINE, _SQUARE, (1.0, 1.0))
_MOST_TIMES, _FOLLOWED = 12, 3


class Hypothesis(NamedTuple):
    """A profile of the loss [entries], its cost, and whether it is one that grows."""

    cost: float
    profile: FloatArray
    grows: bool
    # The loss came at once, but did not then keep to `profile`.
    unsteady: bool = False

    @property
    def onset(self) -> float:
        """In samples."""
        return float(self.profile[ONSET])

    @property
    def length(self) -> float:
        """Of a line whose rise is spread as widely, in samples."""
        return float(self.profile[END] - self.profile[ONSET]) * rise_share(self.profile)


class OnsetSearch:
    """One pulse's load, and the hypotheses that may explain it."""

    def __init__(
        self,
        series: LoadSeries,
        windows: Windows,
        rf_end: int,
        size: float,
        field: complex,
        tan_phase: float,
    ) -> None:
        """Set out the table that every hypothesis is judged by.

        series: the load, less any loss that was there from the start; size: about that of the loss;
        field: its mean on the flattop; tan_phase: 0 if it is not known.
        """
        time, self._rf_end = series.time, rf_end
        # A beam of 1 loads the strongest field by 1, however far an arc has brought that down.
        strongest = cmath.rect(1 / np.abs(series.per_field).min(), cmath.phase(field))
        self._beam = strongest * complex(1, tan_phase) * series.per_field
        weaker = np.abs(strongest * series.per_field)
        self._strong = tuning.WEAK_FIELD * weaker < 1
        self.block, driven = float(series.reach[0]), int(np.searchsorted(time, rf_end))
        # A field that left no decay was emptied by the loss, not by a beam that undid the drive.
        self._heaviest = math.inf if driven < time.size else HEAVIEST_BEAM
        self._beam /= np.maximum(1, weaker / self._heaviest)
        # Even a step rises for this long, and for as long again in the points' weights.
        self.blur = max(self.block, _FILTERED)
        # The decay's errors are not those of the driven cavity, so the two may differ by more.
        tolerance = _TOLERANCE * np.where(time < rf_end, size, 1 + 2 * size)
        weights = 1 / (series.sigma**2 + tolerance**2)
        known = [rf_end, windows.beam_on, windows.beam_off] if windows.gated else [rf_end]
        expected = (np.abs(time[:, None] - known) <= 2 * series.reach[:, None]).any(axis=1)
        edges = tuning.PENALTY * (~expected & (time > time[0]))
        self._table = np.array([*series[:4], self._beam.real, weights, edges])

        # Without a decay, the end of the pulse has to give the loss its size.
        sizing = slice(driven if driven < time.size else -3, None)
        self._size_time, self._size = (
            float(np.average(row[sizing], weights=weights[sizing])) for row in (time, series.load)
        )
        # The preference for a line weighs against noise only, and not against the tolerance.
        self._line_weight = tuning.COVERAGE * float(np.median(series.sigma**2 * weights))
        self._driven, self._slack, self._tan_phase = driven, 10 * _TOLERANCE * size, tan_phase
        self._given = self._settings(time.size)
        self._beside: tuple[Hypothesis, FloatArray, Cuts] | None = None

    def _settings(self, unsteady: int, beam_end: int = 0) -> Settings:
        """Both are points, as `least_cost` takes them. Beam ends with the RF unless it is said."""
        return settings(
            penalty=tuning.PENALTY,
            driven=self._driven,
            beam_end=beam_end or self._driven,
            unsteady=unsteady,
            slack=float(self._slack),
            heaviest=self._heaviest,
            tan_phase=float(self._tan_phase),
            size_time=self._size_time,
            line_weight=self._line_weight,
        )

    @cached_property
    def _changes(self) -> Cuts:
        """The points at which the load itself steps or bends. Only there can the beam have."""
        table = self._table.copy()
        table[BEAM] = 1
        return fit_beam(self._settings(0), table, table[LOAD])[1]

    @cached_property
    def _problem(self) -> tuple[Settings, FloatArray, Cuts]:
        points = self._table.shape[1]
        decay = np.linspace(self._driven, points, _MOST_TIMES).round().astype(np.int64)
        near = np.add.outer(self._changes, [-1, 0, 1]).ravel()
        cuts = np.concatenate([near, np.flatnonzero(self._table[EDGE] == 0), decay])
        return self._given, self._table, np.unique(np.clip(cuts, 0, points))

    def loss(self, it: Hypothesis, time: FloatArray, reach: FloatArray) -> FloatArray:
        """In half-bandwidths, at points like those of a `LoadSeries`."""
        return loss_at(it.profile, self._size_time, time, reach)

    def beam(self, load: FloatArray) -> FloatArray:
        """The part of a load [points] that reads as beam; NaN at its edges and at glitches."""
        return fit_beam(self._given, self._table, load)[0]

    def _beam_beside(self, it: Hypothesis) -> tuple[FloatArray, Cuts]:
        """As `fit_beam`, but with only the cuts at which a piece starts.

        Every check asks it of the best hypothesis, so the last one is kept.
        """
        if self._beside is None or self._beside[0] is not it:
            time, reach, load = self._table[[TIME, REACH, LOAD]]
            beam, cuts = fit_beam(self._given, self._table, load - self.loss(it, time, reach))
            self._beside = (it, beam, cuts[:-1])
        return self._beside[1:]

    def shown_by_decay(self, it: Hypothesis) -> bool:
        """Whether most of the decay shows this loss with no beam beside it."""
        beam = self._beam_beside(it)[0][self._driven :]
        return bool(2 * np.count_nonzero(np.abs(beam) < self._size / 4) > beam.size)

    def precursor(self, it: Hypothesis) -> float:
        """For how long before the onset the load had been creeping up unexpectedly.

        A runaway starts more gently than any of our profiles, which leave its start to the beam.
        """
        time, (beam, cuts) = self._table[TIME], self._beam_beside(it)
        last = max(0, int(np.searchsorted(time, it.onset - self.blur)) - 1)
        first = cuts[cuts <= last][-1]
        earlier, start, now = beam[np.maximum(0, [2 * first - last - 2, first - 1, last])]
        creeping = max(0, start - earlier) < now - start < self._slack
        return float(it.onset - time[first]) if creeping and self._table[EDGE, first] else 0.0

    def discounted(self, best: Hypothesis, hypotheses: list[Hypothesis]) -> list[Hypothesis]:
        """Each with its cost less what `best` may have gained on it by chance.

        A loss that comes while the beam changes unexpectedly can stand in for a piece of that
        beam, and so save its penalty. n such changes gain about penalty sqrt(2 n).
        """
        cuts = self._beam_beside(best)[1]
        changes: FloatArray = self._table[TIME, cuts[self._table[EDGE, cuts] > 0]]

        def during(it: Hypothesis) -> NDArray[np.bool_]:
            end = float(it.profile[END])
            return (changes > it.onset - self.block) & (changes < end)

        counts = (np.count_nonzero(during(best) | during(each)) for each in hypotheses)
        gains = (tuning.PENALTY * math.sqrt(2 * count) for count in counts)
        return [
            each._replace(cost=each.cost - gain)
            for each, gain in zip(hypotheses, gains, strict=True)
        ]

    def visible_rise(self, it: Hypothesis) -> float:
        """For how long its rise stood out of the noise, before it ended or the field had gone."""
        time, reach, weight = self._table[[TIME, REACH, WEIGHT]]
        shown = self.loss(it, time, reach) ** 2 * weight > tuning.COVERAGE**2
        return min(it.length, float(reach[shown & self._strong].sum()))

    def no_loss(self) -> float:
        """The cost of no loss, but a beam that outlasts the RF, which takes one more penalty.

        The field turns in the decay, so a beam that goes on there needs just the right phase.
        """
        _, table, cuts = self._problem
        given = self._settings(cuts[-1].item(), cuts[-1].item())
        table, nothing = table.copy(), np.array([[0, 0, *LINE, 0]])

        def cost(turn: float) -> float:
            table[BEAM] = (self._beam * cmath.exp(1j * turn)).real
            return float(costs_of(given, table, cuts, nothing, 1.0)[0])

        turns, step = np.linspace(-1, 1, 2 * _MOST_TIMES + 1, retstep=True)
        best = min(turns, key=cost)
        return min(map(cost, best + step * np.linspace(-0.5, 0.5, 9))) + tuning.PENALTY

    def jump(self, time: float) -> float:
        """By how much the load steps up at this time."""
        return float(self._jumps(np.array([time]))[0])

    def _jumps(self, times: FloatArray) -> FloatArray:
        time, load, half = self._table[TIME], self._table[LOAD], (self.blur + self.block) / 2
        before, after = (np.interp(times + it, time, load) for it in (-half, half))
        return np.asarray(after - before)

    def unsteady(self, least: float) -> list[Hypothesis]:
        """A loss that comes at once, and then flickers, grows or fades; if any.

        It begins at the first unexpected step, of at least this size, that stays.
        """
        _, table, cuts = self._problem
        time, changes = table[TIME], self._changes[self._changes < self._driven - 2]
        around = self.block * np.linspace(-1, 1, 9)
        for point in changes[table[EDGE, changes] > 0]:
            near = time[point] + around
            onset = near[self._jumps(near).argmax()]
            noise = tuning.SIGNIFICANCE * math.sqrt(2 / table[WEIGHT, point])
            if self.jump(onset) > max(least, noise) and self._stays(onset):
                break
        else:
            return []
        table = table.copy()
        table[EDGE, np.abs(time - onset) < self.blur + self.block] = 0
        # Unlike a beam's load, the loss's own does not grow as the field sags.
        flat = table.copy()
        flat[BEAM, time > onset] = 1
        given = self._settings(int(np.searchsorted(time, onset - self.block)))
        profile = np.array([[onset, onset, *LINE, self._size]])
        cost = min(costs_of(given, each, cuts, profile, 1.0)[0] for each in (table, flat))
        return [Hypothesis(float(cost) + _penalty(False) + tuning.PENALTY, profile[0], False, True)]

    def _stays(self, onset: float) -> bool:
        """Whether the load keeps a step. It may later drop by the beam that was there before."""
        time, load, weight = self._table[[TIME, LOAD, WEIGHT]]
        half, reach = self.jump(onset) / 2, self.blur + self.block
        later = time > onset + reach
        margin = tuning.COVERAGE / np.sqrt(weight[later])
        if not later.any() or (load[later] + margin).min() < half:
            return False
        drops = -self._jumps(time[later])
        steepest = (drops > np.roll(drops, 1)) & (drops >= np.roll(drops, -1))
        dropped = drops[steepest & (drops > np.maximum(half, 2 * margin))].sum()
        return bool(dropped <= np.interp(onset - reach, time, load) + half)

    def step_at(self, onset: float) -> Hypothesis:
        """A loss that comes at once at a given time."""
        profile = np.array([onset, onset, *LINE, self._size])
        bounds, steps = self._bounds(0.0, 0.0), self._steps(profile, False) * [0, 0, 0, 0, 1]
        bounds[:, ONSET] = onset
        cost = descend(*self._problem, profile, bounds, steps, 1.0, 2)
        return Hypothesis(cost + tuning.PENALTY, profile, False)

    def best(self, shortest: float, longest: float) -> list[Hypothesis]:
        """The best hypotheses of a loss that takes so long to come, each with its own onset."""
        grows, bounds = shortest > 0, self._bounds(shortest, longest)
        profiles = self._starts(shortest)
        followed: list[tuple[float, FloatArray]] = []
        tried: list[float] = []
        for profile in profiles[np.argsort(costs_of(*self._problem, profiles, _ROUGH))]:
            if all(abs(profile[ONSET] - onset) > 2 * self.block for onset in tried):
                tried.append(profile[ONSET])
                steps = self._steps(profile, grows)
                cost = descend(*self._problem, profile, bounds, steps, _ROUGH, 1)
                followed.append((cost, profile))
                if len(followed) == _FOLLOWED:
                    break
        cutoff = min(cost for cost, _ in followed) + 3 * tuning.PENALTY
        found = [
            self._refined(profile, grows, bounds, self._steps(profile, grows) / 2, 2)
            for cost, profile in followed
            if cost <= cutoff
        ]
        if grows:
            found.append(self._with_slow_start(min(found, key=lambda each: each.cost), bounds))
        return found

    def _refined(
        self, profile: FloatArray, grows: bool, bounds: FloatArray, steps: FloatArray, halvings: int
    ) -> Hypothesis:
        cost = descend(*self._problem, profile, bounds, steps, 1.0, halvings)
        return Hypothesis(cost + _penalty(grows), profile, grows)

    def slowed(self, it: Hypothesis, shortest: float, longest: float) -> Hypothesis:
        """The nearest hypothesis of a loss that takes at least so long to come."""
        missing, profile = shortest - it.length, it.profile.copy()
        if missing <= 0:
            return it
        profile[ONSET] -= missing / 2
        bounds, steps = self._bounds(shortest, longest), self._steps(profile, True)
        return self._refined(profile, True, bounds, steps, 3)

    def _with_slow_start(self, it: Hypothesis, bounds: FloatArray) -> Hypothesis:
        """As a square of the time. The search may have stopped at a later, brisker start."""
        profile = it.profile.copy()
        profile[[EARLY, LATE]] = _SQUARE
        steps = self._steps(profile, True) * [1, 1, 0, 0, 1]
        profile[ONSET] -= 2 * steps[ONSET]
        return self._refined(profile, True, bounds, steps, 4)

    def interval(self, it: Hypothesis, shortest: float, longest: float) -> float:
        """How far the onset can move before the cost rises by 3^2, with all else left free."""
        bounds, steps = self._bounds(shortest, longest), self._steps(it.profile, it.grows) / 2
        first, last = bounds[:, ONSET]
        ceiling = it.cost - _penalty(it.grows) + tuning.COVERAGE**2
        moves = []
        for sign in (1, -1):
            profile, move = it.profile.copy(), steps[ONSET]
            while first <= (onset := it.onset + sign * move) <= last:
                profile[ONSET] = bounds[:, ONSET] = onset
                if descend(*self._problem, profile, bounds, steps, 1.0, 1) > ceiling:
                    break
                move *= 1.5
            moves.append(float(move))
        return max(moves)

    def _starts(self, shortest: float) -> FloatArray:
        """First guesses [profiles, entries], with an onset wherever the load changes."""
        time = self._table[TIME]
        onsets = time[self._changes[self._changes < self._driven]] - self.block / 2
        if not shortest:
            onsets = np.unique(np.add.outer(onsets, [-self.block, 0, self.block]))
            return np.array([(onset, onset, *LINE, self._size) for onset in onsets])
        onsets = onsets[:: -(-onsets.size // _MOST_TIMES)]
        # It may stop growing at any of those, or in the decay, which may be the longer part.
        ends = np.append(onsets, self._rf_end + (time[-1] - self._rf_end) * np.array([0, 1 / 6, 1]))
        starts = np.full((onsets.size, ends.size, len(_SHAPES), SIZE + 1), self._size)
        starts[..., ONSET] = onsets[:, None, None]
        starts[..., END] = np.maximum(ends, onsets[:, None] + shortest)[..., None]
        starts[..., EARLY : LATE + 1] = _SHAPES
        return np.reshape(starts[ends > onsets[:, None]], (-1, SIZE + 1))

    def _bounds(self, shortest: float, longest: float) -> FloatArray:
        small, large = sorted((self._size / 2, 2 * self._size))
        return np.array(
            [[self._table[TIME, 0], shortest, 0, 0, small], [self._rf_end, longest, 1, 1, large]]
        )

    def _steps(self, profile: FloatArray, grows: bool) -> FloatArray:
        time = max(self.block / 2, (profile[END] - profile[ONSET]) / 16)
        return np.array([time, time, grows / 6, grows / 6, 2 * _TOLERANCE * self._size])


def _penalty(grows: bool) -> float:
    """For a profile's parameters: its onset and size, and a little for its length and shape."""
    return tuning.PENALTY * (2.4 if grows else 2.0)
