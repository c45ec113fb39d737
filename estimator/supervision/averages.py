"""Means and extremes over a few pulses. Plain Python beats numpy at these sizes."""

import math
from collections.abc import Sequence

from llrfdiag.estimator.result import COLUMN, ESTIMATED, Diagnosis

_IS_PHASE = tuple(quantity.unit == "deg" for quantity in ESTIMATED)


def _wrapped(angle_deg: float) -> float:
    return (angle_deg + 180.0) % 360.0 - 180.0


def _mean(values: Sequence[float], is_phase: bool = False) -> float:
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


def mean_diagnosis(diagnoses: Sequence[Diagnosis]) -> Diagnosis:
    """The last diagnosis, with each value replaced by its mean over the pulses that know it.

    So is each sigma. Most of it is common to the pulses, and averaging does not make that smaller.
    The onset of a loss belongs to one pulse, so it is that of the last pulse with one.
    Undecided numbers are averaged apart, and only stand in for a value that no pulse decided.
    """
    last = diagnoses[-1]
    if len(diagnoses) == 1:
        return last
    values = list(map(_mean, zip(*(each.values for each in diagnoses), strict=True), _IS_PHASE))
    sigmas = list(map(_mean, zip(*(each.sigmas for each in diagnoses), strict=True)))
    undecided = {}
    for key in set[str]().union(*(each.undecided for each in diagnoses)):
        column = COLUMN[key]
        if math.isnan(values[column]):
            undecided[key] = _mean([each.number(key) for each in diagnoses], _IS_PHASE[column])
        else:
            sigmas[column] = _mean([it.sigma(key) for it in diagnoses if key not in it.undecided])
    mean = last._replace(values=tuple(values), sigmas=tuple(sigmas), undecided=undecided)
    if math.isnan(mean.loss_onset_s):
        return mean
    lossy = next(each for each in reversed(diagnoses) if not math.isnan(each.loss_onset_s))
    return mean._replace(loss_onset_s=lossy.estimate("loss_onset_s"), loss_kind=lossy.loss_kind)


def statistics(values: Sequence[float], *, is_phase: bool) -> tuple[float, float, float]:
    """Mean, least and greatest of the known values; phases are ordered around their mean."""
    known = [value for value in values if value == value]
    if not known:
        return math.nan, math.nan, math.nan
    mean, least, greatest = _mean(known, is_phase), min(known), max(known)
    if is_phase and greatest - least > 180.0:
        least, *_, greatest = sorted(known, key=lambda value: _wrapped(value - mean))
    return mean, least, greatest
