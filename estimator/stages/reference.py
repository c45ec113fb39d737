"""The reference channel: a steady tone that went through the same local oscillator.

    reference(t) = level exp(j (oscillator(t) + cable))

Its phase is taken out of the three measured channels in two parts. What moves within the pulse is
taken out here, sample by sample, if they show it too. The flattop's mean may be the reference's own
cable, and so is left to `stages.attribution`.
"""

import copy
import math
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.jit import compiled
from llrfdiag.estimator.model import DRIVE, FORWARD, PICKUP, ComplexArray, FloatArray, Windows
from llrfdiag.estimator.phasor import angle, power, turn
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.estimator.reasons import NO_REASON, Code, Reason
from llrfdiag.estimator.stages.fits.amplifier import DriveChain
from llrfdiag.estimator.stages.screening.pulse import CHECK_CABLE, DEAD, FROZEN
from llrfdiag.estimator.stages.screening.repeats import REPEATED

# A sample carries the tone if its amplitude is within this factor of the tone's.
_STEADY = 1.25
# Each band of the phase is this many times slower than the one before.
_BAND = 5


class Tone(NamedTuple):
    """The reference in one pulse. Phases are in radians."""

    level: float
    # The mean on the flattop, or wherever else the tone is, and the sigma of that.
    phase: float
    sigma: float
    # The phase about that mean [samples], without the channel's own noise.
    course: FloatArray


class ReferenceFit(NamedTuple):
    """The reference's phase against its zero in radians, or NaN with the reason."""

    drift: float = math.nan
    sigma: float = math.nan
    why_unknown: Reason = NO_REASON


_NO_REFERENCE = Code("no_reference", "there is no reference input")()
_NO_ZERO = Code("no_zero", "the calibration has no zero for the reference yet")()
_UNSTEADY = Code("unsteady", "{channel} is unsteady, and the other channels are not")
_MISSING = Code("missing", "{channel} is missing, NaN or infinite")
_NO_TONE = Code(
    "no_tone", "{channel} is dead, or too weak for its noise: it holds no steady tone", CHECK_CABLE
)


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
    back, before = 0j, math.nan
    recent = rough = inside = anywhere = 0.0
    pairs = within = count = 0
    for k in range(wave.size):
        size = power(wave[k])
        if not low < size < high:
            phases[k] = before = math.nan
            continue
        if not count:
            back = wave[k].conjugate()
        phase = angle(wave[k] * back)
        # Against the recent mean, so that one wild sample cannot slip a whole turn.
        phases[k] = phase = phase - math.tau * math.floor((phase - recent) / math.tau + 0.5)
        recent += (phase - recent) / 4
        if before == before:
            rough, pairs = rough + (size - before) ** 2, pairs + 1
        before, anywhere, count = size, anywhere + phase, count + 1
        if start <= k < stop:
            inside, within = inside + phase, within + 1
    if 2 * pairs <= count:
        return math.nan, math.nan, 0
    mean = inside / within if within else anywhere / count
    for k in range(wave.size):
        phases[k] = phases[k] - mean if phases[k] == phases[k] else 0.0
    noise = math.sqrt(rough / (8 * pairs)) / level**2
    return mean - math.atan2(back.imag, back.real), noise, within or count


@compiled
def _without_noise(phases: FloatArray, noise: float) -> FloatArray:
    """A Wiener filter in a few bands, each the difference of two running means.

        kept = phases - sum over bands of band min(1, noise's energy in it / band's energy)

    `phases` [samples] and their white `noise` are in radians. So phase noise is followed sample by
    sample, while a quiet oscillator does not pass the channel's noise on to the others.
    """
    samples = phases.size
    sums = np.zeros(samples + 1)
    for k in range(samples):
        sums[k + 1] = sums[k] + phases[k]
    kept, faster, slower = phases.copy(), phases.copy(), np.empty(samples)
    width = 1
    while _BAND * _BAND * width < samples:
        half, energy = _BAND * width // 2, 1e-300
        for k in range(samples):
            first, last = max(0, k - half), min(samples, k + half + 1)
            slower[k] = (sums[last] - sums[first]) / (last - first)
            energy += (faster[k] - slower[k]) ** 2
        dropped = min(1.0, samples * noise**2 * (1 - 1 / _BAND) / width / energy)
        for k in range(samples):
            kept[k] -= dropped * (faster[k] - slower[k])
        faster, slower, width = slower, faster, _BAND * width
    return kept


@compiled
def _turned_back(pulse: ComplexArray, course: FloatArray) -> ComplexArray:
    """A copy of a pulse [3 or 4, samples], its measured rows times exp(-j course [samples])."""
    result = pulse.copy()
    for k in range(pulse.shape[1]):
        back = turn(-course[k])
        for channel in range(DRIVE):
            result[channel, k] *= back
    return result


def _steadied(pulse: Pulse, course: FloatArray, checked: slice) -> Pulse:
    """Outside the samples that can be checked, the course may go on, but not run wild."""
    low, high = course[checked].min(), course[checked].max()
    course = np.minimum(np.maximum(course, 2 * low - high), 2 * high - low)
    return pulse.holding(_turned_back(pulse.samples, course))


