"""Every key of the configuration, with its type, default and range."""

import contextlib
import math
import re
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    ValidationError,
    create_model,
    field_validator,
    model_validator,
)

from llrfdiag.config import ranges
from llrfdiag.config.access import AllowWrites, read_allow_writes
from llrfdiag.config.inputs import Inputs
from llrfdiag.config.linac import LinacKeys
from llrfdiag.config.names import InputName, Protocol
from llrfdiag.config.timing import (
    PERIOD,
    TIMES,
    Followed,
    TimeOrPv,
    check_order,
    check_samples,
    offline_time,
)
from llrfdiag.config.units import ANGLE, DISK, FREQUENCY, GAIN, SHARE, TIME, split
from llrfdiag.config.values import (
    Hertz,
    Integer,
    KeyMistake,
    Positive,
    Seconds,
    Section,
    Text,
    check_key,
    pair_of,
    quantity,
    word,
)
from llrfdiag.estimator.model import Timing
from llrfdiag.estimator.quantities import ALARMED

CONFIRM_PULSES = 6


class _Timing(Section):
    rf_on: TimeOrPv
    flattop: TimeOrPv
    rf_off: TimeOrPv
    beam_on: TimeOrPv | None = None
    beam_off: TimeOrPv | None = None

    @property
    def offline(self) -> Timing:
        """What is known of the times without reading any PV."""
        return Timing(**{key: offline_time(it) for key, it in self if it is not None})

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.beam_on is None) != (self.beam_off is None):
            raise ValueError("needs both beam_on and beam_off, or neither")
        for index, key in enumerate(TIMES):
            _check_offset(key, getattr(self, key), TIMES[:index])
        check_order(self.offline)
        return self


def _check_offset(key: str, given: object, earlier: tuple[str, ...]) -> None:
    named = isinstance(given, Followed) and isinstance(given.offset, str) and given.offset
    if named and named not in earlier:
        choices = f" or one of {', '.join(earlier)}" if earlier else ""
        raise KeyMistake(key, f"its offset must be a time{choices}, not {named}")


class _Match(Section):
    by: Annotated[Literal["timestamp", "pulse_id"], BeforeValidator(word)] = "timestamp"
    tolerance_s: Annotated[Seconds, Field(ge=0)] | None = None
    mask: Integer | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.mask is not None and self.by != "pulse_id":
            raise KeyMistake("mask", "goes with by: pulse_id")
        if self.tolerance_s is not None and self.by != "timestamp":
            raise KeyMistake("tolerance_s", "goes with by: timestamp")
        if self.mask is not None and (not 2 < self.mask < 2**30 or self.mask & (self.mask + 1)):
            raise KeyMistake("mask", "must be the lowest 2 to 30 bits, such as 0x1FFFF")
        return self


def _minor_major(pair: tuple[float, float]) -> tuple[float, float]:
    if not 0 < pair[0] <= pair[1]:
        raise ValueError("must be [minor, major], both above 0 and the minor one not the larger")
    return ranges.LIMIT.check(pair[0]), ranges.LIMIT.check(pair[1])


_Rate = Annotated[Hertz, AfterValidator(ranges.RATE.check)]
_Detuning = Annotated[float, quantity(FREQUENCY), AfterValidator(ranges.DETUNING.check)]
_Levels = Annotated[tuple[float, float], AfterValidator(_minor_major)]


def _limit_keys() -> Iterator[tuple[str, Any]]:
    """Each key under `limits`, with its type and default."""
    kinds = {"Hz": FREQUENCY, "deg": ANGLE, "dB": GAIN, "%": SHARE, "s": TIME}
    pairs = {unit: Annotated[_Levels, pair_of(kind)] for unit, kind in kinds.items()}
    for alarmed in ALARMED:
        assert alarmed.limits, f"{alarmed.key} has a part, and so needs limits"
        yield alarmed.limits.name, (pairs.get(alarmed.unit, _Levels) | None, None)
        if alarmed.key == "detuning_hz":
            yield "working_point_hz", (_Detuning, 0.0)


_Limits: Any = create_model("_Limits", __base__=Section, **dict(_limit_keys()))


