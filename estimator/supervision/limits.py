"""Which part of the station a deviation belongs to, and when it counts as a fault."""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from llrfdiag.estimator import tuning
from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.quantities import ALARMED, NO_LIMIT_DEG, QUANTITIES, Location
from llrfdiag.estimator.reasons import Code
from llrfdiag.estimator.result import COLUMN, Diagnosis

_FORWARD, _REFERENCE = "forward_drift_deg", "reference_drift_deg"
_TOO_UNCERTAIN = functools.lru_cache(Code("too_uncertain", "too uncertain for its limits: {cause}"))
_EITHER_CAUSE = Code(
    "either_cause",
    "the reference has moved too, and it may be the oscillator or its cable that did",
)()

# The part of each value that has limits. Faults are listed in this order, which a new value leaves
# as it is: by release, and within one by part.
LOCATION_OF = {
    quantity.key: part
    for since in sorted({quantity.since for quantity in ALARMED})
    for part in Location
    for quantity in ALARMED
    if quantity.since == since and quantity.part is part
}
_COLUMNS = tuple((key, COLUMN[key]) for key in LOCATION_OF)


class Band(NamedTuple):
    """The alarm limits of one value, named as a record's fields are."""

    lolo: float
    low: float
    high: float
    hihi: float

    def level(self, value: float) -> int:
        """0 inside the limits or for NaN, 1 at or past a minor limit, 2 at or past a major one."""
        if value >= self.high or value <= self.low:
            return 2 if value >= self.hihi or value <= self.lolo else 1
        return 0


Limits = Mapping[str, Band]


def can_alarm(key: str, band: Band) -> bool:
    """False for a phase whose limits it can never reach, as the beam's are until they are set."""
    return QUANTITIES[key].unit != "deg" or min(-band.low, band.high) < NO_LIMIT_DEG


def symmetric_limits(
    half_bandwidth_hz: float, working_point_hz: float = 0.0, **given: tuple[float, float] | None
) -> dict[str, Band]:
    """A band for each value that has limits, from the (minor, major) of each `LimitKey` by name.

    One that is not given has its default. The detuning's band lies around the working point, and
    every other around 0.
    """
    bands = {}
    for key in LOCATION_OF:
        limits = QUANTITIES[key].limits
        assert limits
        scale, centre = (half_bandwidth_hz, working_point_hz) if key == "detuning_hz" else (1, 0)
        minor, major = given.get(limits.name) or (scale * limit for limit in limits.default)
        bands[key] = Band(centre - major, centre - minor, centre + minor, centre + major)
    return bands


def widest_sigma(band: Band) -> float:
    """A value with a sigma up to this is decided, wherever it lies."""
    return (band.high - band.low) / (2 * tuning.COVERAGE)


def _undecided(diagnosis: Diagnosis, limits: Limits) -> dict[str, str]:
    """Each value that has a number and may yet be on either side of its limit, with the cause."""
    values, sigmas, coverage = diagnosis.values, diagnosis.sigmas, tuning.COVERAGE
    causes: dict[str, str] = {}
    for key, column in _COLUMNS:
        band, margin = limits[key], coverage * sigmas[column]
        # A margin that is wide against the band matters, unless the value is outside even so.
        if sigmas[column] > widest_sigma(band) and (
            band.low - margin < values[column] < band.high + margin
        ):
            causes[key] = diagnosis.reasons[column]
    # A reference that is itself undecided cannot make the forward drift so.
    if (other := diagnosis.other_forward_drift_deg) is not None and _REFERENCE not in causes:
        band, forward = limits[_FORWARD], diagnosis.forward_drift_deg
        known = not math.isnan(forward + diagnosis.reference_drift_deg)
        if known and band.level(other) and not band.level(forward):
            causes.setdefault(_FORWARD, _EITHER_CAUSE)
    return causes


def judge(diagnosis: Diagnosis, limits: Limits) -> Diagnosis:
    """The diagnosis as alarms may take it: what is too uncertain for its limits is set aside.

    Such a value is NaN with a reason, and has its number in `undecided`. No number changes.
    """
    if not (causes := _undecided(diagnosis, limits)):
        return diagnosis
    values, reasons = list(diagnosis.values), list(diagnosis.reasons)
    undecided = dict(diagnosis.undecided)
    for column, (key, quantity) in enumerate(QUANTITIES.items()):
        cause = causes.get(quantity.judged_with or key)
        if cause is not None and not math.isnan(values[column]):
            undecided[key] = values[column]
            values[column], reasons[column] = math.nan, _TOO_UNCERTAIN(cause=cause)
    return diagnosis._replace(values=tuple(values), reasons=tuple(reasons), undecided=undecided)


def faults(judged: Diagnosis, limits: Limits) -> list[Location]:
    """The parts that are past a minor limit, in a diagnosis that `judge` gave for these limits."""
    values, found = judged.values, []
    for key, column in _COLUMNS:
        band, value = limits[key], values[column]
        if (value >= band.high or value <= band.low) and LOCATION_OF[key] not in found:
            found.append(LOCATION_OF[key])
    return found


def comparisons(numbers: FloatArray, other_deg: FloatArray, limits: Limits) -> NDArray[np.bool_]:
    """How each comparison of `judge` and `faults` comes out [pulse, comparison], for many pulses.

    Two pulses with the same row, the same reasons and the same unknown values are judged alike.
    `numbers` [pulse, ...] has the values and then their sigmas, and `other_deg` [pulse] is
    `other_forward_drift_deg`, or NaN.
    """
    columns = np.array([column for _, column in _COLUMNS])
    _, low, high, _ = np.array([limits[key] for key in LOCATION_OF]).T
    values, sigmas = numbers[:, columns], numbers[:, len(COLUMN) + columns]
    margins, widest = tuning.COVERAGE * sigmas, [widest_sigma(limits[key]) for key in LOCATION_OF]
    near = (sigmas > widest) & (low - margins < values) & (values < high + margins)
    other = (other_deg >= limits[_FORWARD].high) | (other_deg <= limits[_FORWARD].low)
    return np.column_stack([near, (values >= high) | (values <= low), other])
