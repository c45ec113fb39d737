"""Spurs: steady tones that the receivers add, with a new phase in every pulse.

Calibration finds their frequencies. In each pulse and channel, a spur's phasor is measured in short
segments, beside a parabola for the signal, and the quietest segments count the most.
"""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import median_filter

from llrfdiag.estimator import tuning
from llrfdiag.estimator.compilable import compilable, interpreted, mirrored
from llrfdiag.estimator.jit import compiled
from llrfdiag.estimator.lanes import LANES, counting, put, summed, take, take_every, where
from llrfdiag.estimator.model import ComplexArray, FloatArray, IntArray
from llrfdiag.estimator.phasor import energy, power, scaled


def _segment(frequency: float) -> int:
    """The samples in two periods, which a parabola cannot follow, or enough to judge the noise."""
    return max(round(2 / abs(frequency)), 4 * tuning.FEWEST_SAMPLES)


def find_spurs(residuals: ComplexArray) -> tuple[float, ...]:
    """The three main lines in the coupler's residuals [pulses, samples], in cycles a sample."""
    samples, padding = residuals.shape[1], 4
    window = np.hanning(samples)
    spectrum = np.mean(np.abs(np.fft.fft(residuals * window, padding * samples)) ** 2, axis=0)
    frequencies = np.fft.fftfreq(spectrum.size)
    floor = np.repeat(median_filter(spectrum[::padding], 31, mode="wrap"), padding)
    peaks = (spectrum > np.roll(spectrum, 1)) & (spectrum >= np.roll(spectrum, -1))
    peaks &= (
        spectrum
        > tuning.SIGNIFICANCE**2 * floor + (tuning.LEAST_NOISE * np.abs(residuals).max()) ** 2
    )
    # A slower tone would leave too few segments, and counts as noise.
    peaks &= np.abs(frequencies) * samples > 2 * tuning.FEWEST_SAMPLES
    found: list[float] = []
    for k in sorted(np.flatnonzero(peaks), key=lambda k: -spectrum[k]):
        low, top, high = np.log(spectrum.take([k - 1, k, k + 1], mode="wrap"))
        line = float(frequencies[k] + (low - high) / (low - 2 * top + high) / (2 * spectrum.size))
        # Side lobes, and lines that a segment cannot tell apart, go with the stronger line.
        if all(abs(line - other) * _segment(other) > 1 for other in found):
            found.append(line)
    return tuple(found[:3])


@compiled
def _remove(
    wave: ComplexArray, tone: ComplexArray, probe: ComplexArray, smooth: FloatArray
) -> None:
    """wave -= A tone, in place; both are [samples]. A is a weighted mean over the segments of

        sum(segment conj(probe)) / sum(|probe|^2),  turned back to sample 0

    with 1 / the segment's residual as its weight. `smooth` [3, segment] is an orthonormal basis of
    the parabolas, and `probe` [segment] is what they leave of the tone.
    """
    size, norm = probe.size, energy(probe)
    phasors, weights = 0j, 0.0
    # Each lane takes a segment.
    for start in range(0, wave.size - size + 1, size * LANES):
        level = line = bow = along = 0j
        whole = 0.0
        for k in range(size):
            s = take_every(wave, start + k, size)
            whole += power(s)
            level += s * smooth[0, k]
            line += s * smooth[1, k]
            bow += s * smooth[2, k]
            along += s * probe[k].conjugate()
        rest = whole - power(level) - power(line) - power(bow) - power(along) / norm
        # A segment without noise is padding.
        counts = (rest > 1e-13 * whole) & (counting(start, size) <= wave.size - size)
        weight = where(counts, 1 / rest, 0.0)
        phasors += along * take_every(tone, start, size).conjugate() * weight
        weights += weight
    if summed(weights):
        phasor = scaled(summed(phasors), 1 / (norm * summed(weights)))
        for k in range(0, wave.size, LANES):
            put(wave, k, take(wave, k) - phasor * take(tone, k))


@mirrored
class Spurs:
    """Removes tones of these frequencies, in cycles a sample."""

    _sizes: IntArray
    _tones: ComplexArray
    _probes: ComplexArray
    _smooth: FloatArray
    renews = ("_tones", "_probes", "_smooth")

    def __init__(self, frequencies: Sequence[float]) -> None:
        self._frequencies, self._sizes = (
            frequencies,
            np.array(list(map(_segment, frequencies)), int),
        )
        self._lay_out(0)

    @compilable
    def removed(self, pulse: ComplexArray) -> ComplexArray:
        """The three measured channels of a pulse [3 or 4, samples], without the tones."""
        if not self._sizes.size:
            return pulse[:3]
        if pulse.shape[1] > self._tones.shape[1] and not self._lay_out(pulse.shape[1]):
            return pulse[:3]
        clean = pulse[:3].copy()
        for spur in range(self._sizes.size):
            probe = self._probes[spur, : self._sizes[spur]]
            for channel in range(3):
                _remove(clean[channel], self._tones[spur], probe, self._smooth[spur])
        return clean

    @interpreted(False)
    def _lay_out(self, samples: int) -> bool:
        """Make the tables of `_remove` for so many samples."""
        count, longest = self._sizes.size, self._sizes.max(initial=0)
        self._tones = np.exp(2j * np.pi * np.outer(self._frequencies, np.arange(samples)))
        self._probes = np.zeros((count, longest), np.complex128)
        self._smooth = np.zeros((count, 3, longest))
        for spur, size in enumerate(self._sizes):
            tone = np.exp(2j * np.pi * self._frequencies[spur] * np.arange(size))
            smooth = np.linalg.qr(np.vander(np.linspace(-1, 1, size), 3))[0].T
            self._smooth[spur, :, :size] = smooth
            self._probes[spur, :size] = tone - smooth.T @ (smooth @ tone)
        return True
