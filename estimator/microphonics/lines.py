"""What one stretch of pulses shows: its spectrum, its rms and its lines."""

import math
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.microphonics.noise import BLOCKS, SAME_LINE, BroadPeak, ResidualSpectrum
from llrfdiag.estimator.microphonics.search import find_waves
from llrfdiag.estimator.microphonics.series import SeriesFit
from llrfdiag.estimator.microphonics.stretches import MOST_SLOTS, Stretch
from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.reasons import NO_REASON, Code, Reason

# A line has no size if the pulses measure one of its two phases this many times worse, in
# variance, than evenly spread pulses would.
_HIDDEN = 30.0
# A broad peak with less than this share of the power at its place is only a sharp line's skirt.
_SKIRT = 0.1
_IN_STEP = Code("in_step", "the line keeps step with the pulses, so its size cannot be known")()


class Line(NamedTuple):
    """An oscillation of the detuning, at the frequency at which the pulses see it."""

    frequency_hz: float
    frequency_sigma_hz: float
    # NaN, as is its sigma, if the pulses meet the line at too few of its phases.
    rms_hz: float
    rms_sigma_hz: float
    # The rms that it adds to the pulses' detuning, which is known even then.
    seen_rms_hz: float = math.nan
    # The share of a long recording in which it was found. The other values are of that part.
    share: float = 1.0
    # For a broad line: how far to each side its rms was gathered. It is 0 for a sharp one.
    reach_hz: float = 0.0

    @property
    def why_unknown(self) -> Reason:
        """The reason that `rms_hz` is NaN, if it is."""
        return _IN_STEP if math.isnan(self.rms_hz) else NO_REASON


class StretchSpectrum(NamedTuple):
    """What one stretch shows. The squares are in Hz^2."""

    # The squared rms at `MOST_SLOTS` / 2 + 1 frequencies, from 0 to half the pulse rate.
    powers: FloatArray
    mean_square: float
    mean_square_sigma: float
    lines: list[Line]
    bin_hz: float
    # Steps and wild pulses.
    jumps: int


def _mean_frequency(fit: SeriesFit, waves: list[int]) -> tuple[float, float]:
    """Of the waves' sum, weighed by its power, in cycles a slot; and its spread, in bins."""
    slots = np.arange(fit.span) - fit.span / 2
    frequencies = fit.frequencies[waves]
    phasors = fit.amplitudes[waves] @ [1, -1j]
    each = phasors[:, None] * np.exp(2j * np.pi * np.outer(frequencies, slots))
    total = each.sum(axis=0)
    power = np.abs(total) ** 2 + 1e-300
    # The rate at which the sum's phase turns.
    moments = ((frequencies @ each) * total.conj()).real / power
    mean = float(np.clip(np.average(moments, weights=power), frequencies.min(), frequencies.max()))
    return mean, math.sqrt(np.average((moments - mean) ** 2, weights=power)) * fit.span


def _line(fit: SeriesFit, waves: list[int], rest: ResidualSpectrum, rate_hz: float) -> Line:
    """The line that these neighbouring waves make up. For one, rms = hypot(a, b) / sqrt(2)."""
    bin_hz, covariance = rate_hz / fit.span, fit.full_covariance()
    each = fit.waves(fit.slots)[waves]
    seen, powers = math.sqrt(np.mean(each.sum(axis=0) ** 2)), np.mean(each**2, axis=1)
    main = waves[int(powers.argmax())]
    frequency, spread = _mean_frequency(fit, waves)
    noise, _ = rest.around(frequency)
    slope = main - fit.frequencies.size
    sigma_hz = math.sqrt(min(noise * covariance[slope, slope], 1.0) + spread**2) * bin_hz
    pair, even = slice(2 * main, 2 * main + 2), 2 / fit.slots.size
    # Several waves hide each other's size, and yet their sum is well known.
    block = covariance[pair, pair] if len(waves) == 1 else np.eye(2) * even
    if np.linalg.eigvalsh(block)[-1] > _HIDDEN * even or (0.5 - frequency) * fit.span < 0.5:
        return Line(frequency * rate_hz, sigma_hz, math.nan, math.nan, seen)
    size = math.hypot(*fit.amplitudes[main])
    along = fit.amplitudes[main] / size
    rms = size / math.sqrt(2) if len(waves) == 1 else seen
    rms_sigma = math.sqrt(noise * (along @ block @ along) / 2)
    return Line(frequency * rate_hz, sigma_hz, rms, rms_sigma, seen)


