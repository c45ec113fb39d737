"""Which context PVs each value follows, by how much, or why no link is claimed."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.context_link.modes import Modes
from llrfdiag.estimator.context_link.regression import fit, low_passed, weigh_evidence
from llrfdiag.estimator.context_link.screening import (
    Indices,
    credible_readings,
    find_steps,
    without_outliers,
)
from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.reasons import NO_REASON, Code, Reason

TOO_SHORT = Code("link_too_short", "the two have too few readings in common")
STEADY_VALUE = Code("link_steady_value", "the value has not varied")
STEADY_CONTEXT = Code("link_steady_context", "the PV has not varied")
CYCLES = Code("link_cycles", "they share only a daily or weekly cycle, as unrelated things do")
CHANCE = Code("link_chance", "they are no more alike than unrelated wanders")
COINCIDENCE = Code("link_coincidence", "they have moved together too few times")
OTHER_CONTEXT = Code("link_other_context", "it adds nothing to {names}")

# A report tries about a thousand pairs, and should seldom have a link by chance.
_LINK_SIGMAS = 4.2
# The least `Evidence.repetition`, which takes nine moves together.
_REPETITION = 3.0
# The fewest points, and the fewest degrees of freedom that the cycles and steps must leave.
_FEWEST_POINTS, _LEAST_FREEDOM = 48, 20
# The lags that are searched, from a thin cable's to a concrete wall's. A link's own lag is then
# sought among so many, within so many sigmas of the first result.
_LAGS_S = 3600 * np.array([0.0, 0.25, 0.6, 1.2, 2.2, 4.0, 7.0, 12.0, 24.0])
_FINE_LAGS, _FINE_SIGMAS = 25, 4
# A series whose cycles and ramp leave less than this share of its size is only rounding.
_ROUNDING = 1e-7
# A series is mostly cycles if they are more than this share of its variance.
_MOSTLY = 0.5


class Link(NamedTuple):
    """How a value follows one PV. If there is a `reason`, no link is claimed and all else is NaN."""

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


def find_links(
    values: Mapping[str, FloatArray], contexts: Mapping[str, FloatArray], step_s: float
) -> dict[str, dict[str, Link]]:
    """For each value of a station, its link to each of the station's context PVs.

    All series are means on one grid of `step_s` seconds, with NaN in their gaps. The model is

        value = sum of coefficient * low-pass(PV, lag) + ramp + steps + cycles + wander.

    The value may have daily and weekly cycles of its own, so only what a PV does besides these
    counts. One call for all of a station's values is much faster than one for each.
    """
    shapes = {np.shape(series) for series in (*values.values(), *contexts.values())}
    if len(shapes) > 1 or any(len(shape) != 1 for shape in shapes):
        raise ValueError(f"the series must be on one grid, but have the shapes {sorted(shapes)}")
    if not step_s > 0:
        raise ValueError(f"the grid's step must be above 0 s, not {step_s}")
    search = _Search(contexts, step_s)
    return {key: search.links(np.asarray(value, float)) for key, value in values.items()}


class _Trial(NamedTuple):
    """One PV's fit, beside some others."""

    link: Link
    significance: float = 0.0