def steadied_by_pickup(pulse: Pulse, course: FloatArray, windows: Windows) -> Pulse:
    """Without the course if the pickup then moves less on the flattop; or else the pulse itself."""
    flattop = slice(windows.flattop, windows.off)
    steadied = _steadied(pulse, course, flattop)
    before, after = (each.samples[PICKUP, flattop] for each in (pulse, steadied))
    calmer = np.vdot(after[:-1], after[1:]).real > np.vdot(before[:-1], before[1:]).real
    return steadied if calmer else pulse


def read_tone(wave: ComplexArray, windows: Windows) -> Tone | Reason:
    """From the raw reference [samples]; or why it cannot be used."""
    # Some systems send the tone in only a part of the record, and a spike must not set its level.
    sizes = np.sort(np.abs(wave[:: max(1, wave.size // 64)]))
    level = float(sizes[np.searchsorted(sizes, math.inf) * 15 // 16])
    if not level < 1e90:
        return _MISSING(ReferenceReader.needs)
    phases = np.empty(wave.size)
    phase, noise, count = _phases(wave, level, windows.flattop, windows.off, phases)
    if count < tuning.FEWEST_SAMPLES or not noise < (_STEADY - 1) / tuning.COVERAGE:
        return _NO_TONE(ReferenceReader.needs)
    return Tone(level, phase, noise / math.sqrt(count), _without_noise(phases, noise))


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


class ReferenceReader:
    """Reads each pulse's reference, and remembers enough of the last to notice that it froze."""

    needs = "reference"

    def __init__(
        self, calibration: Calibration, chain: DriveChain | None, windows: Windows
    ) -> None:
        self._zero, self._forward_mix = calibration.reference, np.array(calibration.forward_mix)
        self._chain, self._windows = chain, windows
        self._offset, self._image = _likely_flaws(calibration)
        # What tells a pulse's reference and its pickup from any other's, for the last two pulses.
        self._before = self._last = (math.nan, math.nan)

    def before_last_pulse(self) -> "ReferenceReader":
        """A copy that judges the last pulse as this one did."""
        twin = copy.copy(self)
        twin._last = self._before
        return twin

    def take_out(self, pulse: Pulse, wave: ComplexArray | None) -> tuple[Pulse, ReferenceFit]:
        """A screened pulse without the course of the reference [samples], and that one's drift."""
        if wave is None:
            return pulse, ReferenceFit(why_unknown=_NO_REFERENCE)
        tone = read_tone(wave, self._windows)
        if isinstance(tone, Reason):
            return pulse, ReferenceFit(why_unknown=tone)
        if flaw := self._flaw(tone, pulse):
            return pulse, ReferenceFit(why_unknown=flaw)
        steadied, sigma = self._if_shared(pulse, tone.course), tone.sigma
        if not self._zero:
            return steadied, ReferenceFit(why_unknown=_NO_ZERO)
        if steadied is pulse:
            # The course is then this channel's own noise or glitch, and need not be white.
            own = tone.course[self._windows.flattop : self._windows.off]
            sigma = math.sqrt(sigma**2 + own @ own / (own.size * tuning.BLOCKS))
        drift = math.remainder(tone.phase - self._zero.phase, math.tau)
        if sigma > max(tuning.CHAIN_WANDER, abs(drift) / tuning.COVERAGE):
            return steadied, ReferenceFit(why_unknown=_UNSTEADY(self.needs))
        # The zero holds what those flaws did to the phase there, but not once the tone has turned.
        flaws = math.hypot(self._offset * math.sin(drift / 2), self._image * math.sin(drift))
        return steadied, ReferenceFit(drift, math.hypot(sigma, math.sqrt(2) * flaws))

    def _if_shared(self, pulse: Pulse, course: FloatArray) -> Pulse:
        """Without the course if forward then follows the command better; or else the pulse itself.

        Feedback hides a slow course from the pickup, so that is only the second-best test.
        """
        if not (self._chain and self._chain.needs in pulse):
            return steadied_by_pickup(pulse, course, self._windows)
        driven = slice(self._windows.on, self._windows.off)
        steadied = _steadied(pulse, course, driven)
        expected = self._chain.expect(pulse[self._chain.needs])[driven].conj()
        before, after = (
            abs(self._forward_mix @ (each.samples[FORWARD:DRIVE, driven] @ expected))
            for each in (pulse, steadied)
        )
        return steadied if after > before else pulse

    def _flaw(self, tone: Tone, pulse: Pulse) -> Reason:
        pickup = abs(pulse.samples[PICKUP, self._windows.flattop :][: tuning.BLOCKS].sum())
        self._before, self._last = self._last, (tone.phase + tone.sigma, pickup)
        repeated = self._last[0] == self._before[0] and pickup != self._before[1]
        if self._zero and tone.level < tuning.SILENT * self._zero.level:
            return DEAD(self.needs)
        # A tone without noise repeats rightly.
        if tone.sigma > tuning.LEAST_NOISE:
            return REPEATED(self.needs) if repeated else NO_REASON
        frozen = self._zero and self._zero.noisy and not np.ptp(tone.course)
        return FROZEN(self.needs) if frozen else NO_REASON