def _with_broad(lines: list[Line], peak: BroadPeak, rate_hz: float) -> list[Line]:
    """The lines, with a broad peak that takes in the sharp ones on it."""
    centre_hz, reach_hz = peak.frequency * rate_hz, peak.reach * rate_hz
    inside = [line for line in lines if abs(line.frequency_hz - centre_hz) < reach_hz / 2]
    squares = np.array([peak.mean_square, *(line.seen_rms_hz**2 for line in inside)])
    if squares[0] < _SKIRT * squares.sum():
        return lines
    frequencies = np.array([centre_hz, *(line.frequency_hz for line in inside)])
    frequency = float(np.average(frequencies, weights=squares))
    # What looked like sharp lines are a few bins of the same random vibration.
    spread = np.linalg.norm(squares[1:] * (frequencies[1:] - frequency)) / squares.sum()
    sigma = math.hypot(peak.frequency_sigma * rate_hz, spread)
    rms = math.sqrt(squares.sum())
    rms_sigma = math.hypot(peak.mean_square_sigma, *squares[1:] / 2) / (2 * rms)
    broad = Line(frequency, sigma, rms, rms_sigma, rms, reach_hz=reach_hz)
    return [broad, *(line for line in lines if line not in inside)]


def _mean_square(stretch: Stretch, waves: FloatArray) -> tuple[float, float]:
    """About a straight line, with the sigma that its scatter from block to block gives."""
    slots, values, _ = stretch
    squares = (values - np.polyval(np.polyfit(slots, values - waves, 1), slots)) ** 2
    # A steady wave's square swings too, but that makes its mean no less certain.
    blocks = [block.mean() for block in np.array_split(squares - waves**2, BLOCKS)]
    return float(squares.mean()), float(np.std(blocks, ddof=1)) / math.sqrt(BLOCKS)


def stretch_spectrum(stretch: Stretch) -> StretchSpectrum:
    """The spectrum, the rms and the lines of one stretch of detunings in Hz."""
    fit, rate_hz = SeriesFit(stretch.slots, stretch.values), stretch.rate_hz
    found, rest = find_waves(fit)
    apart = np.diff(fit.frequencies[found]) * fit.span > SAME_LINE
    waves = fit.waves(np.arange(fit.span))
    lines, whole = [], fit.filled(fit.residual)
    for group in np.split(found, np.flatnonzero(apart) + 1) if found else ():
        lines.append(_line(fit, list(group), rest, rate_hz))
        wave = waves[group].sum(axis=0)
        # Where the size is unknown, so is the wave between the pulses. Such a wave also coincides
        # with its mirror image, which would double its power.
        whole += fit.filled(wave[fit.slots]) / math.sqrt(2) if lines[-1].why_unknown else wave
    for peak in rest.broad_peaks():
        lines = _with_broad(lines, peak, rate_hz)
    window = np.hanning(fit.span + 2)[1:-1]
    powers = 2 * np.abs(np.fft.rfft(whole * window, MOST_SLOTS) / window.sum()) ** 2
    jumps = len(fit.steps) + stretch.slots.size - fit.slots.size
    mean_square = _mean_square(stretch, waves[found].sum(axis=0)[stretch.slots])
    return StretchSpectrum(powers, *mean_square, lines, rate_hz / fit.span, jumps)
