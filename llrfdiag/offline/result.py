"""One pulse's result in its public form."""

import dataclasses
import math
from collections.abc import Mapping
from itertools import compress
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from llrfdiag.config import CavityConfig
from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.reasons import Code
from llrfdiag.estimator.result import COLUMN, PLACE, VALUES, Diagnosis, Status
from llrfdiag.estimator.supervision.limits import faults
from llrfdiag.offline.times import dated, iso

TRACES = ("detuning_hz", "forward_drift_deg", "receiver_drift_deg", "half_bandwidth_hz")
# `loaded_q` and `half_bandwidth_hz` stand for it.
_LEFT_OUT = "loaded_q_change_percent"
_NO_CAUSE = Code(
    "no_reference_cause",
    "the reference has moved too little, or the data does not show what moved it",
)()
_NO_KIND = Code("no_loss_kind", "the data does not show whether the loss came at once or grew")()
_Class = TypeVar("_Class", bound=type)


def known(value: float) -> float | None:
    """A number as results give it: None if it is unknown."""
    return float(value) if math.isfinite(value) else None


def by_reason(reasons: Mapping[str, str]) -> dict[str, list[str]]:
    """The keys that have each reason."""
    keys: dict[str, list[str]] = {}
    for key, reason in reasons.items():
        keys.setdefault(reason, []).append(key)
    return keys


def traces_of(diagnosis: Diagnosis, samples: int) -> dict[str, FloatArray]:
    """The observer's traces by name; all NaN for a pulse that was not diagnosed."""
    if diagnosis.traces is None:
        return {name: np.full(samples, np.nan) for name in TRACES}
    return {name: getattr(diagnosis.traces, name) for name in TRACES}


def label_of(key: str, unit: str) -> str:
    """A key in words, such as "forward drift (deg)" for "forward_drift_deg"."""
    words = (key.rpartition("_")[0] if unit else key).replace("_", " ")
    return words.replace("loaded q", "loaded Q") + (unit and f" ({unit})")


def _with_every_value(cls: _Class) -> _Class:
    """Append a field for each value that the class does not declare, so that none is left out."""
    newer = (key for key in VALUES if key not in cls.__annotations__ and key != _LEFT_OUT)
    cls.__annotations__ |= dict.fromkeys(newer, float | None)
    return cls


