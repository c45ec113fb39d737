"""Which part of the station a deviation belongs to, and when it counts as a fault."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from llrfdiag.estimator import tuning
from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.result import FROM_DECAY, JUDGED, SIGMA_OF, Diagnosis

__all__ = ["LOCATION_OF", "Band", "Limits", "faults", "judge", "symmetric_limits"]

_FORWARD, _REFERENCE = "forward_drift_deg", "reference_drift_deg"
# What is undecided whenever one of these is.
_JUDGED_WITH: dict[str, tuple[str, ...]] = {name: (sigma,) for name, sigma in SIGMA_OF.items()}
_JUDGED_WITH["loaded_q_change_percent"] = FROM_DECAY
_EITHER_WAY = "the reference has moved too, and it may be the oscillator or its cable that did"


# Each value of a Diagnosis that has limits, and the part that it speaks for.
LOCATION_OF = {
    "detuning_hz": Location.DETUNING,
    "forward_drift_deg": Location.FORWARD_CHAIN,
    "forward_gain_db": Location.FORWARD_CHAIN,
    "receiver_drift_deg": Location.RECEIVER_CHAIN,
    "receiver_gain_db": Location.RECEIVER_CHAIN,
    "forward_monitor_drift_deg": Location.FORWARD_MONITOR,
    "forward_monitor_gain_db": Location.FORWARD_MONITOR,
    "reflected_monitor_drift_deg": Location.REFLECTED_MONITOR,
    "reflected_monitor_gain_db": Location.REFLECTED_MONITOR,
    "loaded_q_change_percent": Location.LOADED_Q,
    "forward_distortion_percent": Location.FORWARD_CHAIN,
    "reference_drift_deg": Location.REFERENCE,
}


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

    def resolves(self, value: float, doubt: float) -> bool:
        """Whether a value that may be off by `doubt` is worth judging.

        It is if the doubt is narrow against the band, or if it is outside the band even so.
        """
        narrow = 2 * doubt <= self.high - self.low
        return narrow or value - doubt >= self.high or value + doubt <= self.low


Limits = Mapping[str, Band]


def symmetric_limits(
    half_bandwidth_hz: float,
    detuning_hz: tuple[float, float] | None = None,
    phase_drift_deg: tuple[float, float] | None = None,
    gain_drift_db: tuple[float, float] | None = None,
    loaded_q_percent: tuple[float, float] | None = None,
    distortion_percent: tuple[float, float] | None = None,
    working_point_hz: float = 0.0,
) -> dict[str, Band]:
    """A band for each value of `LOCATION_OF`, from (minor, major) pairs or their defaults.

    The detuning's lies around the working point, and every other around 0.
    """
    by_unit = {
        "hz": detuning_hz or (0.1 * half_bandwidth_hz, 0.2 * half_bandwidth_hz),
        "deg": phase_drift_deg or (1.0, 3.0),
        "db": gain_drift_db or (0.2, 0.5),
        "percent": loaded_q_percent or (10.0, 25.0),
    }
    pairs = {name: by_unit[name.rpartition("_")[2]] for name in LOCATION_OF}
    pairs["forward_distortion_percent"] = distortion_percent or (1.0, 3.0)
    bands = {name: Band(-major, -minor, minor, major) for name, (minor, major) in pairs.items()}
    bands["detuning_hz"] = Band(*(working_point_hz + limit for limit in bands["detuning_hz"]))
    return bands


def _undecided(diagnosis: Diagnosis, limits: Limits) -> dict[str, str]:
    """Each value that has a number and may yet be on either side of its limit, with the cause."""
    causes = {
        name: cause
        for name, sigma, cause in zip(
            JUDGED, diagnosis.sigmas, diagnosis.sigma_causes, strict=False
        )
        if (value := getattr(diagnosis, name)) == value
        and not limits[name].resolves(value, tuning.COVERAGE * sigma)
    }
    # A reference that says too little cannot put the forward drift in doubt.
    if (other := diagnosis.other_forward_drift_deg) is not None and _REFERENCE not in causes:
        band, forward = limits[_FORWARD], diagnosis.forward_drift_deg
        known = not math.isnan(forward + diagnosis.reference_drift_deg)
        if known and band.level(other) and not band.level(forward):
            causes.setdefault(_FORWARD, _EITHER_WAY)
    return causes


def judge(diagnosis: Diagnosis, limits: Limits) -> Diagnosis:
    """The diagnosis as alarms may take it: what is too uncertain for its limits is set aside.

    Such a value is NaN with a reason, and has its number in `undecided`. No number changes.
    """
    if not (causes := _undecided(diagnosis, limits)):
        return diagnosis
    reasons = {
        each: f"too uncertain for its limits: {cause}"
        for name, cause in causes.items()
        for each in (name, *_JUDGED_WITH.get(name, ()))
        if not math.isnan(getattr(diagnosis, each))
    }
    return diagnosis._replace(
        unknown={**diagnosis.unknown, **reasons},
        undecided={**diagnosis.undecided, **{name: getattr(diagnosis, name) for name in reasons}},
        **dict.fromkeys(reasons, math.nan),  # type: ignore[arg-type]
    )


def faults(diagnosis: Diagnosis, limits: Limits) -> list[Location]:
    """The parts that are past a minor limit in this pulse. An undecided value blames none."""
    judged = judge(diagnosis, limits)
    past = (name for name in LOCATION_OF if limits[name].level(getattr(judged, name)))
    return list(dict.fromkeys(LOCATION_OF[name] for name in past))