class _Search:
    """It keeps what the values with the same gaps share."""

    def __init__(self, contexts: Mapping[str, FloatArray], step_s: float) -> None:
        self._step_s = step_s
        self._contexts = {name: np.asarray(series, float) for name, series in contexts.items()}
        for name, series in self._contexts.items():
            if np.isfinite(series).sum() >= _FEWEST_POINTS:
                self._contexts[name] = credible_readings(series, step_s)
        self._modes: dict[bytes, Modes] = {}
        self._lagged: dict[tuple[Modes, str], tuple[FloatArray, float]] = {}

    def links(self, value: FloatArray) -> dict[str, Link]:
        """Take the most significant PV, and then each that adds to those taken."""
        alone = {name: self._try(value, name, {}) for name in self._contexts}
        trials, taken = dict(alone), dict[str, Link]()
        while linked := [name for name in trials if trials[name].link.linked]:
            best = max(linked, key=lambda name: trials[name].significance)
            taken[best] = trials.pop(best).link
            trials = {name: self._try(value, name, taken) for name in trials}
        if len(taken) > 1:
            # The first were fitted without the later ones, and so took a part of theirs.
            for name in [*taken, *taken]:
                others = {other: link for other, link in taken.items() if other != name}
                if name in taken and not (link := self._try(value, name, others).link).linked:
                    trials[name] = _Trial(link)
                    del taken[name]
                elif name in taken:
                    taken[name] = link
        links = {name: trial.link for name, trial in trials.items()}
        rivals = {name: alone[name].link for name in trials if alone[name].link.linked}
        links |= dict.fromkeys(rivals, Link(OTHER_CONTEXT(names=" and ".join(taken))))
        for name, link in _with_shares(value, taken).items():
            others = {other: each for other, each in taken.items() if other != name}
            alike = [
                rival
                for rival in rivals
                if not self._try(value, name, others | {rival: rivals[rival]}).link.linked
            ]
            links[name] = link._replace(alike=tuple(alike))
        return {name: links[name] for name in self._contexts}

    def _try(self, value: FloatArray, name: str, beside: Mapping[str, Link]) -> _Trial:
        context = self._contexts[name]
        given = [link.explained for link in beside.values() if link.explained is not None]
        points = np.flatnonzero(np.isfinite([value, context, *given]).all(axis=0))
        if points.size < _FEWEST_POINTS:
            return _Trial(Link(TOO_SHORT()))
        if (key := points.tobytes()) not in self._modes:
            self._modes[key] = Modes(points, self._step_s)
        modes = self._modes[key]
        if (modes, name) not in self._lagged:
            lagged = modes.of(low_passed(context, _LAGS_S / self._step_s)[:, points])
            self._lagged[modes, name] = lagged, _cycles_share(context[points], lagged[0])
        lagged, cycles_share = self._lagged[modes, name]
        known = [each[points] for each in given]
        series = without_outliers(value[points])
        others = modes.of(_ramp_and_steps(points, series, known))
        if modes.freedom.sum() - len(others) < _LEAST_FREEDOM:
            return _Trial(Link(TOO_SHORT()))
        own = modes.of(series)
        if np.linalg.norm(own) <= _ROUNDING * np.linalg.norm(series - series.mean()) or not np.ptp(
            series
        ):
            return _Trial(Link(CYCLES() if np.ptp(series) else STEADY_VALUE()))
        if not np.ptp(context[points]):
            return _Trial(Link(STEADY_CONTEXT()))
        if cycles_share > 1 - _ROUNDING:
            return _Trial(Link(CYCLES()))
        found = fit(modes, own, lagged, others)
        if found.significance() < _LINK_SIGMAS:
            cyclic = min(cycles_share, _cycles_share(series, own)) > _MOSTLY
            return _Trial(Link(CYCLES() if cyclic else CHANCE()))
        evidence = weigh_evidence(modes, found, own, lagged, others)
        significance = found.significance(evidence.inflation)
        if significance < _LINK_SIGMAS:
            return _Trial(Link(CHANCE()))
        if evidence.repetition < _REPETITION:
            return _Trial(Link(COINCIDENCE()))
        lag_s = found.mean(_LAGS_S)
        # The true lag may be anywhere between the two that were tried on either side of it.
        at = found.best[1]
        reach_s = _FINE_SIGMAS * math.sqrt(found.mean((_LAGS_S - lag_s) ** 2))
        lags_s = np.linspace(
            max(0.0, min(lag_s - reach_s, _LAGS_S[max(at - 1, 0)])),
            max(lag_s + reach_s, _LAGS_S[min(at + 1, _LAGS_S.size - 1)]),
            _FINE_LAGS,
        )
        followed = low_passed(context, np.array([lag_s / self._step_s]))[0, points]
        followed *= found.mean(found.coefficient)
        link = self._measure(modes, value[points], context, known, followed, lags_s)
        return _Trial(link, min(significance, _most_sigmas(link)))

    def _measure(
        self,
        modes: Modes,
        series: FloatArray,
        context: FloatArray,
        known: Sequence[FloatArray],
        followed: FloatArray,
        lags_s: FloatArray,
    ) -> Link:
        """Fit again with finer lags. Steps and outliers show better without what is `followed`."""
        points, followed = modes.points, followed + sum(known)
        left = without_outliers(series - followed)
        # What the PV did before its first reading is unknown, and wears off with the lag.
        start = np.exp((points[0] - points) * self._step_s / lags_s.mean())
        others = modes.of(_ramp_and_steps(points, left, [*known, start]))
        passed = low_passed(context, lags_s / self._step_s)
        own, lagged = modes.of(left + followed), modes.of(passed[:, points])
        found = fit(modes, own, lagged, others)
        evidence = weigh_evidence(modes, found, own, lagged, others)
        coefficient, lag_s = found.mean(found.coefficient), found.mean(lags_s)
        # Errors that are anywhere within a bound, or within a step of the lags, count by their rms.
        spacing_s = lags_s[1] - lags_s[0]
        by_lag = found.probability.sum(axis=0)
        explained = coefficient * np.where(np.isfinite(context), by_lag @ passed, np.nan)
        return Link(
            NO_REASON,
            coefficient,
            math.hypot(
                found.sigma(evidence.inflation), coefficient * evidence.attenuation / math.sqrt(3)
            ),
            lag_s,
            math.sqrt(evidence.inflation * found.mean((lags_s - lag_s) ** 2) + spacing_s**2 / 12),
            explained=explained - explained[points].mean(),
        )


def _most_sigmas(link: Link) -> float:
    return abs(link.coefficient) / link.sigma


def _ramp_and_steps(points: Indices, series: FloatArray, more: Sequence[FloatArray]) -> FloatArray:
    steps = np.arange(points.size) >= find_steps(series)[:, None]
    return np.vstack([points, steps, *more]).astype(float)


def _cycles_share(series: FloatArray, modes_left: FloatArray) -> float:
    total = series.size * float(series.var())
    return 1 - float(modes_left @ modes_left) / total if total else 0.0


def _with_shares(value: FloatArray, links: Mapping[str, Link]) -> dict[str, Link]:
    """The parts' variances are the shares of their sum, which holds also if parts cancel."""
    if not links:
        return {}
    parts = np.array([link.explained for link in links.values()])
    left = value - parts.sum(axis=0)
    known = np.isfinite(left)
    left_rms, variances = float(left[known].std()), parts[:, known].var(axis=1)
    shares = variances / variances.sum() / (1 + left_rms**2 / parts[:, known].sum(axis=0).var())
    return {
        name: link._replace(share=float(share), left_rms=left_rms)
        for (name, link), share in zip(links.items(), shares, strict=True)
    }
