"""Finds the waves in a stretch of pulses.

The strongest peak is fitted and taken out, and with it go the copies that missed pulses make of it.
Then the next is sought. At the end each must stand out of the noise that is left around it.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from llrfdiag.estimator.microphonics.noise import AROUND, SAME_LINE, ResidualSpectrum
from llrfdiag.estimator.microphonics.series import SeriesFit
from llrfdiag.estimator.model import ComplexArray, FloatArray

# A peak is tried if its power is this many times the median around it.
_PROMISING = 16.0
_MOST_WAVES = 8
# Peaks are sought at this many frequencies for each bin, or up to twice as many.
_FINER = 4
# A peak is taken for a copy if missed pulses would copy this share of its power from elsewhere.
_COPY = 0.1
# Anything with fewer cycles in the stretch is drift. This many such waves may be fitted, where
# their copies would otherwise show.
_FEWEST_CYCLES = 3
_DRIFT_WAVES = 2
# A fast wave is no line if any change of up to this many cycles in the stretch would do as well.
_WANDER_CYCLES = 8


def _gains(fit: SeriesFit, pattern: ComplexArray) -> FloatArray:
    """Lomb's periodogram: how much of the residual a wave would explain, but for a factor.

    pattern: W(f), the transform of the pulses' slots, with W(0) = 1 [size].
    With the residual's transform Y(f), the result [size / 2 + 1] is
    (|Y|^2 - Re(Y^2 conj W(2 f))) / (1 - |W(2 f)|^2).
    """
    y = np.fft.rfft(np.bincount(fit.slots, fit.residual), pattern.size)
    # Where the pulses see only one phase of a wave, |W| is 1 and the fraction would be 0 / 0.
    w = 0.999 * np.append(pattern[::2], 1)
    return np.asarray((np.abs(y) ** 2 - (y * y * w.conj()).real) / (1 - np.abs(w) ** 2))


def _narrow_peaks(fit: SeriesFit, size: int) -> NDArray[np.bool_]:
    """Where the residual's spectrum [size / 2 + 1] stands well above its surroundings."""
    power = np.abs(np.fft.rfft(fit.filled(fit.residual), size)) ** 2
    # With infinity below frequency 0, the median follows a spectrum that rises steeply towards it.
    padded = np.concatenate((np.full(AROUND, np.inf), power[::_FINER]))
    width = 2 * min(AROUND, size // _FINER // 4) + 1
    around = median_filter(padded, width, mode="mirror")[AROUND:].repeat(_FINER)[: power.size]
    return np.asarray(power > _PROMISING * np.maximum(around, fit.span * fit.least_noise**2))


def _next_wave(fit: SeriesFit) -> float | None:
    """The frequency at which to fit one more wave, in cycles a slot."""
    size = _FINER << (fit.span - 1).bit_length()
    pattern = np.fft.fft(np.bincount(fit.slots) / fit.slots.size, size)
    gains, cycles = _gains(fit, pattern), np.fft.rfftfreq(size) * fit.span
    for taken in (0, *fit.frequencies):
        gains[np.abs(cycles - taken * fit.span) < 0.75] = 0
    tried = _narrow_peaks(fit, size) & (cycles >= _FEWEST_CYCLES)
    if np.sum(fit.frequencies * fit.span < _FEWEST_CYCLES) < _DRIFT_WAVES:
        copy = np.abs(pattern[: cycles.size][cycles > 2 * _WANDER_CYCLES]).max(initial=0) ** 2
        tried |= (cycles < _FEWEST_CYCLES) & (gains * copy > _PROMISING * np.median(gains))
    if not (gains * tried).any():
        return None
    peak = int(np.argmax(gains * tried))
    # The peak may be a copy of something stronger and broader, which then goes first.
    index = np.arange(gains.size)
    copied = np.maximum(np.abs(pattern[index - peak]), np.abs(pattern[(index + peak) % size])) ** 2
    source = (gains * copied > _COPY * gains[peak]) & (np.abs(cycles - cycles[peak]) > SAME_LINE)
    source[peak] = True
    return float(np.argmax(gains * source) / size)


def find_waves(fit: SeriesFit) -> tuple[list[int], ResidualSpectrum]:
    """Fit the waves. Returns which of them are lines, by rising frequency, and what is left."""
    for _ in range(min(_MOST_WAVES, fit.slots.size // 10)):
        if (frequency := _next_wave(fit)) is None:
            break
        fit.set_frequencies(np.append(fit.frequencies, frequency))
        fit.take_out_jumps()
    wander = min(_WANDER_CYCLES, fit.slots.size // 16)
    while (fast := np.flatnonzero(fit.frequencies * fit.span >= _FEWEST_CYCLES)).size:
        noise = ResidualSpectrum(fit)
        # Where pulses are missing in a pattern, a few fast waves can add up to a slow change.
        slow = fit.frequencies * fit.span < 2 * wander
        explained = np.where(slow, fit.explained(0), fit.explained(wander))
        margins = explained[fast] / [noise.needed(each) for each in fit.frequencies[fast]]
        if margins.min() > 1:
            return [int(wave) for wave in fast[np.argsort(fit.frequencies[fast])]], noise
        fit.set_frequencies(np.delete(fit.frequencies, fast[margins.argmin()]))
    return [], ResidualSpectrum(fit)
