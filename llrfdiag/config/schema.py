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
    described,
    pair_of,
    quantity,
    word,
)
from llrfdiag.estimator.model import Timing
from llrfdiag.estimator.quantities import ALARMED, NO_LIMIT_DEG, LimitKey

CONFIRM_PULSES = 6
TOLERANCE_S = 2e-3
PULSE_ID_MASK = 0x1FFFF


class _Timing(Section):
    rf_on: TimeOrPv
    """Where the RF starts."""
    flattop: TimeOrPv
    """Where the fill ends and the flattop starts."""
    rf_off: TimeOrPv
    """Where the RF ends and the decay starts."""
    beam_on: TimeOrPv | None = None
    """Where the beam starts. This gate is needed only for beam in the fill, or near 90 degrees from
    the field."""
    beam_off: TimeOrPv | None = None
    """Where the beam ends, by `rf_off` at the latest."""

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
    """What makes waveforms one pulse: `timestamp` or `pulse_id`."""
    tolerance_s: Annotated[Seconds, Field(ge=0)] | None = described(
        "How far the timestamps may differ. The default is at most a quarter of the pulse period.",
        f"{TOLERANCE_S:g}",
    )
    mask: Integer | None = described(
        "The low bits of the nanoseconds that hold the pulse's id.", f"0x{PULSE_ID_MASK:X}"
    )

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


def _described_limits(key: LimitKey) -> Any:
    pvs = ", ".join(f"`{it.pv}`" for it in ALARMED if it.limits == key)
    minor, major = key.default
    if key.name == "detuning_hz":
        return described(f"For {pvs}. The default is {minor:g} and {major:g} half-bandwidths.")
    if minor == NO_LIMIT_DEG:
        return described(f"For {pvs}, which has no alarm without this key.")
    return described(f"For {pvs}.", f"[{minor:g}, {major:g}]")


def _limit_keys() -> Iterator[tuple[str, Any]]:
    """Each key under `limits`, with its type and default."""
    kinds = {"Hz": FREQUENCY, "deg": ANGLE, "dB": GAIN, "%": SHARE, "s": TIME}
    pairs = {unit: Annotated[_Levels, pair_of(kind)] for unit, kind in kinds.items()}
    for alarmed in ALARMED:
        assert alarmed.limits, f"{alarmed.key} has a part, and so needs limits"
        pair = pairs.get(alarmed.unit, _Levels)
        yield alarmed.limits.name, (pair | None, _described_limits(alarmed.limits))
        if alarmed.key == "detuning_hz":
            centre = "One number: the centre of those limits, for a cavity that runs pre-detuned."
            yield "working_point_hz", (_Detuning, Field(0.0, description=centre))


_Limits: Any = create_model("_Limits", __base__=Section, **dict(_limit_keys()))


class CavityKeys(Section):
    """One cavity, after `defaults` has been merged in."""

    frequency_hz: Annotated[Hertz, AfterValidator(ranges.RF_FREQUENCY.check)] | None = None
    """The RF frequency. Without it, loaded Q is unknown."""
    loaded_q: Annotated[Positive, AfterValidator(ranges.LOADED_Q.check)] | None = None
    """The nominal loaded Q. It needs `frequency_hz`. Calibration measures the real one."""
    half_bandwidth_hz: Annotated[Hertz, AfterValidator(ranges.HALF_BANDWIDTH.check)] | None = None
    """The nominal half-bandwidth. Give either this or `loaded_q`."""
    coupling_beta: Annotated[Positive, AfterValidator(ranges.COUPLING.check)] | None = None
    """The power coupler's coupling. Only `calibration: identity` needs it."""
    circulator: bool | None = None
    """`true` or `false`: whether one stands between the amplifier and the cavity."""
    sample_period_s: TimeOrPv
    """The time between samples."""
    repetition_hz: _Rate | None = None
    """The nominal pulse rate. Without it, the IOC learns the rate from the timestamps."""
    timing_s: _Timing
    """The times of the pulse."""
    calibration: Text = "auto"
    """With `auto`, the IOC calibrates itself once and keeps the result. `identity` is for signals
    that are calibrated already; raw ones would read as faults. Anything else names a file from
    `llrfdiag calibrate`."""
    renamed_from: Text | None = None
    """The cavity's former name, whose stored state it takes over."""
    inputs: Inputs = Field(default_factory=Inputs)
    """Where the waveforms come from. A pulse file in the standard form needs none."""
    open_loop_s: Annotated[tuple[Seconds, Seconds], pair_of(TIME)] | None = None
    """`[start, end]` of a stretch without feedback, where the command is the same in every pulse.
    It gives the forward drift without a `drive` input."""
    match: _Match = Field(default_factory=_Match)
    """How waveforms are put together into pulses."""
    limits: _Limits = Field(default_factory=_Limits)
    """The alarm limits."""
    confirm_pulses: Annotated[Integer, Field(ge=1, le=100_000)] = CONFIRM_PULSES
    """How many pulses in a row must pass a limit to raise its alarm."""
    context: dict[Text, InputName | None] = Field(default_factory=dict)
    """Scalar PVs to keep beside the trends, under names of your own, as in `{gallery:
    "ENV:{name}:TEMP"}`. They raise no alarm."""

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
    """The keys under `captures`."""

    enabled: bool = True
    """Whether recent pulses are saved at a new fault, or on request."""
    pulses_before: Annotated[Integer, Field(ge=1, le=10_000)] = 32
    """Pulses saved before the one that caused the capture."""
    pulses_after: Annotated[Integer, Field(ge=0, le=10_000)] = 8
    """Pulses saved after it."""
    max_disk_mb: Annotated[float, Field(gt=0, le=10**12), quantity(DISK)] = 500.0
    """The room for one process's captures and post-mortems. Old ones are deleted, and one that
    alone is larger is not saved."""


class TopKeys(Section):
    """The whole file, with `defaults` already merged into the cavities."""

    prefix: str = "LLRF:"
    """PVs are named `<prefix><cavity>:<name>`. Quote a prefix that ends in a colon."""
    protocols: tuple[Protocol, ...] = ("ca",)
    """What the PVs are served over: `[ca]`, `[pva]` or `[ca, pva]`."""
    state_dir: Text = "state"
    """The folder for calibrations, edited limits, the history and captures."""
    publish_hz: _Rate | None = 10.0
    """How often values are posted, or `every_pulse`. Alarms do not depend on it."""
    allow_writes: Annotated[AllowWrites, PlainValidator(read_allow_writes)] = True
    """`true`, `false`, or a list of the hosts that may write. Each role may have its own, as in
    `{operate: [console1], calibrate: [rf-lab]}`."""
    captures: Captures = Field(default_factory=Captures)
    """How pulses are saved around a fault."""
    linac: LinacKeys | None = None
    """What the stations share."""
    defaults: Any = None
    """Any key of a cavity, for all cavities."""
    cavities: dict[str, CavityKeys]
    """Each cavity's name, with its keys under it, in the beam's order. A name has up to 40 letters,
    digits and `_:+-`."""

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
