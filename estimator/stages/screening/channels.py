"""Judges each raw channel by itself: whether it is live, silent, stuck, clipped or not finite."""

import math
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.compilable import compilable
from llrfdiag.estimator.jit import compiled
from llrfdiag.estimator.lanes import (
    LANES,
    any_of,
    counting,
    first_of,
    largest,
    put,
    summed,
    take,
    take_every,
    where,
)
from llrfdiag.estimator.model import DRIVE, FORWARD, PICKUP, REFLECTED, ComplexArray, FloatArray
from llrfdiag.estimator.phasor import energy, power, scaled, total

LIVE, SILENT, STUCK, HALF_STUCK, CLIPPED, NOT_FINITE = range(6)
_NOISE = 6
# What single precision leaves of an amplitude.
_SAME = 1e-6


@compiled
def _is_noisy(values: FloatArray, peak: float, steps: float) -> bool:
    """Whether the values [samples] below `peak` zigzag by so many steps of their rounding."""
    step = peak
    for k in range(2, values.size):
        bend = abs(values[k] - 2 * values[k - 1] + values[k - 2])
        if _SAME * peak < bend < step:
            step = bend
    bar = max(steps * step, 10 * _SAME * peak)
    below = zigzags = 0
    before = 0.0
    for k in range(2, values.size):
        bend = values[k] - 2 * values[k - 1] + values[k - 2]
        below += abs(values[k]) < (1 - _SAME) * peak
        zigzags += bend * before < 0 and abs(bend) > bar
        before = bend
    # Noise zigzags in most samples, and a pulse's own shape at its few edges.
    return 5 * zigzags > below > 12


@compiled
def _is_clipped(wave: ComplexArray, rail_samples: int, chance: float) -> bool:
    """Whether I, Q or the amplitude of a wave [samples] rests at its peak despite its noise.

    It must rest for n >= `rail_samples`, and the noise must span so many steps of rounding that
    steps^-n <= `chance`.
    """
    sizes = reals = imags = 0.0
    for k in range(0, wave.size, LANES):
        z = take(wave, k)
        sizes = np.maximum(sizes, power(z))
        reals, imags = np.maximum(reals, abs(z.real)), np.maximum(imags, abs(z.imag))
    peaks, values = (math.sqrt(largest(sizes)), largest(reals), largest(imags)), np.empty(wave.size)
    for kind, peak in enumerate(peaks):
        near = 0.0
        for k in range(0, wave.size, LANES):
            z = take(wave, k)
            parts = np.sqrt(power(z)) if kind == 0 else z.real if kind == 1 else z.imag
            put(values, k, parts)
            near += where(abs(parts) > (1 - _SAME) * peak, 1.0, 0.0)
        if not (summed(near) >= rail_samples and peak > 0.5 * peaks[0]):
            continue
        run = longest = 0
        for k in range(2, wave.size):
            # Two points of the ADC's grid may share an amplitude, but a moving phase finds more.
            moving = kind > 0 or (wave[k] != wave[k - 1] and wave[k] != wave[k - 2])
            run = run + 1 if moving and abs(values[k]) > (1 - _SAME) * peak else 0
            longest = max(longest, run)
        # Noise that spans n steps of rounding repeats a value with the chance 1 / n.
        steps = max(3.0, chance ** (-1 / max(1, longest)))
        if longest >= rail_samples and _is_noisy(values, peak, steps):
            return True
    return False


@compiled
def _is_half_stuck(wave: ComplexArray) -> bool:
    """Whether I or Q never moves while the other shows noise."""
    real = imag = True
    turns = 0
    for k in range(2, wave.size):
        change = wave[k] - wave[k - 1]
        real &= change.real == 0
        imag &= change.imag == 0
        if not (real or imag):
            return False
        turns += (change * (wave[k - 1] - wave[k - 2]).conjugate()).real < 0
    return 8 * turns > wave.size


@compiled
def _is_even(wave: ComplexArray, mean: complex, variance: float, z: float) -> bool:
    """Whether nothing stands out of the noise. A matched cavity reflects only short spikes."""
    peak = 0.0
    for sample in wave:
        peak = max(peak, power(sample - mean))
    return peak < z * z * variance


@compiled
def _share_noise(one: ComplexArray, other: ComplexArray) -> bool:
    """Whether the steps of two waves [samples] correlate by more than a half.

    A fast feedback loop fills both with the same noise, which dead channels lack.
    """
    cross, first, second = 0j, 0.0, 0.0
    for k in range(1, one.size):
        a, b = one[k] - one[k - 1], other[k] - other[k - 1]
        cross += a * b.conjugate()
        first += power(a)
        second += power(b)
    return power(cross) > 0.25 * first * second