@dataclasses.dataclass(frozen=True)
@_with_every_value
class Result:
    """The diagnosis of one pulse, with the keys of `analyze --json`.

    What cannot be known is None, and `unknown` says why. The keys in `undecided` have their number,
    but a sigma too wide for their limit.
    """

    pulse: int
    time: str | None
    valid: bool
    reason: str
    detuning_hz: float | None
    forward_drift_deg: float | None
    receiver_drift_deg: float | None
    forward_monitor_drift_deg: float | None
    reflected_monitor_drift_deg: float | None
    forward_gain_db: float | None
    receiver_gain_db: float | None
    half_bandwidth_hz: float | None
    loaded_q: float | None
    decay_detuning_hz: float | None
    beam_loading: float | None
    beam_phase_deg: float | None
    faults: list[str]
    forward_monitor_gain_db: float | None
    reflected_monitor_gain_db: float | None
    detuning_sigma_hz: float | None
    forward_drift_sigma_deg: float | None
    receiver_drift_sigma_deg: float | None
    misfit: float | None
    forward_distortion_percent: float | None
    reference_drift_deg: float | None
    reference_drift_sigma_deg: float | None
    reference_cause: str | None
    loss_onset_s: float | None
    loss_onset_sigma_s: float | None
    loss_kind: str | None
    detuning_swing_hz: float | None
    detuning_swing_sigma_hz: float | None
    undecided: list[str]
    unknown: dict[str, str]
    traces: dict[str, FloatArray] | None = dataclasses.field(repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """The object that `analyze --json` prints."""
        return {key: value for key, value in vars(self).items() if key != "traces"}


NUMBERS = [field.name for field in dataclasses.fields(Result) if field.name in VALUES]


def undecided_keys(diagnosis: Diagnosis) -> list[str]:
    """Those of a result whose sigma is too wide for their limit."""
    return [key for key in NUMBERS if key in diagnosis.undecided] if diagnosis.undecided else []


def _why_none(key: str, diagnosis: Diagnosis) -> str:
    if key == "reference_cause":
        return diagnosis.why_unknown("reference_drift_deg") or _NO_CAUSE
    if key == "loss_kind":
        return diagnosis.why_unknown("loss_onset_s") or _NO_KIND
    return diagnosis.why_unknown(key)


class _Kind(NamedTuple):
    """What the results of diagnoses have in common that differ only in their numbers."""

    fields: dict[str, Any]
    # The keys of the numbers that are known, and for each of `NUMBERS` whether it is.
    keys: list[str]
    present: list[bool]


def _kind_of(diagnosis: Diagnosis) -> _Kind:
    measured: dict[str, Any] = {
        **{name: known(diagnosis.number(name)) for name in NUMBERS},
        "reference_cause": diagnosis.reference_cause or None,
        "loss_kind": diagnosis.loss_kind or None,
    }
    fields = dict.fromkeys(Result.__annotations__) | measured
    fields |= {
        "valid": diagnosis.status is Status.OK,
        "reason": diagnosis.reason,
        "undecided": undecided_keys(diagnosis),
        "unknown": {key: _why_none(key, diagnosis) for key in measured if measured[key] is None},
    }
    present = [measured[name] is not None for name in NUMBERS]
    return _Kind(fields, list(compress(NUMBERS, present)), present)


_kinds: dict[object, _Kind] = {}
MOST_KINDS = 256
_numbers_in = itemgetter(*map(PLACE.get, NUMBERS))


def numbers_of(diagnosis: Diagnosis) -> tuple[float, ...]:
    """`Diagnosis.number` of each of `NUMBERS`. An unknown value has no sigma either."""
    values = diagnosis.values
    if diagnosis.undecided:
        values = tuple(map(diagnosis.undecided.get, COLUMN, values))
    return cast("tuple[float, ...]", _numbers_in(values + diagnosis.sigmas))


def result_of(
    index: int, time_ns: int | None, diagnosis: Diagnosis, config: CavityConfig
) -> Result:
    """The public form of a judged diagnosis."""
    numbers, undecided = numbers_of(diagnosis), diagnosis.undecided
    causes = diagnosis.reason, diagnosis.reasons, diagnosis.reference_cause, diagnosis.loss_kind
    key = (diagnosis.status is Status.OK, causes, *undecided, bytes(map(math.isfinite, numbers)))
    if (kind := _kinds.get(key)) is None:
        if len(_kinds) >= MOST_KINDS:
            _kinds.clear()
        kind = _kinds[key] = _kind_of(diagnosis)
    fields = kind.fields.copy()
    fields.update(zip(kind.keys, compress(numbers, kind.present), strict=False))
    fields["faults"] = [location.value for location in faults(diagnosis, config.limits)]
    if diagnosis.traces:
        samples = len(diagnosis.traces.detuning_hz)
        time_s = np.arange(samples, dtype=np.float64) * config.cavity.sample_period_s
        fields["traces"] = {"time_s": time_s, **traces_of(diagnosis, samples)}
    return completed(fields, index, time_ns)


def completed(fields: dict[str, Any], index: int, time_ns: int | None) -> Result:
    """The result that takes over these fields. It gets lists and a dict that no other shares."""
    time_ns = dated(time_ns)
    fields["pulse"], fields["time"] = index, iso(time_ns, "microseconds") if time_ns else None
    fields["faults"], fields["undecided"] = [*fields["faults"]], [*fields["undecided"]]
    fields["unknown"] = fields["unknown"].copy()
    # A frozen dataclass would set its fields one by one.
    result = object.__new__(Result)
    object.__setattr__(result, "__dict__", fields)
    return result
