"""The reference channel: a steady tone that went through the same local oscillator.

    reference(t) = level exp(j (oscillator(t) + cable))

Its phase is taken out of the three measured channels in two parts. What moves within the pulse is
taken out here, sample by sample, if they show it too. The flattop's mean may be the reference's own
cable, and so is left to `stages.attribution`.

The phase is filtered to what stands above its own noise, and taken out only if forward then follows
the command more closely (without a drive, if the pickup gets steadier). So a glitch in the
reference alone only widens its sigma, but a spur as large as the oscillator's noise may be passed
on. A steady tone cannot show its own receiver's flaws, so they are taken to be as large as the
others'. While it is missing, the oscillator's last known drift is still taken out, until a restart.
"""

import math
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration, ReferenceZero
from llrfdiag.estimator.compilable import compilable, mirrored
from llrfdiag.estimator.jit import compiled
from llrfdiag.estimator.lanes import (
    LANES,
    any_of,
    counting,
    delayed,
    largest,
    put,
    summed,
    take,
    where,
)
from llrfdiag.estimator.model import (
    DRIVE,
    FORWARD,
    PICKUP,
    REFLECTED,
    ComplexArray,
    FloatArray,
    Windows,
)
from llrfdiag.estimator.phasor import (
    angles,
    overlap,
    power,
    root_sum_square,
    turns,
    wrapped,
)
from llrfdiag.estimator.reasons import NO_REASON, Code, Reason
from llrfdiag.estimator.stages.screening.pulse import CHECK_CABLE, DEAD, FROZEN
from llrfdiag.estimator.stages.screening.repeats import REPEATED

# A sample carries the tone if its amplitude is within this factor of the tone's.
_STEADY = 1.25
# Each band of the phase is this many times slower than the one before.
_BAND = 5


class Tone(NamedTuple):
    """The reference in one pulse, unless there is a `flaw`. Phases are in radians."""

    level: float
    # The mean on the flattop, or wherever else the tone is, and the sigma of that.
    phase: float
    sigma: float
    # The phase about that mean [samples], without the channel's own noise.
    course: FloatArray
    flaw: Reason


class ReferenceFit(NamedTuple):
    """The reference's phase against its zero in radians, or NaN with the reason."""

    drift: float
    sigma: float
    why_unknown: Reason


_NAME = "reference"
_NO_REFERENCE = Code("no_reference", "there is no reference input")()
_NO_ZERO = Code("no_zero", "the calibration has no zero for the reference yet")()
_UNSTEADY = Code("unsteady", "{channel} is unsteady, and the other channels are not")(_NAME)
_MISSING = Code("missing", "{channel} is missing, NaN or infinite")(_NAME)
_NO_TONE = Code(
    "no_tone", "{channel} is dead, or too weak for its noise: it holds no steady tone", CHECK_CABLE
)(_NAME)
_DEAD, _FROZEN, _REPEATED = DEAD(_NAME), FROZEN(_NAME), REPEATED(_NAME)


@compiled
def _unwrap(phases: FloatArray) -> None:
    """In place, against the recent mean, so that one wild sample cannot slip a whole turn."""
    recent = 0.0
    for k in range(phases.size):
        if phases[k] == phases[k]:
            phases[k] -= math.tau * math.floor((phases[k] - recent) / math.tau + 0.5)
            recent += (phases[k] - recent) / 4


@compiled
def _known_sum(phases: FloatArray) -> tuple[float, int]:
    """The sum of the samples that are not NaN, and their number."""
    total, count = 0.0, 0
    for k in range(phases.size):
        known = phases[k] == phases[k]
        total, count = total + (phases[k] if known else 0.0), count + known
    return total, count