class CavityKeys(Section):
    """One cavity, after `defaults` has been merged in."""

    frequency_hz: Annotated[Hertz, AfterValidator(ranges.RF_FREQUENCY.check)] | None = None
    loaded_q: Annotated[Positive, AfterValidator(ranges.LOADED_Q.check)] | None = None
    half_bandwidth_hz: Annotated[Hertz, AfterValidator(ranges.HALF_BANDWIDTH.check)] | None = None
    coupling_beta: Annotated[Positive, AfterValidator(ranges.COUPLING.check)] | None = None
    circulator: bool | None = None
    sample_period_s: TimeOrPv
    repetition_hz: _Rate | None = None
    timing_s: _Timing
    calibration: Text = "auto"
    renamed_from: Text | None = None
    inputs: Inputs = Field(default_factory=Inputs)
    open_loop_s: Annotated[tuple[Seconds, Seconds], pair_of(TIME)] | None = None
    match: _Match = Field(default_factory=_Match)
    limits: _Limits = Field(default_factory=_Limits)
    confirm_pulses: Annotated[Integer, Field(ge=1, le=100_000)] = CONFIRM_PULSES
    # A cavity drops one of the defaults with None.
    context: dict[Text, InputName | None] = Field(default_factory=dict)

    @property
    def followed(self) -> dict[str, Followed]:
        """The period and the entries of timing_s that follow a PV."""
        times = {PERIOD: self.sample_period_s, **dict(self.timing_s)}
        return {key: given for key, given in times.items() if isinstance(given, Followed)}

    @property
    def bandwidth_hz(self) -> float:
        """The half-bandwidth, however it was given."""
        if self.half_bandwidth_hz and self.loaded_q:
            raise KeyMistake("half_bandwidth_hz", "and loaded_q say the same thing; give one")
        origin = "does not suit frequency_hz: "
        if hz := self.half_bandwidth_hz:
            loaded_q = (self.frequency_hz or math.nan) / (2 * hz)
            check_key("half_bandwidth_hz", ranges.LOADED_Q, loaded_q, origin)
            return hz
        if self.loaded_q and self.frequency_hz:
            hz = self.frequency_hz / (2 * self.loaded_q)
            return check_key("loaded_q", ranges.HALF_BANDWIDTH, hz, origin)
        raise ValueError("needs half_bandwidth_hz, or both loaded_q and frequency_hz")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.coupling_beta is None and self.calibration.lower() == "identity":
            raise KeyMistake(
                "calibration", "identity needs coupling_beta; give it, or use calibration: auto"
            )
        timing = self.timing_s.offline
        _check_offset(PERIOD, self.sample_period_s, ())
        period_s = offline_time(self.sample_period_s)
        check_samples(self.bandwidth_hz, period_s, timing)
        centre_hz, limits_hz = abs(self.limits.working_point_hz), self.limits.detuning_hz
        if centre_hz * period_s >= 0.5:
            raise KeyMistake("limits", "working_point_hz must be under half the sample rate")
        if limits_hz and centre_hz + limits_hz[0] == centre_hz:
            raise KeyMistake("limits", "detuning_hz is too narrow to tell from working_point_hz")
        if self.open_loop_s:
            start, end = self.open_loop_s
            if start < timing.rf_on or end <= start or end > timing.rf_off:
                raise KeyMistake("open_loop_s", "must be [start, end] between rf_on and rf_off")
            if end - start < period_s and not math.isclose(end - start, period_s):
                raise KeyMistake("open_loop_s", "must be one sample long at least")
        if self.repetition_hz and (timing.rf_off - timing.rf_on) * self.repetition_hz > 1:
            raise KeyMistake("repetition_hz", "its period is shorter than the pulse in timing_s")
        if self.repetition_hz and (self.match.tolerance_s or 0) * self.repetition_hz >= 1:
            raise KeyMistake("match", "tolerance_s must be shorter than the time between pulses")
        return self


class Captures(Section):
    """Post-mortem files. `max_disk_mb` is for all the cavities of one IOC process."""

    enabled: bool = True
    pulses_before: Annotated[Integer, Field(ge=1, le=10_000)] = 32
    pulses_after: Annotated[Integer, Field(ge=0, le=10_000)] = 8
    max_disk_mb: Annotated[float, Field(gt=0, le=10**12), quantity(DISK)] = 500.0


class TopKeys(Section):
    """The whole file, with `defaults` already merged into the cavities."""

    prefix: str = "LLRF:"
    protocols: tuple[Protocol, ...] = ("ca",)
    state_dir: Text = "state"
    publish_hz: _Rate | None = 10.0
    allow_writes: Annotated[AllowWrites, PlainValidator(read_allow_writes)] = True
    captures: Captures = Field(default_factory=Captures)
    linac: LinacKeys | None = None
    defaults: Any = None
    cavities: dict[str, CavityKeys]

    @field_validator("prefix")
    @classmethod
    def _check_prefix(cls, prefix: str) -> str:
        if bad := re.search(r"[^A-Za-z0-9_:;+\-\[\]<>{}]", prefix):
            raise ValueError(f"{bad.group()!r} cannot be part of a PV name")
        return prefix

    @field_validator("protocols", mode="wrap")
    @classmethod
    def _check_protocols(cls, value: Any, check: Any) -> Any:
        listed = value if isinstance(value, list | tuple) else [value]
        with contextlib.suppress(ValueError):
            if protocols := check([word(each) for each in listed]):
                return tuple(dict.fromkeys(protocols))
        raise ValueError(f"expected [ca], [pva] or [ca, pva], not {value!r}")

    @field_validator("publish_hz", mode="wrap")
    @classmethod
    def _check_rate(cls, value: Any, check: Any) -> Any:
        try:
            return None if word(value) == "every_pulse" else check(value)
        except ValidationError as failure:
            if failure.errors()[0]["type"] == "value_error" or split(str(value))[1]:
                raise
            raise ValueError(f"expected a number above 0 or every_pulse, not {value!r}") from None
