"""Whether a part can be accepted: it must be measured, steady, and told from the other parts."""

import math
from collections.abc import Sequence

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibration.selection import CalibrationError
from llrfdiag.estimator.quantities import ALARMED, QUANTITIES, Location, Quantity
from llrfdiag.estimator.reasons import NO_REASON, Code, Reason
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.stages.attribution import Shares, explanations
from llrfdiag.estimator.supervision.averages import mean_diagnosis
from llrfdiag.estimator.supervision.limits import Limits, can_alarm

# A part must have been steady for so many seconds before its pulses are taken.
STEADY_S = 5
# A change by this share of a value's minor limit is too small to matter to its alarm.
_NEGLIGIBLE = 0.2
# What stands in for the limit of a phase that has none, in degrees.
_UNLIMITED_DEG = 3.0
# The fewest pulses that show both a value's scatter and its course.
_FEWEST = 4

_UNMEASURED = Code("part_unmeasured", "it is not measured now: {why}")
_TOO_FEW = Code("too_few_measured", "only {count} of the pulses measured it")
_MOVING = Code(
    "still_moving",
    "it is still moving: {value} changed by {change:.2g} {unit} in the last seconds",
    f"Try again once it has been steady for {STEADY_S} s",
    inline=True,
)
NOT_TOLD_APART = Code("not_told_apart", "it cannot be told from another part: {how}")
_SAME_DATA = Code("same_data", "the same data would come from {other}")
_UNCHECKED = Code("unchecked_part", "{part} would look the same, and is not measured: {why}")

# The parts of `Shares` that the coupler tells apart, in that order.
_SHARED = (
    Location.FORWARD_CHAIN,
    Location.RECEIVER_CHAIN,
    Location.FORWARD_MONITOR,
    Location.REFLECTED_MONITOR,
)


def values_of(part: Location) -> list[Quantity]:
    """A part's values. The first is the one without which it is not measured."""
    return [it for it in ALARMED if it.part is part]


def negligible(key: str, limits: Limits) -> float:
    """A change of this value that does not matter, in its unit."""
    band = limits[key]
    return _NEGLIGIBLE * ((band.high - band.low) / 2 if can_alarm(key, band) else _UNLIMITED_DEG)


def departures(key: str, values: Sequence[float], origin: float) -> list[float]:
    """Each known value less `origin`, the shorter way round if it is a phase."""
    period = 360.0 if QUANTITIES[key].unit == "deg" else math.inf
    return [math.remainder(it - origin, period) for it in values if math.isfinite(it)]


def _either_cause(part: Location, mean: Diagnosis, limits: Limits) -> Reason:
    """Whether the oscillator and the reference's cable would leave different forward drifts."""
    other, key = mean.other_forward_drift_deg, "forward_drift_deg"
    if part not in (Location.FORWARD_CHAIN, Location.REFERENCE) or other is None:
        return NO_REASON
    if not any(map(limits[key].level, departures(key, [other], mean.number(key)))):
        return NO_REASON
    cause = "the reference's cable" if mean.oscillator_taken_out else "the local oscillator"
    return _SAME_DATA(other=f"{cause} with a forward chain drift of {other:+.2f} deg")


def _faults(shares: Shares, quantities: Sequence[Quantity], limits: Limits) -> list[str]:
    each = zip(quantities, shares, strict=False)
    return [it.in_words(value) for it, value in each if limits[it.key].level(value)]


def _other_faults(part: Location, mean: Diagnosis, limits: Limits) -> Reason:
    """Whether no more faults would explain the phases or the gains, with this part elsewhere."""
    own = _SHARED.index(part)
    for column, period in enumerate((360.0, math.inf)):
        quantities = [values_of(it)[column] for it in _SHARED]
        chosen = Shares(*(mean.number(it.key) for it in quantities))
        for other in explanations(chosen, period):
            moved = math.remainder(other[own] - chosen[own], period)
            words = _faults(other, quantities, limits)
            as_few = len(words) <= len(_faults(chosen, quantities, limits))
            if as_few and limits[quantities[own].key].level(moved):
                return _SAME_DATA(other=" with ".join(words))
    return NO_REASON


def why_unmeasured(part: Location, mean: Diagnosis) -> Reason:
    """It is empty if the part has a number, even an undecided one."""
    lead = values_of(part)[0].key
    return _UNMEASURED(why=mean.why_unknown(lead)) if math.isnan(mean.number(lead)) else NO_REASON


def why_confusable(
    part: Location, mean: Diagnosis, limits: Limits, *, has_reference: bool
) -> Reason:
    """Why what a judged diagnosis lays to this part may be another's, if it may."""
    alike = {"forward_monitor_drift_deg": "a monitor's drift"} if part in _SHARED else {}
    if part is Location.FORWARD_CHAIN and has_reference:
        alike["reference_drift_deg"] = "the local oscillator"
    for key, words in alike.items():
        if math.isnan(mean.number(key)):
            return NOT_TOLD_APART(how=_UNCHECKED(part=words, why=mean.why_unknown(key)))
    how = _either_cause(part, mean, limits)
    how = how or (_other_faults(part, mean, limits) if part in _SHARED else NO_REASON)
    return how and NOT_TOLD_APART(how=how)


def steady_error(
    key: str,
    pulses: Sequence[Diagnosis],
    seconds: Sequence[Diagnosis],
    period_s: float,
    limits: Limits,
) -> float:
    """The sigma of a value's mean over these pulses, in its unit. Raises CalibrationError.

    `seconds` are the means of the last seconds, and `period_s` the time from pulse to pulse. The
    value is moving if those means and the means of the pulses' two halves spread by more than

        max(negligible, SIGNIFICANCE noise sqrt(2 / n))

    where n is the fewest pulses in any mean, and noise comes from the change from pulse to pulse.
    """
    origin = mean_diagnosis(pulses).number(key)
    each = np.array(departures(key, [it.number(key) for it in pulses], origin))
    if each.size < _FEWEST:
        raise CalibrationError(_UNMEASURED(why=_TOO_FEW(count=each.size)))
    # By the median, so that a step is no noise. For Gaussian noise that is 0.95 sigmas.
    noise = float(np.median(np.abs(np.diff(each))))
    means = [half.mean() for half in np.array_split(each, 2)]
    means += departures(key, [it.number(key) for it in seconds], origin)
    fewest = max(1.0, min(each.size / 2, each.size / len(pulses) / period_s))
    change = float(np.ptp(means))
    if change > max(negligible(key, limits), tuning.SIGNIFICANCE * noise * math.sqrt(2 / fewest)):
        it = QUANTITIES[key]
        raise CalibrationError(_MOVING(value=it.pv, change=change, unit=it.unit))
    return float(each.std(ddof=1)) / math.sqrt(each.size)