@compiled
def _phases(
    wave: ComplexArray, level: float, start: int, stop: int, phases: FloatArray
) -> tuple[float, float, int]:
    """Fill `phases` [samples] in radians, unwrapped, about their mean; 0 where there is no tone.

    `wave` [samples] is the raw reference, and `level` its amplitude. Returns the mean phase from
    sample `start` to `stop`, the noise of one sample in radians, and how many samples the mean has.
    The noise is that of the amplitude, which the oscillator does not move:

        noise^2 = mean((|wave[k]|^2 - |wave[k - 1]|^2)^2) / (8 level^4)
    """
    low, high = (level / _STEADY) ** 2, (level * _STEADY) ** 2
    first = 0
    while first < wave.size - 1 and not low < power(wave[first]) < high:
        first += 1
    back, last_sizes, rough, pairs, turned = wave[first].conjugate(), math.nan, 0.0, 0.0, False
    for k in range(0, wave.size, LANES):
        z = take(wave, k)
        has_tone = (low < power(z)) & (power(z) < high)
        phase, sizes = angles(z * back, has_tone), where(has_tone, power(z), math.nan)
        put(phases, k, where(has_tone, phase, math.nan))
        turned |= any_of(has_tone & (abs(phase) > math.pi / 2))
        step, last_sizes = sizes - delayed(sizes, last_sizes, 1), sizes
        rough += where(step == step, step * step, 0.0)
        pairs += where(step == step, 1.0, 0.0)
    if turned:
        _unwrap(phases)
    (anywhere, count), (inside, within) = _known_sum(phases), _known_sum(phases[start:stop])
    if 2 * summed(pairs) <= count:
        return math.nan, math.nan, 0
    mean = inside / within if within else anywhere / count
    for k in range(0, wave.size, LANES):
        phase = take(phases, k)
        put(phases, k, where(phase == phase, phase - mean, 0.0))
    noise = math.sqrt(summed(rough) / (8 * summed(pairs))) / level**2
    return mean - math.atan2(back.imag, back.real), noise, within or count


@compiled
def _without_noise(phases: FloatArray, noise: float) -> FloatArray:
    """A Wiener filter in a few bands, each the difference of two running means.

        kept = phases - sum over bands of band min(1, noise's energy in it / band's energy)

    `phases` [samples] and their white `noise` are in radians. So phase noise is followed sample by
    sample, while a quiet oscillator does not pass the channel's noise on to the others.
    """
    samples = phases.size
    sums, running = np.empty(samples), 0.0
    for k in range(samples):
        sums[k] = running = running + phases[k]
    kept, faster, band = phases.copy(), phases.copy(), np.empty(samples)
    width = 1
    while _BAND * _BAND * width < samples:
        half, squares = _BAND * width // 2, 0.0
        for k in range(0, samples, LANES):
            at = counting(k, 1)
            upper = where(at + half < samples, take(sums, k + half), running)
            count = np.minimum(at + half + 1, samples) - np.maximum(at - half, 0)
            slower = where(at < samples, (upper - take(sums, k - half - 1)) / count, 0.0)
            change = take(faster, k) - slower
            squares += change * change
            put(band, k, change)
            put(faster, k, slower)
        its_noise = samples * noise**2 * (1 - 1 / _BAND) / width
        dropped = min(1.0, its_noise / (summed(squares) + 1e-300))
        for k in range(0, samples, LANES):
            put(kept, k, take(kept, k) - take(band, k) * dropped)
        width *= _BAND
    return kept


