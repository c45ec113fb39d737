"""Whether one value follows one context PV, beside the PVs that it is known to follow."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.context_link.modes import Modes
from llrfdiag.estimator.context_link.regression import Fit, fit, low_passed, weigh_evidence
from llrfdiag.estimator.context_link.screening import (
    Indices,
    credible_readings,
    find_steps,
    without_outliers,
)
from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.reasons import NO_REASON, Code, Reason, Refusal

TOO_SHORT = Code("link_too_short", "they have too few readings in common, which takes three days")
STEADY_VALUE = Code("link_steady_value", "the value has not varied")
STEADY_CONTEXT = Code("link_steady_context", "the PV has not varied")
CYCLES = Code(
    "link_cycles", "each has a daily cycle, as unrelated things do, and they share no more"
)
CHANCE = Code("link_chance", "they are no more alike than unrelated wanders")
COINCIDENCE = Code("link_coincidence", "they have moved together too few times")
TOO_SLOW = Code("link_too_slow", "they are alike only over days, as slow wanders are by chance")

# A report tries about a thousand pairs, and should seldom have a link by chance.
_LINK_SIGMAS = 4.2
# The first look is rough, so a pair that reaches this much in it is fitted with care.
_LOOK_SIGMAS = 2.8
# The least `Evidence.repetition`, which takes nine moves together.
_REPETITION = 3.0
# The fewest points, and the fewest degrees of freedom that the cycles and steps must leave.
_FEWEST_POINTS, _LEAST_FREEDOM = 48, 30
# The lags of the first look, from a thin cable's to a concrete wall's, and one that is too long.
_LAGS_S = 3600 * np.array([0.0, 0.25, 0.6, 1.2, 2.2, 4.0, 7.0, 12.0, 22.0, 48.0])
# The careful fit tries so many, within so many sigmas of the first look's.
_FINE_LAGS, _FINE_SIGMAS = 25, 4
# A PV may have done anything in a gap of this length. A point after it is left out while that is
# more than this share of what the value follows.
_UNSEEN_S, _UNSEEN_SHARE = 6 * 3600.0, 0.2
# Of a series' variance: a share that is only rounding, and one that is most of it.
_ROUNDING, _MOSTLY = 1e-12, 0.5


class Link(NamedTuple):
    """How a value follows one PV. With a `reason`, no link is claimed and all else is NaN."""

    reason: Reason
    # In the value's unit for each unit of the PV, once the value has settled.
    coefficient: float = math.nan
    sigma: float = math.nan
    # The time constant with which the value follows.
    lag_s: float = math.nan
    lag_sigma_s: float = math.nan
    # This PV's share of the value's variance, from 0 to 1.
    share: float = math.nan
    # The rms of what all linked PVs leave, ramps and steps included, in the value's unit.
    left_rms: float = math.nan
    # What this PV adds to the value at each point, with a mean of 0. NaN where the PV has a gap.
    explained: FloatArray | None = None
    # Other PVs that would explain the same, so that the data cannot tell which is the cause.
    alike: tuple[str, ...] = ()

    @property
    def linked(self) -> bool:
        return not self.reason


class Trial(NamedTuple):
    """A link, and by how many sigmas it stands out from chance."""

    link: Link
    significance: float = 0.0


class Pairs:
    """Tries values against a station's PVs, and keeps what the values with the same gaps share."""

    def __init__(self, contexts: Mapping[str, FloatArray], step_s: float) -> None:
        self._step_s = step_s
        self._contexts = {name: np.asarray(series, float) for name, series in contexts.items()}
        for name, series in self._contexts.items():
            if np.isfinite(series).sum() >= _FEWEST_POINTS:
                self._contexts[name] = credible_readings(series, step_s)
        self._modes: dict[bytes, Modes] = {}
        self._lagged: dict[tuple[Modes, str], FloatArray] = {}

    def trial(self, value: FloatArray, name: str, beside: Iterable[Link] = ()) -> Trial:
        """What the PV of that name adds to these links."""
        given = [link.explained for link in beside if link.explained is not None]
        try:
            modes, first = self._look(value, name, given)
            return self._measure(value, self._contexts[name], given, modes, first)
        except Refusal as refusal:
            return Trial(Link(refusal.reason))

    def _look(self, value: FloatArray, name: str, given: Sequence[FloatArray]) -> tuple[Modes, Fit]:
        """A quick fit, with which nearly every pair ends."""
        context = self._contexts[name]
        points = _enough(np.flatnonzero(np.isfinite([value, context, *given]).all(axis=0)))
        series = without_outliers(value[points])
        for each, steady in ((series, STEADY_VALUE), (context[points], STEADY_CONTEXT)):
            if not np.ptp(each):
                raise Refusal(steady())
        if (key := points.tobytes()) not in self._modes:
            self._modes[key] = Modes(points, self._step_s)
        modes = self._modes[key]
        if (modes, name) not in self._lagged:
            passed = low_passed(context, _LAGS_S / self._step_s)
            self._lagged[modes, name] = modes.of(passed[:, points])
        own, lagged = modes.of(series), self._lagged[modes, name]
        others = _ageing_and_steps(modes, find_steps(series), [each[points] for each in given])
        shares = _share_left(series, own), _share_left(context[points], lagged[0])
        if min(shares) < _ROUNDING:
            raise Refusal(CYCLES())
        found = fit(modes, own, lagged, others)
        if found.significance() < _LOOK_SIGMAS:
            raise Refusal(CYCLES() if max(shares) < 1 - _MOSTLY else CHANCE())
        if found.best[1] == _LAGS_S.size - 1:
            raise Refusal(TOO_SLOW())
        return modes, found

    def _measure(
        self,
        value: FloatArray,
        context: FloatArray,
        given: Sequence[FloatArray],
        rough: Modes,
        first: Fit,
    ) -> Trial:
        """Fit again with what the first look found: the lag, the spectrum, and what is left."""
        step_s, lags_s, spectrum = self._step_s, _finer_lags(first), rough.spectrum(first.best[0])
        lag = np.array([first.mean(_LAGS_S) / step_s])
        unseen = low_passed(_unseen(context, step_s), lag)[0]
        points = _enough(rough.points[unseen[rough.points] < _UNSEEN_SHARE])
        modes, known = Modes(points, step_s, spectrum), [each[points] for each in given]
        followed = first.mean(first.coefficient) * low_passed(context, lag)[0, points] + sum(known)
        left = without_outliers(value[points] - followed)
        # What the PV did before its first reading is unknown, and wears off with the lag.
        start = np.exp((points[0] - points) / max(lag[0], 1))
        # The value's own steps stay out too: else only those that speak for the link would count.
        steps = np.union1d(find_steps(left), find_steps(left + followed))
        others = _ageing_and_steps(modes, steps, [*known, start, *modes.weekend(left + followed)])
        passed = low_passed(context, lags_s / step_s)
        own, lagged = modes.of(left + followed), modes.of(passed[:, points])
        if _share_left(context[points], modes.of(context[points])) < _ROUNDING:
            raise Refusal(CHANCE())
        found = fit(modes, own, lagged, others)
        evidence = weigh_evidence(modes, found, own, lagged, others)
        if not (significance := found.significance(evidence.inflation)) >= _LINK_SIGMAS:
            raise Refusal(CHANCE())
        if evidence.repetition < _REPETITION:
            raise Refusal(COINCIDENCE())
        coefficient, lag_s = found.mean(found.coefficient), found.mean(lags_s)
        # An error that is anywhere within a bound, or between two lags, counts by its rms.
        low_by = coefficient * evidence.attenuation / math.sqrt(3)
        lag_variance = evidence.inflation * (lags_s - lag_s) ** 2 + np.gradient(lags_s) ** 2 / 12
        explained = coefficient * found.probability.sum(axis=0) @ passed
        link = Link(
            NO_REASON,
            coefficient,
            math.hypot(found.sigma(evidence.inflation), low_by),
            lag_s,
            math.sqrt(found.mean(lag_variance)),
            explained=np.where(np.isfinite(context), explained - explained[points].mean(), np.nan),
        )
        return Trial(link, significance)


