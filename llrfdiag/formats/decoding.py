"""From the arrays that hardware or a file gives to a pulse that the estimator takes."""

import logging
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from llrfdiag.config import ChannelInput, Inputs
from llrfdiag.estimator.channels import MEASURED
from llrfdiag.estimator.interleaving import from_polar, join, unpack
from llrfdiag.estimator.model import DRIVE, MAX_SAMPLES, ComplexArray, FloatArray
from llrfdiag.estimator.pulse import Pulse, Series
from llrfdiag.estimator.reasons import NO_REASON, Code, Reason, Refusal
from llrfdiag.formats.command_table import has_rf, lay_command, other_period

_log = logging.getLogger(__name__)
# By how much the lengths of one pulse's arrays may differ. More suggests another sample period.
SPARE_SAMPLES = 2
# A power is refused if it falls below zero by this share of its peak, and spans so many of its
# usual steps from sample to sample that it cannot be noise.
_DEEPEST_OFFSET, _SMOOTH_STEPS = 0.25, 200

_NAME_RECORDS = "Name the records that hold the pulse, each under the key of its form"
_NOT_A_WAVEFORM = Code("not_a_waveform", "{name} is not a waveform", _NAME_RECORDS)
_NOT_NUMBERS = Code("not_numbers", "{name} does not hold numbers", _NAME_RECORDS)
_NOT_A_MULTIPLE = Code(
    "not_a_multiple", "{name} has {values} values, not a multiple of {step}", _NAME_RECORDS
)
_EMPTY = Code("empty", "{name} is empty", _NAME_RECORDS)
_TOO_LONG = Code(
    "too_long",
    f"{{name}} has {{count}} samples, past the limit of {MAX_SAMPLES}",
    "Have the source shorten or decimate the waveform",
)
_UNEQUAL = Code(
    "unequal_lengths",
    "unequal lengths: {one} has {count} samples, {other} {other_count}; "
    f"they may differ by {SPARE_SAMPLES} at most",
    "Have the source give every measured waveform one length",
)
_NEGATIVE_POWER = Code(
    "negative_power",
    "{name} goes down to {lowest:.3g}, which a power cannot; "
    "if it is in dBm or dB, name it as power_dbm",
)
_NOT_USED = Code("not_used", "the {channel} is not used: {cause}")
_UNKNOWN_COMMAND = Code(
    "unknown_command", "the command {name} is taken as NaN where it is not known: {cause}"
)


class DecodeError(Refusal):
    """The arrays do not make a pulse; the message says why."""


def pack(pulse: ComplexArray) -> NDArray[np.float64]:
    """Samples [channel, sample] in the packed form: for each row in turn, all I and then all Q."""
    return np.stack((pulse.real, pulse.imag), axis=1).ravel()


def _shifted(row: ComplexArray, samples: int) -> ComplexArray:
    moved = np.zeros_like(row)
    kept = max(len(row) - abs(samples), 0)
    if samples >= 0:
        moved[len(row) - kept :] = row[:kept]
    else:
        moved[:kept] = row[len(row) - kept :]
    return moved


def _delay(row: ComplexArray, delay_samples: float) -> None:
    """Move [samples, ...] later, linearly between samples. What the record lacks becomes zero."""
    whole = math.floor(delay_samples)
    share = delay_samples - whole
    moved = _shifted(row, whole)
    if share:
        moved += share * (_shifted(row, whole + 1) - moved)
        if whole < 0:
            # Blended with nothing, the last sample would pass for a sudden fall of the field.
            moved[whole:] = 0
    row[:] = moved


def _root_of_power(name: str, power: NDArray[Any]) -> FloatArray:
    """Noise and a subtracted offset take a power a little below zero, which is no signal."""
    power = power.astype(np.float64)
    lowest, highest = np.fmin.reduce(power), np.fmax.reduce(power)
    if lowest < 0 and -lowest > _DEEPEST_OFFSET * highest and len(power) > 1:
        # Without RF there is only noise, which may well be negative. A pulse is far smoother.
        with np.errstate(invalid="ignore"):
            step = np.median(np.abs(np.diff(np.nan_to_num(power, posinf=0, neginf=0))))
        if 0 < _SMOOTH_STEPS * step < highest - lowest:
            raise DecodeError(_NEGATIVE_POWER(name=name, lowest=lowest))
    np.sqrt(np.maximum(power, 0, out=power), out=power)
    return power