@compiled
def _level(wave: ComplexArray) -> float:
    """The amplitude that a sixteenth of a few dozen samples reach; NaN if none is finite.

    Some systems send the tone in only a part of the record, and a spike must not set its level.
    """
    step = max(1, wave.size // 64)
    powers, count = np.empty(wave.size // step + 1), 0
    for k in range(0, wave.size, step):
        powers[count] = power(wave[k])
        count += powers[count] < math.inf
    level = math.nan
    for _ in range(count - count * 15 // 16):
        top = 0
        for k in range(count):
            top = k if powers[k] > powers[top] else top
        level, powers[top] = powers[top], -1.0
    return math.sqrt(level)


@compiled
def _extremes(course: FloatArray) -> tuple[float, float, float]:
    """The least and the greatest of a course [samples], and its sum of squares."""
    lows, highs, squares = math.inf, -math.inf, 0.0
    for k in range(0, course.size, LANES):
        phases = take(course, k)
        within = where(counting(k, 1) < course.size, phases, course[0])
        lows, highs = np.minimum(lows, within), np.maximum(highs, within)
        squares += phases * phases
    return -largest(-lows), largest(highs), summed(squares)


@compiled
def _steadied(pulse: ComplexArray, course: FloatArray, start: int, stop: int) -> ComplexArray:
    """A copy of a pulse [3 or 4, samples], its measured rows times exp(-j course [samples]).

    Outside the samples from `start` to `stop`, the course may go on, but not run wild.
    """
    (low, high, _), result = _extremes(course[start:stop]), np.empty_like(pulse)
    for k in range(0, pulse.shape[1], LANES):
        back = turns(-np.minimum(np.maximum(take(course, k), 2 * low - high), 2 * high - low))
        for channel in range(len(pulse)):
            wave = take(pulse[channel], k)
            put(result[channel], k, wave * back if channel < DRIVE else wave)
    return result


@compiled
def _follows_better(
    pulse: ComplexArray,
    mix: tuple[complex, complex],
    course: FloatArray,
    expected: ComplexArray,
    start: int,
) -> bool:
    """Whether |sum(F conj(expected))| from `start` on grows if F is turned by -course [samples].

    F is that `mix` of the raw forward and reflected channels.
    """
    forward, reflected, before, after = pulse[FORWARD], pulse[REFLECTED], 0j, 0j
    for k in range(start, expected.size, LANES):
        wave = mix[0] * take(forward, k) + mix[1] * take(reflected, k)
        along = wave * take(expected, k).conjugate()
        before, after = before + along, after + along * turns(-take(course, k))
    return power(summed(after)) > power(summed(before))


@compiled
def _overlap(wave: ComplexArray, other: ComplexArray) -> complex:
    return overlap(wave, other)


@compilable
def steadied_by_pickup(
    pulse: ComplexArray, course: FloatArray, windows: Windows
) -> tuple[ComplexArray, bool]:
    """A pulse [3 or 4, samples], without the course if the pickup then moves less on the flattop.

    Also returns whether that is so.
    """
    steadied = _steadied(pulse, course, windows.flattop, windows.off)
    flattop = slice(windows.flattop, windows.off)
    before, after = pulse[PICKUP][flattop], steadied[PICKUP][flattop]
    calmer = _overlap(after[1:], after).real > _overlap(before[1:], before).real
    return steadied if calmer else pulse, calmer


@compilable
def read_tone(wave: ComplexArray, windows: Windows) -> Tone:
    """From the raw reference [samples]."""
    level, phases = _level(wave), np.empty(wave.size)
    if not level < 1e90:
        return Tone(level, math.nan, math.nan, phases, _MISSING)
    phase, noise, count = _phases(wave, level, windows.flattop, windows.off, phases)
    if count < tuning.FEWEST_SAMPLES or not noise < (_STEADY - 1) / tuning.COVERAGE:
        return Tone(level, math.nan, math.nan, phases, _NO_TONE)
    return Tone(level, phase, noise / math.sqrt(count), _without_noise(phases, noise), NO_REASON)


def _likely_flaws(calibration: Calibration) -> tuple[float, float]:
    """The rms offset and IQ imbalance of the measured channels, as shares of their signals.

    A steady tone cannot show those of its own receiver, which is taken to be like the others.
    """
    receivers = calibration.receivers
    levels = zip(receivers, calibration.levels, strict=False)
    offset = math.hypot(*(abs(each.offset) / level for each, level in levels if level))
    image = math.hypot(*(abs(each.image) for each in receivers))
    count = math.sqrt(len(receivers))
    return offset / count, math.hypot(image / count, calibration.noise.image_sigma)


@mirrored
class ReferenceReader:
    """Reads each pulse's reference, and remembers enough of the last to notice that it froze."""

    needs = _NAME
    _has_zero: bool
    _zero: ReferenceZero
    _forward_mix: tuple[complex, complex]
    _windows: Windows
    _flaws: tuple[float, float]
    # What tells the last pulse's reference and its pickup from any other's.
    _last: tuple[float, float]
    remembers = ("_last",)

    def __init__(self, calibration: Calibration, windows: Windows) -> None:
        zero = calibration.reference
        self._has_zero, self._zero = zero is not None, zero or ReferenceZero()
        self._forward_mix, self._flaws = calibration.forward_mix, _likely_flaws(calibration)
        self._windows, self._last = windows, (math.nan, math.nan)

    @compilable
    def take_out(
        self, pulse: ComplexArray, wave: ComplexArray, expected: ComplexArray
    ) -> tuple[ComplexArray, ReferenceFit]:
        """A screened pulse [3 or 4, samples] without the course of the reference, and its drift.

        `wave` [samples] is the reference, and `expected` [samples] the forward wave by the command.
        Each is empty if there is none.
        """
        if not wave.size:
            return pulse, ReferenceFit(math.nan, math.nan, _NO_REFERENCE)
        tone = read_tone(wave, self._windows)
        flaw = tone.flaw or self._flaw(tone, pulse)
        if flaw:
            return pulse, ReferenceFit(math.nan, math.nan, flaw)
        (steadied, shared), sigma = self._if_shared(pulse, tone.course, expected), tone.sigma
        if not self._has_zero:
            return steadied, ReferenceFit(math.nan, math.nan, _NO_ZERO)
        if not shared:
            # The course is then this channel's own noise or glitch, and need not be white.
            own = tone.course[self._windows.flattop : self._windows.off]
            sigma = math.sqrt(sigma**2 + _extremes(own)[2] / (own.size * tuning.BLOCKS))
        drift = wrapped(tone.phase - self._zero.phase, math.tau)
        if sigma > max(tuning.CHAIN_WANDER, abs(drift) / tuning.COVERAGE):
            return steadied, ReferenceFit(math.nan, math.nan, _UNSTEADY)
        # The zero holds what those flaws did to the phase there, but not once the tone has turned.
        offset, image = self._flaws
        flaws = root_sum_square(offset * math.sin(drift / 2), image * math.sin(drift))
        return steadied, ReferenceFit(
            drift, root_sum_square(sigma, math.sqrt(2) * flaws), NO_REASON
        )

    @compilable
    def _if_shared(
        self, pulse: ComplexArray, course: FloatArray, expected: ComplexArray
    ) -> tuple[ComplexArray, bool]:
        """As `steadied_by_pickup`, if forward then follows the command better.

        Feedback hides a slow course from the pickup, so that is only the second-best test.
        """
        if not expected.size:
            return steadied_by_pickup(pulse, course, self._windows)
        on, off = self._windows.on, self._windows.off
        if _follows_better(pulse, self._forward_mix, course, expected[:off], on):
            return _steadied(pulse, course, on, off), True
        return pulse, False

    @compilable
    def _flaw(self, tone: Tone, pulse: ComplexArray) -> Reason:
        stretch = pulse[PICKUP][self._windows.flattop :][: tuning.BLOCKS]
        pickup = _overlap(stretch, stretch).real
        before, self._last = self._last, (tone.phase + tone.sigma, pickup)
        repeated = self._last[0] == before[0] and pickup != before[1]
        if tone.level < tuning.SILENT * self._zero.level:
            return _DEAD
        # A tone without noise repeats rightly.
        if tone.sigma > tuning.LEAST_NOISE:
            return _REPEATED if repeated else NO_REASON
        low, high, _ = _extremes(tone.course)
        return _FROZEN if self._zero.noisy and low == high else NO_REASON
