"""What is left of a stretch once its waves are taken out: the noise, and broad peaks in it.

A broad peak comes from a resonance that is excited at random, or from a line that wanders.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import fdtri

from llrfdiag.estimator.microphonics.series import SeriesFit

# How often noise alone may give a stretch a line.
_FALSE_LINES = 1e-4
# The noise at a line is taken from this many bins to each side.
AROUND = 32
# The fitted drift empties the lowest bins.
_EMPTIED = 2
# Waves within this many bins of each other are one line, whose size or frequency changes.
SAME_LINE = 3.0
# The parts into which a stretch is cut to see whether it is alike throughout.
BLOCKS = 16
# Broad peaks are sought with these widths in bins. Each is compared with the noise from two to four
# widths away, and reaches as far as that begins.
_WIDTHS = (8, 16, 32)
# A broad peak has at least this many times the power on either side of it, and this many times
# what missed pulses copy there. A copy has once that, and its source twice or more.
_ABOVE_SIDES = 5.0
_ABOVE_COPIES = 1.6


class BroadPeak(NamedTuple):
    """Frequencies are in cycles a slot, and the mean square is in the values' unit, squared."""

    frequency: float
    frequency_sigma: float
    # How far it was followed to each side.
    reach: float
    mean_square: float
    mean_square_sigma: float


class ResidualSpectrum:
    """|FFT(residual)|^2 / pulses: the variance of white noise that has each frequency's power."""

    def __init__(self, fit: SeriesFit) -> None:
        self._fit, self._size = fit, 2 << (fit.span - 1).bit_length()
        rows = np.zeros((2, self._size))
        rows[0, fit.slots], rows[1, fit.slots] = fit.residual, 1
        self._power, copies = np.abs(np.fft.fft(rows)) ** 2 / fit.slots.size
        self._bins = np.fft.fftfreq(self._size) * fit.span
        # The share of a line's power that the missed pulses copy to each distance from it.
        distance = np.abs(self._bins)
        copies *= (distance > SAME_LINE) / copies[distance < 1].sum()
        self._copied = np.fft.irfft(np.fft.rfft(self._power) * np.fft.rfft(copies))
        # Noise that fills only a part of the stretch is alike in neighbouring bins.
        energy = np.bincount(fit.slots * BLOCKS // fit.span, fit.residual**2 + fit.least_noise**2)
        self._independent = float(energy.mean() ** 2 / np.mean(energy**2))

    def around(self, frequency: float) -> tuple[float, float]:
        """That variance around a wave, in cycles a slot; and how many independent bins give it."""
        fit = self._fit
        at = frequency * fit.span
        # As far down as up, since noise often rises towards low frequencies.
        reach = min(AROUND, max(at - _EMPTIED, 1.5))
        near = (self._bins >= 0) & (np.abs(self._bins - at) <= reach)
        # Each wave has taken three numbers out of the noise, and a bin holds two.
        bins = near.sum() * fit.span / self._size
        left = max(bins - 1.5 * np.sum(np.abs(fit.frequencies * fit.span - at) <= reach), 0.5)
        noise = max(self._power[near].mean() * bins / left, fit.least_noise**2)
        return noise, max(left * self._independent, 0.5)

    def needed(self, frequency: float) -> float:
        """The sum of squares that a fitted wave has to explain to be a line."""
        noise, m = self.around(frequency)
        # A wave's power over that of noise in m bins exceeds x with the chance (1 + x / m)^-m.
        # The search has about two tries for each slot.
        x = m * ((2 * self._fit.span / _FALSE_LINES) ** (1 / m) - 1)
        # A broad peak cannot be taken out, and its copies stay.
        return float(2 * x * max(noise, self._copied[round(frequency * self._size)]))

    def broad_peaks(self) -> list[BroadPeak]:
        """Those that stand out, and do not overlap."""
        peaks: list[BroadPeak] = []
        found = (peak for width in _WIDTHS for peak in self._peaks_of(width))
        # A peak may show at several widths. Twice the width has to gather a tenth more.
        for peak in sorted(found, key=lambda peak: -peak.mean_square / peak.reach**0.14):
            if all(abs(peak.frequency - each.frequency) > each.reach for each in peaks):
                peaks.append(peak)
        return peaks

    def _peaks_of(self, width: int) -> Iterator[BroadPeak]:
        """Where the mean power in `width` bins exceeds that on both sides, by an F test."""
        fit, power = self._fit, self._power
        if fit.span < 16 * width:
            return
        step = round(width * self._size / fit.span)
        middle, copied = uniform_filter1d([power, self._copied], step, mode="wrap")
        side = uniform_filter1d(power, 2 * step, mode="wrap") + fit.least_noise**2
        sides = np.array([np.roll(side, 3 * step), np.roll(side, -3 * step)])
        m = max(width * self._independent, 1)
        above = max(_ABOVE_SIDES, fdtri(2 * m, 4 * m, 1 - _FALSE_LINES * width / fit.span))
        peaks = (middle > above * sides.max(axis=0)) & (middle > _ABOVE_COPIES * copied)
        # Nearer to 0, the lower side would reach into the drift.
        peaks &= self._bins > 4 * width
        while peaks.any():
            at = int(np.argmax(middle * peaks))
            peaks[max(0, at - 4 * step) : at + 4 * step] = False
            band = np.arange(at - 2 * step, min(at + 2 * step, self._size // 2))
            # Missed pulses have moved a share of the peak into its copies.
            scale = 2 / self._size * fit.span / fit.slots.size
            excess = scale * (power[band] - sides[:, at].mean())
            # A bin's power scatters by as much as its mean, which is half its mean square.
            variance = (scale * power[band]) ** 2 / 2 * self._size / fit.span / self._independent
            if (total := float(excess.sum())) > 0:
                centre = float(np.clip(excess @ band / total, band[0], band[-1]))
                sigma = math.sqrt(variance @ (band - centre) ** 2) / total
                yield BroadPeak(
                    frequency=centre / self._size,
                    frequency_sigma=sigma / self._size,
                    reach=2 * step / self._size,
                    mean_square=total,
                    mean_square_sigma=math.sqrt(variance.sum()),
                )