@compiled
def _rests(wave: ComplexArray, length: int) -> bool:
    """Whether I, Q or the amplitude stays the same for `length` samples, as it does at a rail."""
    # Any such run holds one of these triples, and equal triples are otherwise rare.
    step = max(1, length - 2)
    for first in range(0, wave.size - 2, step * LANES):
        a, c = take_every(wave, first, step), take_every(wave, first + 2, step)
        level = abs(power(a) - power(c)) < 2 * _SAME * power(a)
        if not any_of(level | (a.real == c.real) | (a.imag == c.imag)):
            continue
        b = take_every(wave, first + 1, step)
        same = (a.real == b.real) & (a.real == c.real) | (a.imag == b.imag) & (a.imag == c.imag)
        alike = (same | level) & (counting(first, step) < wave.size - 2)
        while any_of(alike):
            k, real, imag, size = first + first_of(alike) * step, 0, 0, 0
            for z in wave[max(0, k + 3 - length) : k + length]:
                real += z.real == wave[k].real
                imag += z.imag == wave[k].imag
                size += abs(power(z) - power(wave[k])) < 2 * _SAME * power(wave[k])
            if max(real, imag, size) >= length:
                return True
            alike = alike & (counting(first, step) > k)
    return False


@compiled
def _condition(wave: ComplexArray, pulsed: bool, floor: float, z: float) -> int:
    """Of a raw wave [samples]: any condition but the rails.

    It is silent below the rms `floor`, in raw units, and noise if nothing stands out by `z` sigmas.
    """
    count = wave.size - 1
    parts = wave.view(np.float64)
    size = rough = 0.0
    for k in range(2 * count):
        size += parts[k] * parts[k]
        rough += (parts[k + 2] - parts[k]) ** 2
    if not size + rough < 1e200:
        return NOT_FINITE
    if size <= floor * floor * count:
        return SILENT
    if rough == 0.0 and pulsed:
        return STUCK
    # White noise changes by twice its power from sample to sample, and a pulse by far less. Most
    # pulses show that by how far two of their samples are apart.
    step = max(1, count // 16)
    swing = 0.0
    for k in range(step, count, step):
        swing = max(swing, power(wave[k] - wave[0]))
    if swing * count > 4 * z * z * rough:
        return LIVE
    # An offset is no signal, unless the record holds nothing but flattop.
    mean = scaled(total(wave, 0, count), 1 / count) if pulsed else 0j
    signal = size - count * power(mean)
    return _NOISE if 4 * rough > signal and _is_even(wave, mean, signal / count, z) else LIVE


@compiled
def _survey(
    pulse: ComplexArray,
    start: int,
    stop: int,
    pulsed: bool,
    levels: FloatArray,
    silent: float,
    z: float,
    rail_samples: int,
    chance: float,
) -> int:
    """As `survey`, in octal digits from the lowest: `padded`, then each row's condition."""
    conditions = np.zeros(4, np.int64)
    for channel in range(pulse.shape[0]):
        wave, condition = pulse[channel, start:stop], NOT_FINITE
        if energy(pulse[channel, :start]) + energy(pulse[channel, stop:]) < 1e200:
            condition = _condition(wave, pulsed, silent * levels[channel], z)
        if condition == LIVE and _is_half_stuck(wave):
            condition = HALF_STUCK
        # A command may rightly sit at its limit.
        if condition == LIVE and channel != DRIVE and _rests(wave, rail_samples):
            condition = CLIPPED if _is_clipped(wave, rail_samples, chance) else LIVE
        if condition == _NOISE:
            has_field = channel != PICKUP and conditions[PICKUP] == LIVE
            forward, reflected = pulse[FORWARD, start:stop], pulse[REFLECTED, start:stop]
            fed_back = has_field and _share_noise(forward, reflected)
            # Dead forward and reflected waves cannot pass, but the drive needs its own evidence.
            if fed_back and channel == DRIVE:
                fed_back = _condition(forward, pulsed, 0.0, z) == _NOISE
            condition = LIVE if fed_back else SILENT
        conditions[channel] = condition
    padded = pulse[PICKUP, -1] == 0 or pulse[REFLECTED, -1] == 0
    return int(
        padded + 8 * (conditions[0] + 8 * (conditions[1] + 8 * (conditions[2] + 8 * conditions[3])))
    )


class Survey(NamedTuple):
    """Each channel's condition, and whether the record ends in the zeros of a delayed channel."""

    conditions: tuple[int, ...]
    padded: bool


@compilable
def survey_digits(
    pulse: ComplexArray, start: int, stop: int, pulsed: bool, levels: FloatArray
) -> int:
    """As `survey`, and 0 for None."""
    z, rail, chance = tuning.SIGNIFICANCE, tuning.RAIL_SAMPLES, tuning.CLIPPING_CHANCE
    return _survey(pulse, start, stop, pulsed, levels, tuning.SILENT, z, rail, chance)


def survey(
    pulse: ComplexArray, start: int, stop: int, pulsed: bool, levels: FloatArray
) -> Survey | None:
    """What there is to remark on in a raw pulse [3 or 4, samples] between two samples, if any.

    `pulsed` says that every live channel changes there, and `levels` [4] are the channels'
    calibrated rms, or 0.
    """
    if digits := survey_digits(pulse, start, stop, pulsed, levels):
        return Survey(
            tuple(digits >> 3 * (row + 1) & 7 for row in range(len(pulse))), bool(digits & 1)
        )
    return None
