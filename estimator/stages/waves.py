"""From raw channels to the model's waves: the receivers' flaws are undone, then the cross-talk."""

import math
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration, ReceiverCorrection
from llrfdiag.estimator.compilable import compilable, mirrored
from llrfdiag.estimator.jit import compiled
from llrfdiag.estimator.lanes import LANES, any_of, counting, largest, put, summed, take, where
from llrfdiag.estimator.model import FORWARD, PICKUP, REFLECTED, ComplexArray, FloatArray, Windows
from llrfdiag.estimator.phasor import inverse, power, scaled
from llrfdiag.estimator.stages.spurs import Spurs


class Channels(NamedTuple):
    """The three measured channels [3, samples], corrected. They hold data from sample `first`."""

    samples: ComplexArray
    first: int


class Span(NamedTuple):
    """Where this pulse really was, in samples."""

    first: int
    flattop: int
    # The end of the flattop that is averaged: never later than configured.
    flattop_end: int
    # The record's length if RF never ends in it.
    rf_end: int


class Waves(NamedTuple):
    """The model's waves [samples], scaled so that the field on the flattop has the size 1."""

    # The field twice: by the pickup, turned and scaled to match, and by the coupler's two waves.
    pickup: ComplexArray
    port: ComplexArray
    forward: ComplexArray
    # The pickup over the port before it was matched, which is the receiver chain's drift.
    receiver: complex
    # What all were divided by, in the raw pickup's units.
    level: float
    # The flattop's means of the field and of the forward wave.
    mean_field: complex
    mean_forward: complex


@compiled
def first_sample(pulse: ComplexArray, on: int, flattop: int) -> int:
    """Where every channel [channels, samples] has begun. A delayed one starts with zeros.

    It is between the sample `on` and halfway to the sample `flattop`.
    """
    start = on
    for channel in range(pulse.shape[0]):
        k = on
        while k < (on + flattop) // 2 and pulse[channel, k] == 0:
            k += 1
        # A field does start from nothing, and a delay by a fraction corrupts one sample more.
        if k > on + (channel == PICKUP):
            start = max(start, k + 1)
    return start


@compiled
def _correct(
    pulse: ComplexArray, flaws: ComplexArray, timing: FloatArray, lost: int
) -> ComplexArray:
    """The measured channels [3, samples - lost] of a raw pulse [3 or 4, samples], corrected.

        s = raw + image conj(raw) + compression raw |raw|^2 - offset
        corrected[k - shift] = s[k] + before (s[k] - s[k - 1]) + after (s[k + 1] - s[k])

    Args:
        flaws: [3, 3], each channel's offset, image and compression, for raw units.
        timing: [3, 3], each channel's shift, before and after, in samples.
        lost: how many samples some channel lacks at the end.
    """
    samples = pulse.shape[1]
    corrected = np.empty((3, max(0, samples - lost)), np.complex128)
    for channel in range(3):
        offset, image, compression = flaws[channel, 0], flaws[channel, 1], flaws[channel, 2]
        shift, before, after = int(timing[channel, 0]), timing[channel, 1], timing[channel, 2]
        raw, wave = pulse[channel], corrected[channel]
        if not (image or compression or shift or before or after):
            for k in range(0, wave.size, LANES):
                put(wave, k, take(raw, k) - offset)
            continue
        # The first and last samples are repeated, so that every tap finds one.
        margin = abs(shift) + 1
        padded = np.empty(samples + 2 * margin, np.complex128)
        for k in range(0, samples, LANES):
            s = take(raw, k)
            put(padded, margin + k, s + image * s.conjugate() + compression * s * power(s) - offset)
        for k in range(margin):
            padded[k], padded[margin + samples + k] = padded[margin], padded[margin + samples - 1]
        for k in range(0, wave.size, LANES):
            at = margin + shift + k
            beside = take(padded, at + 1) * after - take(padded, at - 1) * before
            put(wave, k, take(padded, at) * (1 + before - after) + beside)
    return corrected


@mirrored
class Receivers:
    """Undoes the spurs, offset, IQ imbalance, compression and delay of each measured channel."""

    _windows: Windows
    _spurs: Spurs
    _ideal: bool
    _flaws: ComplexArray
    _timing: FloatArray
    _early: int
    _late: int

    def __init__(self, calibration: Calibration, windows: Windows) -> None:
        receivers = calibration.receivers
        self._windows, self._spurs = windows, Spurs(calibration.spurs)
        self._ideal = all(each == ReceiverCorrection() for each in receivers)
        self._flaws = np.array([(r.offset, r.image, r.compression) for r in receivers], complex)
        self._timing = np.array([(r.shift, *r.taps) for r in receivers], float)
        # How many samples at each end of the record some channel lacks, once all are in step.
        self._early = max(bool(r.taps[0]) - r.shift for r in receivers)
        self._late = max(bool(r.taps[1]) + r.shift for r in receivers)

    @compilable
    def correct(self, pulse: ComplexArray) -> Channels:
        """From a raw pulse [3 or 4, samples]."""
        on, flattop = self._windows.on, self._windows.flattop
        first = first_sample(pulse, on, flattop)
        pulse = self._spurs.removed(pulse)
        if self._ideal:
            return Channels(pulse, first)
        first = max(on, self._early + (first if first > on else 0))
        return Channels(_correct(pulse, self._flaws, self._timing, self._late), first)