def _amplitude(key: str, name: str, values: NDArray[Any]) -> NDArray[Any]:
    """The amplitude, from the array that one of `MAGNITUDES` names."""
    if key == "amplitude":
        return values
    if key == "power":
        return _root_of_power(name, values)
    with np.errstate(over="ignore"):
        # The root of the watts, of which 30 dBm is one.
        root_watts: FloatArray = np.exp((values.astype(np.float64) - 30) * (math.log(10) / 20))
    return root_watts


def _adjust(pulse: ComplexArray, channels: Sequence[tuple[int, ChannelInput]]) -> None:
    """Conjugate, scale and delay these rows, each as its channel says."""
    with np.errstate(invalid="ignore", over="ignore"):
        for index, channel in channels:
            row = pulse[index]
            if channel.conjugate:
                np.conjugate(row, out=row)
            if channel.scale != 1:
                row *= channel.scale
            if channel.delay_samples:
                _delay(row.T, channel.delay_samples)


class _ChannelSources(NamedTuple):
    """A channel's form, and where its first and last array are among the sources."""

    form: tuple[str, ...]
    first: int
    last: int


class Decoder:
    """Call it with one array for each of `inputs.sources` to get a new pulse.

    The number of samples follows from the arrays, so it may change from pulse to pulse. All start
    at sample 0, and the pulse ends with the shortest. Only a command may be of any length.
    An auxiliary channel's own arrays never cost a pulse: if they do not fit it, their row is NaN.
    If it `warns`, it logs the first pulse for which it cannot use a channel.
    """

    def __init__(self, inputs: Inputs, *, warns: bool = True) -> None:
        required = inputs.required
        self._rows, self._required = _Rows(required), len(required.sources)
        self._names = tuple(inputs.by_channel)
        self._required_rows = list(map(self._names.index, required.by_channel))
        self._apart = {name: _Rows.of(channel) for name, channel in inputs.apart.items()}
        # By channel: why the arrays that came for the last pulse were of no use.
        self.unused: dict[str, Reason] = {}
        self._warned, self._rows.warned = set() if warns else set(self._apart), not warns

    @property
    def remark(self) -> Reason:
        """Why the last pulse's command is NaN in whole or in part, if it is."""
        return self._rows.remark

    def __call__(self, arrays: Sequence[NDArray[Any]]) -> Pulse:
        if not self._apart:
            return Pulse(self._rows(arrays), self._names)
        first = self._required
        rows = self._rows(arrays[:first])
        pulse = Pulse(np.empty((len(self._names), rows.shape[1]), np.complex128), self._names)
        pulse.samples[self._required_rows] = rows
        self.unused = {}
        for name, decode in self._apart.items():
            own = arrays[first : (first := first + len(decode.sources))]
            try:
                _lay_auxiliary(decode, own, pulse[name])
            except DecodeError as error:
                pulse[name][:], self.unused[name] = np.nan, _NOT_USED(name, cause=error.reason)
                if name not in self._warned:
                    self._warned.add(name)
                    _log.warning("%s", self.unused[name])
        return pulse

    def series(self, blocks: Sequence[NDArray[Any]]) -> Series | None:
        """From arrays [pulses, values], or None if each pulse needs a call of its own.

        That is so unless they are like the last call's, and nothing in them has to be examined.
        """
        first = self._required
        parts = [(self._rows, blocks[:first], self._required_rows)]
        for name, decode in self._apart.items():
            own = blocks[first : (first := first + len(decode.sources))]
            parts.append((decode, own, [self._names.index(name)]))
        samples, *others = {decode.plain_samples(own) for decode, own, _ in parts}
        if others or not samples:
            return None
        waves = {
            row: wave
            for decode, own, rows in parts
            for row, wave in zip(rows, decode.waves(own, samples), strict=True)
        }
        return Series([waves[row] for row in range(len(waves))], self._names)


