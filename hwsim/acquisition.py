"""What the digitizers add to the signals, and when they take their samples.

Offsets, spurs and phase noise are made before the pulse runs, so the feedback acts on them as it
does in a real station. Cable delays and trigger jitter only move the finished record.
"""

import math
from functools import lru_cache

import numpy as np

from llrfdiag.estimator.model import DRIVE, ComplexArray, FloatArray
from llrfdiag.hwsim.settings import Hardware

# Trigger jitter is Gaussian, cut off at this many times its rms.
_JITTER_REACH = 4.0


class Acquisition:
    """The channels of one station. Arrays are [channel, sample]."""

    def __init__(
        self, hardware: Hardware, sample_period_s: float, noise: float, rng: np.random.Generator
    ) -> None:
        self._hardware, self._period_s, self._noise = hardware, sample_period_s, noise
        self._rng, (self._reference_rng,) = rng, rng.spawn(1)
        reach = max(map(abs, hardware.delays_samples))
        reach += _JITTER_REACH * hardware.trigger_jitter_samples
        # A moved record shows up to this many samples from before its start or after its end.
        self.margin = math.ceil(reach) + 2 if reach else 0

    def background(self, noise: ComplexArray) -> ComplexArray:
        """What the channels read without RF: `noise`, offsets and spurs, with a margin each side.

        A spur is  size exp(j (2 pi f t + start)),  with a new random start in each pulse.
        """
        if self.margin:
            more = self._noise * self._rng.standard_normal((2, 4, 2 * self.margin))
            before, after = more.view(np.complex128)
            noise = np.hstack([before, noise, after])
        for row, receiver in enumerate(self._hardware.receivers):
            if receiver.offset:
                noise[row] += receiver.offset
            if receiver.spur:
                start = receiver.spur * np.exp(2j * math.pi * self._rng.random())
                noise[row] += start * _tone(receiver.spur_hz * self._period_s, noise.shape[1])
        return noise

    def oscillator(self, samples: int) -> ComplexArray:
        """exp(j phase) of the receivers' local oscillator at each sample.

        The phase noise has the power spectrum 1 / (1 + (f / corner)^2).
        """
        # About twice the length, or the pulse's end would join up with its start. Round is fast.
        length = 256 * math.ceil(samples / 128)
        shape = _low_pass(self._hardware.phase_noise_corner_hz * self._period_s, length)
        phase = np.fft.irfft(shape * np.fft.rfft(self._rng.standard_normal(length)))[:samples]
        return np.asarray(
            np.exp(1j * math.radians(self._hardware.phase_noise_deg) * phase), np.complex128
        )

    def reference(self, tone: ComplexArray) -> ComplexArray:
        """What the reference channel reads of a tone [samples]."""
        noise = self._reference_rng.standard_normal(2 * tone.size).view(np.complex128)
        return self._hardware.reference_gain * self._digitized(tone + self._noise * noise)

    def record(self, pulse: ComplexArray, background: ComplexArray) -> ComplexArray:
        """Each channel at the times k - delay - jitter, from a pulse that ran a margin longer.

        A cubic interpolates the signal. The background moves by whole samples, since interpolated
        noise would be smaller than real noise, and no longer white.
        """
        margin, hardware = self.margin, self._hardware
        samples = pulse.shape[1] - margin
        jitter = min(max(self._rng.standard_normal(), -_JITTER_REACH), _JITTER_REACH)
        record = np.empty((len(pulse), samples), np.complex128)
        for row, delay in enumerate(hardware.delays_samples):
            start = margin - delay - jitter * hardware.trigger_jitter_samples
            # The drive is a list of numbers, and has no receiver.
            added = background[row] * (row != DRIVE)
            signal = np.concatenate([np.zeros(margin, np.complex128), pulse[row] - added[margin:]])
            record[row] = _interpolated(signal, start, samples) + added[round(start) :][:samples]
        record[:DRIVE] = self._digitized(record[:DRIVE])
        return record

    def _digitized(self, waves: ComplexArray) -> ComplexArray:
        step = self._hardware.adc_step
        return np.asarray(np.round(waves / step) * step) if step else waves


@lru_cache(maxsize=8)
def _tone(turns_per_sample: float, samples: int) -> ComplexArray:
    return np.asarray(np.exp(2j * math.pi * turns_per_sample * np.arange(samples)), np.complex128)


@lru_cache(maxsize=8)
def _low_pass(corner_per_sample: float, length: int) -> FloatArray:
    """A first-order filter's gain at the frequencies of `rfft`; it keeps white noise's rms."""
    gain = 1 / np.hypot(1, np.fft.fftfreq(length) / corner_per_sample)
    return np.asarray(gain[: length // 2 + 1] / math.sqrt(np.mean(gain**2)), np.float64)


def _interpolated(signal: ComplexArray, start: float, samples: int) -> ComplexArray:
    """The signal at start, start + 1 and so on, by Lagrange's cubic through four neighbours."""
    whole, part = math.floor(start), start % 1
    nodes = (-1, 0, 1, 2)
    result = np.zeros(samples, np.complex128)
    for node in nodes:
        weight = math.prod((part - other) / (node - other) for other in nodes if other != node)
        result += weight * signal[whole + node :][:samples]
    return result