def _enough(points: Indices) -> Indices:
    if points.size < _FEWEST_POINTS:
        raise Refusal(TOO_SHORT())
    return points


def _ageing_and_steps(modes: Modes, steps: Indices, more: Sequence[FloatArray]) -> FloatArray:
    """The modes of a ramp that may bend, of a step at each of these points, and of `more`."""
    rows = np.vstack([1.0 * (np.arange(modes.points.size) >= steps[:, None]), *more])
    if modes.freedom.sum() - len(modes.ageing) - len(rows) < _LEAST_FREEDOM:
        raise Refusal(TOO_SHORT())
    return np.vstack([modes.ageing, modes.of(rows)])


def _share_left(series: FloatArray, modes: FloatArray) -> float:
    """The share of its variance that its cycles leave."""
    variance = float(series.var())
    return float(modes @ modes) / series.size / variance if variance else 0.0


def _finer_lags(first: Fit) -> FloatArray:
    """Closer together where they are short. They reach at least to the next that were tried."""
    roots, at = np.sqrt(_LAGS_S), first.best[1]
    middle = first.mean(roots)
    reach = _FINE_SIGMAS * math.sqrt(first.mean((roots - middle) ** 2))
    low, high = min(middle - reach, roots[max(at - 1, 0)]), max(middle + reach, roots[at + 1])
    return np.linspace(max(low, 0), min(high, roots[-1]), _FINE_LAGS) ** 2


def _unseen(context: FloatArray, step_s: float) -> FloatArray:
    """0 at a reading, and within a gap its length as a share of `_UNSEEN_S`, up to 1."""
    missing = ~np.isfinite(context)
    gap = np.cumsum(~missing)
    lengths_s = step_s * np.bincount(gap, missing)[gap]
    return np.asarray(missing * np.minimum(lengths_s / _UNSEEN_S, 1))
