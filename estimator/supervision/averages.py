"""Means and extremes over a few pulses. Plain Python beats numpy at these sizes."""

import math
from collections.abc import Sequence

from llrfdiag.estimator.result import SIGMA_OF, VALUES, Diagnosis
from llrfdiag.estimator.supervision.losses import has_onset, with_onset_of

__all__ = ["mean_diagnosis", "statistics"]

_FIRST = Diagnosis._fields.index(VALUES[0])
_VALUES = slice(_FIRST, _FIRST + len(VALUES))
# A phase's sigma is in degrees too, but it is a size and does not wrap.
_IS_PHASE = tuple(name.endswith("_deg") and name not in SIGMA_OF.values() for name in VALUES)


def _wrapped(angle_deg: float) -> float:
    return (angle_deg + 180.0) % 360.0 - 180.0


def _mean(values: Sequence[float], is_phase: bool) -> float:
    total = sum(values)
    if total != total:
        values = [value for value in values if value == value]
        if not values:
            return math.nan
        total = sum(values)
    if is_phase and max(values) - min(values) > 180.0:
        angles = list(map(math.radians, values))
        return math.degrees(math.atan2(sum(map(math.sin, angles)), sum(map(math.cos, angles))))
    return total / len(values)


def _mean_undecided(diagnoses: Sequence[Diagnosis], mean: Diagnosis) -> dict[str, float]:
    """The mean number of each value that was undecided in some pulses, and decided in none."""
    aside = [each.undecided for each in diagnoses if each.undecided]
    return {
        name: _mean([each[name] for each in aside if name in each], _IS_PHASE[VALUES.index(name)])
        for name in set[str]().union(*aside)
        if math.isnan(getattr(mean, name))
    }


def mean_diagnosis(diagnoses: Sequence[Diagnosis]) -> Diagnosis:
    """The last diagnosis, with each value replaced by its mean over the pulses that know it.

    So is each sigma. Most of it is common to the pulses, and averaging does not make that smaller.
    The onset of a loss belongs to one pulse, so it is that of the last pulse with one.
    Undecided numbers are averaged apart, and only stand in for a value that no pulse decided.
    """
    last = diagnoses[-1]
    if len(diagnoses) == 1:
        return last
    means = map(_mean, list(zip(*diagnoses, strict=True))[_VALUES], _IS_PHASE)
    mean = Diagnosis._make((*last[:_FIRST], *means, *last[_VALUES.stop :]))
    mean = mean._replace(undecided=_mean_undecided(diagnoses, mean))
    if has_onset(mean):
        return with_onset_of(next(filter(has_onset, reversed(diagnoses))), mean)
    return mean


def statistics(values: Sequence[float], *, is_phase: bool) -> tuple[float, float, float]:
    """Mean, least and greatest of the known values; phases are ordered around their mean."""
    known = [value for value in values if value == value]
    if not known:
        return math.nan, math.nan, math.nan
    mean, least, greatest = _mean(known, is_phase), min(known), max(known)
    if is_phase and greatest - least > 180.0:
        least, *_, greatest = sorted(known, key=lambda value: _wrapped(value - mean))
    return mean, least, greatest
