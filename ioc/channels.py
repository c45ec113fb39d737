"""From the arrays that hardware or a file gives to a pulse that the estimator takes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrfdiag.estimator.model import ComplexArray, FloatArray
from llrfdiag.ioc.bounds import MAX_SAMPLES
from llrfdiag.ioc.config import Channel, Inputs

__all__ = ["DecodeError", "Decoder", "pack"]

# A power is refused if it falls below zero by this share of its peak, and spans so many of its
# usual steps from sample to sample that it cannot be noise.
_DEEPEST_OFFSET, _SMOOTH_STEPS = 0.25, 200


class DecodeError(ValueError):
    """The arrays do not make a pulse; the message says why."""


def pack(pulse: ComplexArray) -> NDArray[np.float64]:
    """A pulse in the packed form: for each row in turn, all I and then all Q."""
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
    """Move a row later, linearly between samples. What the record does not hold becomes zero."""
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
            raise DecodeError(
                f"{name} goes down to {lowest:.3g}, which a power cannot; "
                "if it is in dBm or dB, name it as power_dbm"
            )
    return np.sqrt(np.maximum(power, 0, out=power), out=power)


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


def _from_polar(row: ComplexArray, amplitude: NDArray[Any], key: str, angle: NDArray[Any]) -> None:
    phase = np.radians(angle, dtype=np.float64) if key == "phase_deg" else angle.astype(np.float64)
    # Hardware gives NaN for the phase of nothing, and that sample is simply zero.
    phase[amplitude == 0] = 0
    with np.errstate(invalid="ignore"):
        np.multiply(np.cos(phase), amplitude, out=row.real)
        np.multiply(np.sin(phase), amplitude, out=row.imag)


def _adjust(row: ComplexArray, channel: Channel) -> None:
    if channel.conjugate:
        np.conjugate(row, out=row)
    if channel.scale != 1:
        row *= channel.scale
    if channel.delay_samples:
        _delay(row, channel.delay_samples)


class Decoder:
    """Call it with one array for each of `inputs.sources` to get a new pulse.

    The number of samples follows from the arrays, so it may change from pulse to pulse.
    """

    def __init__(self, inputs: Inputs) -> None:
        channels = inputs.by_channel
        self._sources = inputs.sources
        self._rows = len(channels)
        self._adjusted = [(row, c) for row, c in enumerate(channels.values()) if c.adjusted]
        self._packed = inputs.packed is not None
        order = [inputs.channels.index(name) for name in channels] if self._packed else []
        self._order = None if order == sorted(order) else order
        self._forms = [
            (c.form, [self._sources.index(source) for source in c.sources])
            for c in channels.values()
            if c.form
        ]
        self._values_per_sample = [2 * self._rows if self._packed else 1] * len(self._sources)
        for form, indices in self._forms:
            if form[0] == "interleaved":
                self._values_per_sample[indices[0]] = 2

    def __call__(self, arrays: Sequence[NDArray[Any]]) -> ComplexArray:
        samples = self._samples(arrays)
        pulse = np.empty((self._rows, samples), np.complex128)
        if self._packed:
            blocks = arrays[0].reshape(self._rows, 2, samples)
            if self._order:
                blocks = blocks[self._order]
            pulse.real, pulse.imag = blocks[:, 0], blocks[:, 1]
        else:
            self._gather(pulse, arrays)
        if self._adjusted:
            with np.errstate(invalid="ignore", over="ignore"):
                for row, channel in self._adjusted:
                    _adjust(pulse[row], channel)
        return pulse

    def _gather(self, pulse: ComplexArray, arrays: Sequence[NDArray[Any]]) -> None:
        real, imag = pulse.real, pulse.imag
        for row, (form, indices) in enumerate(self._forms):
            first, last = arrays[indices[0]], arrays[indices[-1]]
            key = form[0]
            if key == "i":
                real[row], imag[row] = first, last
            elif key == "interleaved":
                pulse[row].view(np.float64)[:] = first
            elif key == "complex":
                pulse[row] = first
            else:
                amplitude = _amplitude(key, self._sources[indices[0]], first)
                _from_polar(pulse[row], amplitude, form[1], last)

    def _samples(self, arrays: Sequence[NDArray[Any]]) -> int:
        samples = 0
        for name, array, step in zip(self._sources, arrays, self._values_per_sample, strict=True):
            if not isinstance(array, np.ndarray) or array.ndim != 1:
                raise DecodeError(f"{name} is not a waveform")
            if array.dtype.kind not in "iufc":
                raise DecodeError(f"{name} does not hold numbers")
            count, extra = divmod(len(array), step)
            if extra:
                raise DecodeError(f"{name} has {len(array)} values, not a multiple of {step}")
            if not count:
                raise DecodeError(f"{name} is empty")
            if count > MAX_SAMPLES:
                raise DecodeError(f"{name} has {count} samples, past the limit of {MAX_SAMPLES}")
            if samples and count != samples:
                first = self._sources[0]
                raise DecodeError(f"unequal lengths: {first} has {samples} samples, {name} {count}")
            samples = count
        return samples
