"""The sample period and the times of a pulse: given as numbers, or following PVs.

A time that follows a PV is NaN for as long as it is not known. NaN passes every check here.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any

from pydantic import ConfigDict, Field, PlainValidator, TypeAdapter

from llrfdiag.config.names import InputName
from llrfdiag.config.ranges import SAMPLE_PERIOD
from llrfdiag.config.values import KeyMistake, Seconds, Section, check_key, word
from llrfdiag.estimator.model import MAX_SAMPLES, Cavity, Timing

PERIOD = "sample_period_s"
GATE = ("beam_on", "beam_off")
TIMES = ("rf_on", "flattop", "rf_off", *GATE)
_MIN_FLATTOP_SAMPLES = 4


@functools.cache
def _seconds() -> TypeAdapter[float]:
    return TypeAdapter(Seconds, config=ConfigDict(allow_inf_nan=False))


# These two choose by the form, so that a mistake is not reported once for each alternative.
def _time_or_name(value: Any) -> Any:
    return word(value) if word(value) in TIMES else _seconds().validate_python(value)


def _time_or_pv(value: Any) -> Any:
    if isinstance(value, Mapping):
        return Followed.model_validate(value)
    if isinstance(value, str) and ":" in value:
        raise ValueError(f'expected a time; to follow a PV, write {{pv: "{value}", scale: 1 us}}')
    return _seconds().validate_python(value)


class Followed(Section):
    """A time that is `scale` times a PV's value, plus `offset`."""

    pv: InputName
    """A PV that holds one number, and is no enum."""
    scale: Annotated[Seconds, Field(gt=0)] = 1.0
    """The time that one unit of the PV stands for."""
    offset: Annotated[float | str, PlainValidator(_time_or_name)] = 0.0
    """A time, or the name of an earlier entry of `timing_s` if the PV holds a length."""
    default: Seconds | None = None
    """The time itself, for recorded pulses. A capture needs none, and the IOC never uses it."""
    lag_s: Annotated[Seconds, Field(gt=0, le=30)] = 1.2
    """How long before or after the waveforms the PV may change. The default covers a scan of one
    second. Alarms come this much later."""


TimeOrPv = Annotated[float | Followed, PlainValidator(_time_or_pv)]


def full_key(key: str) -> str:
    """`PERIOD` or one of `TIMES`, as it is named within a cavity."""
    return key if key == PERIOD else f"timing_s.{key}"


def offline_time(given: float | Followed) -> float:
    """What is known of a time without reading any PV."""
    if isinstance(given, Followed):
        return math.nan if given.default is None else given.default
    return given


def times_of(cavity: Cavity) -> dict[str, float]:
    """The period, and each of `TIMES` that the cavity has."""
    times = {key: getattr(cavity.timing_s, key) for key in TIMES}
    return {PERIOD: cavity.sample_period_s} | {k: t for k, t in times.items() if t is not None}


def check_order(timing: Timing) -> None:
    """Raise KeyMistake for the entry that is out of place."""
    if timing.rf_on < 0:
        raise KeyMistake("rf_on", "must not be below 0")
    if timing.flattop < timing.rf_on:
        raise KeyMistake("flattop", "must not come before rf_on")
    if timing.rf_off <= timing.flattop:
        raise KeyMistake("rf_off", "must come after flattop")
    if timing.beam_on is None or timing.beam_off is None:
        return
    if timing.beam_on < timing.rf_on or timing.beam_on >= timing.rf_off:
        raise KeyMistake("beam_on", "must lie between rf_on and rf_off")
    if timing.beam_off <= timing.beam_on:
        raise KeyMistake("beam_off", "must come after beam_on")
    if timing.beam_off > timing.rf_off:
        raise KeyMistake("beam_off", "must not come after rf_off: the decay must be free of beam")


def check_samples(bandwidth_hz: float, period_s: float, timing: Timing) -> None:
    """Raise KeyMistake for what a value in the wrong unit looks like."""
    if period_s <= 0:
        raise KeyMistake(PERIOD, f"must be greater than 0, not {period_s:g}")
    check_key(PERIOD, SAMPLE_PERIOD, period_s)
    if bandwidth_hz * period_s <= 1e-12 or bandwidth_hz * period_s >= 0.5:
        raise KeyMistake(
            PERIOD,
            f"{period_s:g} s cannot follow a half-bandwidth of {bandwidth_hz:g} Hz; "
            "without a unit, times are in seconds and frequencies in Hz",
        )
    if timing.rf_off / period_s > MAX_SAMPLES:
        raise KeyMistake(
            "timing_s",
            f"rf_off is at sample {timing.rf_off / period_s:.3g}, past the limit of "
            f"{MAX_SAMPLES} samples; without a unit, times are in seconds",
        )
    if (timing.rf_off - timing.flattop) / period_s < _MIN_FLATTOP_SAMPLES - 0.5:
        raise KeyMistake("timing_s", f"the flattop is under {_MIN_FLATTOP_SAMPLES} samples")


def _gate_within_rf(timing: Timing) -> Timing:
    """Operators set the beam's length to 0, or shorten the pulse under it. Neither is a mistake."""
    if timing.beam_on is None or timing.beam_off is None:
        return timing
    on, off = max(timing.beam_on, timing.rf_on), min(timing.beam_off, timing.rf_off)
    if off <= on:
        return replace(timing, beam_on=None, beam_off=None)
    return replace(timing, beam_on=on, beam_off=off)


def timed(cavity: Cavity, follows: Mapping[str, Followed], values: Mapping[str, float]) -> Cavity:
    """The configured cavity with the times that these values of its PVs give.

    Raises ValueError, with the values, if no pulse can have those times.
    """
    times = times_of(cavity)
    for key in times:
        if rule := follows.get(key):
            offset = times[rule.offset] if isinstance(rule.offset, str) else rule.offset
            # Without the last digits' rounding, 950 us is the same number however it is reached.
            times[key] = float(f"{rule.scale * values[rule.pv] + offset:.12g}")
    try:
        for key, time_s in times.items():
            if not math.isfinite(time_s):
                raise KeyMistake(key, "must be a finite number")
        timing = _gate_within_rf(Timing(**{key: times[key] for key in TIMES if key in times}))
        check_order(timing)
        check_samples(cavity.half_bandwidth_hz, times[PERIOD], timing)
    except KeyMistake as mistake:
        read = ", ".join(
            f"{rule.pv} = {values[rule.pv]:g} makes {key} {times[key]:g} s"
            for key, rule in follows.items()
        )
        raise ValueError(f"impossible timing: {mistake.key}: {mistake} ({read})") from None
    return replace(cavity, sample_period_s=times[PERIOD], timing_s=timing)