@compiled
def _rf_end(
    channels: ComplexArray,
    a: complex,
    b: complex,
    on: int,
    off: int,
    share: float,
    least_share: float,
    floor: float,
) -> int:
    """The sample after the last at which |a forward + b reflected| reaches `share` of its rms.

    `channels` is [3, samples], and the rms is taken between the samples `on` and `off`. That of a
    pulse which was cut early is small, so the bar is no less than `least_share` of the wave's peak,
    nor than the `floor` in raw units.
    """
    f, r, off = channels[FORWARD], channels[REFLECTED], min(off, channels.shape[1])
    # A few dozen samples give the two levels well enough.
    step, drive, field = max(1, (off - on) // 32), 0.0, 0.0
    peak = 0.0
    for k in range(on, min(off, on + step)):
        peak = max(peak, power(f[k]))
    for k in range(on, off, step):
        drive, peak = drive + power(f[k]), max(peak, power(f[k]))
        field += power(channels[PICKUP, k])
    # The fill may take several times the flattop's drive, which is about as large as the field.
    bar = share**2 * min(power(a) * drive, 2 * field) * step / (off - on)
    bar = max(bar, least_share**2 * power(a) * peak, floor**2)
    end = f.size
    while end > on + 2:
        # Two samples, so that a spike of noise is not taken for RF.
        k = end - LANES
        last, before = a * take(f, k) + b * take(r, k), a * take(f, k - 1) + b * take(r, k - 1)
        has_rf = np.minimum(power(last), power(before)) >= bar
        if any_of(has_rf):
            return max(on + 2, int(largest(where(has_rf, counting(k + 1, 1), 0.0))))
        end = max(on + 2, k)
    return int(end)


@compilable
def find_span(channels: Channels, calibration: Calibration, windows: Windows) -> Span:
    """Where RF ended, by the forward wave, and so how much of the configured flattop there is."""
    samples, off = channels.samples.shape[1], windows.off
    a, b = calibration.forward_mix
    floor = tuning.SIGNIFICANCE * calibration.noise.coupler_noise
    shares = tuning.RF_ON_SHARE, tuning.FREE_DECAY
    rf_end = _rf_end(channels.samples, a, b, channels.first, off, *shares, floor)
    end = off if off < rf_end else rf_end
    if rf_end < off - windows.block and rf_end < samples:
        end -= windows.block
    return Span(channels.first, windows.flattop, end, rf_end)


@compiled
def _unmix(
    channels: ComplexArray, mix: tuple[complex, ...], start: int, stop: int, waves: ComplexArray
) -> tuple[complex, float, complex, complex]:
    """Fills `waves` [3, samples], which is faster than returning them; returns the rest of `Waves`.

        port = (mix[0] f + mix[1] r) / level,   forward = (mix[2] f + mix[3] r) / level
        pickup = y / (receiver level)

    `channels` [3, samples] is y, f and r in raw units. From sample `start` to `stop`, `level` makes
    the port's rms 1, and `receiver` is the least-squares ratio of y to the port.
    """
    y, f, r = channels[PICKUP], channels[FORWARD], channels[REFLECTED]
    pickup, port, forward = waves[0], waves[1], waves[2]
    stored, along, field, drive = 0.0, 0j, 0j, 0j
    flat_y, flat_f, flat_r = y[:stop], f[:stop], r[:stop]
    for k in range(start, stop, LANES):
        ys, fs, rs = take(flat_y, k), take(flat_f, k), take(flat_r, k)
        x = mix[0] * fs + mix[1] * rs
        stored += power(x)
        along += ys * x.conjugate()
        field += ys
        drive += mix[2] * fs + mix[3] * rs
    each = 1 / (stop - start)
    receiver, level = scaled(summed(along), 1 / summed(stored)), math.sqrt(summed(stored) * each)
    to_field, shrink = inverse(scaled(receiver, level)), 1 / level
    for k in range(0, y.size, LANES):
        fs, rs = take(f, k) * shrink, take(r, k) * shrink
        put(pickup, k, take(y, k) * to_field)
        put(port, k, mix[0] * fs + mix[1] * rs)
        put(forward, k, mix[2] * fs + mix[3] * rs)
    mean_field = scaled(summed(field) * to_field, each)
    return receiver, level, mean_field, scaled(summed(drive), each * shrink)


@compilable
def unmix(channels: Channels, calibration: Calibration, span: Span, undo: complex) -> Waves:
    """The waves of the model. `undo` is the factor that takes out the reflected monitor's drift."""
    (x0, x1), (f0, f1) = calibration.field_mix, calibration.forward_mix
    start, stop = span.flattop, span.flattop_end
    if stop <= start:
        start, stop = span.first, span.rf_end
    waves = np.empty((3, channels.samples.shape[1]), np.complex128)
    rest = _unmix(channels.samples, (x0, x1 * undo, f0, f1 * undo), start, stop, waves)
    return Waves(waves[0], waves[1], waves[2], *rest)