def decode_channel(channel: ChannelInput, arrays: Sequence[NDArray[Any]]) -> ComplexArray:
    """One channel [samples] by itself, from an array for each of its sources."""
    (row,) = _Rows.of(channel)(arrays)
    return np.asarray(row)


def _lay_auxiliary(decode: "_Rows", arrays: Sequence[NDArray[Any]], row: ComplexArray) -> None:
    if not all(map(np.size, arrays)):
        row[:] = np.nan
        return
    (own,) = decode(arrays)
    if abs(len(own) - len(row)) > SPARE_SAMPLES:
        other = " and ".join(decode.sources)
        raise DecodeError(
            _UNEQUAL(one="the pulse", count=len(row), other=other, other_count=len(own))
        )
    row[: len(own)], row[len(own) :] = own[: len(row)], 0


class _Rows:
    """Decodes arrays that make a pulse only together, into a row for each channel present."""

    def __init__(self, inputs: Inputs) -> None:
        channels = inputs.by_channel
        self.remark = NO_REASON
        self.warned = False
        self.sources = inputs.sources
        self._rows = len(channels)
        self._adjusted = [(row, c) for row, c in enumerate(channels.values()) if c.adjusted]
        self._packed = inputs.packed is not None
        order = [inputs.channels.index(name) for name in channels] if self._packed else []
        self._order = np.array(order, np.int64)
        self._drive = None if self._packed else channels.get("drive")
        self._static = bool(self._drive and self._drive.static)
        # A command as long as the rest is only checked until a pulse shows it to be in step, and
        # again when the length changes, as it may with the decimation.
        self._proven_samples = 0
        self._checked: tuple[object, list[int]] = (None, [])
        self._layouts: list[_ChannelSources] = []
        self._values_per_sample = [2 * self._rows] if self._packed else []
        for form in (channel.form for channel in channels.values() if channel.form):
            first = len(self._values_per_sample)
            self._layouts.append(_ChannelSources(form, first, first + len(form) - 1))
            self._values_per_sample += [2] if form == ("interleaved",) else [1] * len(form)

    @staticmethod
    def of(channel: ChannelInput) -> "_Rows":
        """For one channel alone. It stands in the first place, which has no special rule."""
        return _Rows(Inputs().model_copy(update={MEASURED[0]: channel}))

    def __call__(self, arrays: Sequence[NDArray[Any]]) -> ComplexArray:
        self.remark = NO_REASON
        # Nearly every pulse has the arrays of the one before, which have passed the checks.
        forms = [(it.shape, it.dtype) if isinstance(it, np.ndarray) else None for it in arrays]
        if forms != self._checked[0]:
            self._checked = forms, self._counts(arrays)
        counts = self._checked[1]
        samples = counts[0]
        if self._static or counts.count(samples) < len(counts):
            samples = min(counts)
            if self._static or max(counts) - samples > SPARE_SAMPLES:
                return self._with_table(arrays, counts)
            arrays = self._cut(arrays, [samples] * len(counts))
        pulse = np.empty((self._rows, samples), np.complex128)
        if self._packed:
            unpack(arrays[0], self._order, pulse)
        else:
            self._gather(pulse, self._layouts, arrays)
        if self._adjusted:
            _adjust(pulse, self._adjusted)
        if self._drive and samples != self._proven_samples and has_rf(pulse):
            if why := other_period(pulse[DRIVE], pulse):
                pulse[DRIVE] = np.nan
                self._note(why)
            else:
                self._proven_samples = samples
        return pulse

    def plain_samples(self, blocks: Sequence[NDArray[Any]]) -> int:
        """The length of the pulses in arrays [pulses, values] if `waves` can take them, or 0."""
        forms, counts = self._checked
        if forms != [(it.shape[1:], it.dtype) for it in blocks] or len(set(counts)) > 1:
            return 0
        unproven = self._drive and (self._static or counts[0] != self._proven_samples)
        # A power may have its pulse refused.
        return 0 if unproven or any("power" in it.form for it in self._layouts) else counts[0]

    def waves(self, blocks: Sequence[NDArray[Any]], samples: int) -> Sequence[NDArray[Any]]:
        """Each channel [pulses, samples]. Arrays that need no decoding are not copied."""
        if not (self._packed or self._adjusted) and all(
            it.form == ("complex",) for it in self._layouts
        ):
            return blocks
        count, arrays = len(blocks[0]), [block.ravel() for block in blocks]
        waves = np.empty((self._rows, count, samples), np.complex128)
        if self._packed:
            places = self._order[:, None] + self._rows * np.arange(count)
            unpack(arrays[0], places.ravel(), waves.reshape(-1, samples))
        else:
            self._gather(waves.reshape(self._rows, -1), self._layouts, arrays)
        _adjust(waves, self._adjusted)
        return list(waves)

    def _cut(self, arrays: Sequence[NDArray[Any]], counts: list[int]) -> list[NDArray[Any]]:
        each = zip(arrays, counts, self._values_per_sample, strict=True)
        return [array[: count * step] for array, count, step in each]

    def _with_table(self, arrays: Sequence[NDArray[Any]], counts: list[int]) -> ComplexArray:
        """The slower way, for a command that is static or has a length of its own."""
        split = self._layouts[DRIVE].first if self._drive else len(counts)
        samples = self._shortest(counts, range(split))
        own = self._shortest(counts, range(split, len(counts))) if self._drive else samples
        arrays = self._cut(arrays, [samples] * split + [own] * (len(counts) - split))
        pulse = np.empty((self._rows, samples), np.complex128)
        self._gather(pulse, self._layouts[:DRIVE], arrays)
        _adjust(pulse, [(row, channel) for row, channel in self._adjusted if row < DRIVE])
        if drive := self._drive:
            # With room for a delay, which must not push the table's end out.
            command = np.zeros((1, own + max(0, math.ceil(drive.delay_samples))), np.complex128)
            self._gather(command[:, :own], self._layouts[DRIVE:], arrays)
            _adjust(command, [(0, drive)])
            if why := lay_command(command[0], pulse, pulse[DRIVE]):
                self._note(why)
        return pulse

    def _note(self, why: Reason) -> None:
        name = self.sources[self._layouts[DRIVE].first]
        self.remark = _UNKNOWN_COMMAND("drive", name=name, cause=why)
        if not self.warned:
            self.warned = True
            _log.warning("%s", self.remark)

    def _gather(
        self,
        pulse: ComplexArray,
        layouts: Sequence[_ChannelSources],
        arrays: Sequence[NDArray[Any]],
    ) -> None:
        for row, (form, first, last) in enumerate(layouts):
            key = form[0]
            if key == "i":
                join(arrays[first], arrays[last], pulse, row)
            elif key == "interleaved":
                pulse[row].view(np.float64)[:] = arrays[first]
            elif key == "complex":
                pulse[row] = arrays[first]
            else:
                amplitude = _amplitude(key, self.sources[first], arrays[first])
                turn = 360.0 if form[1] == "phase_deg" else math.tau
                from_polar(amplitude, arrays[last], turn, pulse[row])

    def _counts(self, arrays: Sequence[NDArray[Any]]) -> list[int]:
        """The samples in each array."""
        counts = []
        for name, array, step in zip(self.sources, arrays, self._values_per_sample, strict=True):
            if not isinstance(array, np.ndarray) or array.ndim != 1:
                raise DecodeError(_NOT_A_WAVEFORM(name=name))
            if array.dtype.kind not in "iufc":
                raise DecodeError(_NOT_NUMBERS(name=name))
            count, extra = divmod(len(array), step)
            if extra:
                raise DecodeError(_NOT_A_MULTIPLE(name=name, values=len(array), step=step))
            if not count:
                raise DecodeError(_EMPTY(name=name))
            if count > MAX_SAMPLES:
                raise DecodeError(_TOO_LONG(name=name, count=count))
            counts.append(count)
        return counts

    def _shortest(self, counts: Sequence[int], indices: range) -> int:
        """The least of these arrays' lengths, which must be nearly the same."""
        short, long = min(indices, key=counts.__getitem__), max(indices, key=counts.__getitem__)
        if counts[long] - counts[short] > SPARE_SAMPLES:
            (one, count), (other, more) = (
                (self.sources[k], counts[k]) for k in sorted((short, long))
            )
            raise DecodeError(_UNEQUAL(one=one, count=count, other=other, other_count=more))
        return counts[short]
