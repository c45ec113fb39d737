"""The spectrum of the detuning from pulse to pulse. docs/explanation/microphonics.md explains it.

A series is cut into steady stretches. Each gets its own spectrum and lines, and those are averaged.
"""

import math
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.microphonics.lines import Line, StretchSpectrum, stretch_spectrum
from llrfdiag.estimator.microphonics.noise import SAME_LINE
from llrfdiag.estimator.microphonics.stretches import FEWEST_PULSES, MOST_SLOTS, steady_stretches
from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.reasons import NO_REASON, Code, Reason

MOST_LINES = 5
# The length of every known spectrum.
POINTS = MOST_SLOTS // 2 + 1
# Pulse rates within this share of each other are the same.
_SAME_RATE = 0.005
# A line has to be found in this share of the pulses. Noise gives a long recording a few by chance.
_LEAST_SHARE = 0.02
_MOST_FOLLOWED = 64
# A line that wanders is still the same within this many standard deviations of its frequency.
_WANDERING = 4.0
# If more than this share of the pulses have another's timestamp, the clock is too coarse.
_SHARED_TIMES = 0.02
# A sigma that no number of pulses lessens, as a share of an rms: the detuning's scale has one, and
# its mean over the flattop is a little less than a line's true size.
_SCALE_SIGMA = 0.005
# Larger times and detunings are garbage, and their squares could overflow.
_LARGEST = 1e15

_TOO_FEW = Code("few_detunings", "it needs {needed} pulses with a known detuning, and has {known}")
_NO_TIMES = Code("no_timestamps", "the pulses have no timestamps that tell them apart")
_UNSTEADY = Code("unsteady_rate", "no {needed} pulses with a known detuning come at a steady rate")


class Spectrum(NamedTuple):
    """If `why_unknown` gives a reason, the arrays are empty and the numbers are NaN."""

    # From 0 to half the pulse rate.
    frequencies_hz: FloatArray
    # Scaled so that a line's peak is its rms.
    amplitudes_hz: FloatArray
    # Of the pulses' detuning about a straight line. It includes the noise of the measurement.
    rms_hz: float
    rms_sigma_hz: float
    # The strongest first.
    lines: tuple[Line, ...]
    # Of the pulses that have a detuning: half the machine's, if every second one has none.
    pulse_rate_hz: float
    why_unknown: Reason = NO_REASON
    # How many pulses it is made of.
    pulses: int = 0
    # The steps and wild pulses that count in the rms, but not in the amplitudes and the lines.
    jumps: int = 0


def unknown_spectrum(why: str) -> Spectrum:
    """A spectrum that cannot be known, for this reason."""
    return Spectrum(np.empty(0), np.empty(0), math.nan, math.nan, (), math.nan, Reason.of(why))


class _Mean:
    """The mean of a value over stretches, each weighed by its pulses."""

    def __init__(self) -> None:
        self.pulses, self.value = 0, math.nan
        self._count, self._scatter, self._variance = 0, 0.0, 0.0

    def add(self, pulses: int, value: float, sigma: float = 0.0) -> None:
        if math.isnan(value):
            return
        before = self.value if self.pulses else value
        self.pulses += pulses
        self.value = before + (value - before) * pulses / self.pulses
        self._count += 1
        self._scatter += pulses * (value - before) * (value - self.value)
        self._variance += (pulses * sigma) ** 2

    @property
    def scatter(self) -> float:
        """The standard deviation from stretch to stretch."""
        return math.sqrt(abs(self._scatter) / self.pulses)

    @property
    def sigma(self) -> float:
        """From the stretches' sigmas, or from their scatter if that is larger."""
        if not self.pulses:
            return math.nan
        scatter = self.scatter**2 / max(self._count - 1, 1)
        return math.sqrt(max(self._variance / self.pulses**2, scatter))


class _TrackedLine:
    """One line, from stretch to stretch."""

    def __init__(self, bin_hz: float) -> None:
        self._bin_hz = bin_hz
        self.frequency, self._rms, self._seen, self._reach = _Mean(), _Mean(), _Mean(), _Mean()

    def distance(self, line: Line, bin_hz: float) -> float:
        """Below 1 if a stretch with this resolution has found the same line."""
        reach = max(line.reach_hz, self._reach.value) / 2
        near = max(
            SAME_LINE * max(bin_hz, self._bin_hz), reach, _WANDERING * self.frequency.scatter
        )
        return abs(line.frequency_hz - self.frequency.value) / near

    def add(self, pulses: int, line: Line) -> None:
        self.frequency.add(pulses, line.frequency_hz, line.frequency_sigma_hz)
        self._rms.add(pulses, line.rms_hz, line.rms_sigma_hz)
        self._seen.add(pulses, line.seen_rms_hz)
        self._reach.add(pulses, line.reach_hz)

    @property
    def energy(self) -> float:
        return self._seen.value**2 * self._seen.pulses

    def line(self, pulses: int) -> Line:
        frequency, rms = self.frequency, self._rms
        size = rms.value if 2 * rms.pulses > frequency.pulses else math.nan
        sigma = math.hypot(rms.sigma, _SCALE_SIGMA * size)
        share, seen, reach = frequency.pulses / pulses, self._seen.value, self._reach.value
        return Line(frequency.value, frequency.sigma, size, sigma, seen, share, reach)


class _AtOneRate:
    """The sum of the stretches that have the same pulse rate."""

    def __init__(self) -> None:
        self.rate, self._mean_square = _Mean(), _Mean()
        self._powers, self._jumps = np.zeros(POINTS), 0
        self._followed: list[_TrackedLine] = []

    def add(self, pulses: int, rate_hz: float, found: StretchSpectrum) -> None:
        self.rate.add(pulses, rate_hz)
        self._mean_square.add(pulses, found.mean_square, found.mean_square_sigma)
        self._powers += pulses * found.powers
        self._jumps += found.jumps
        free, self._followed = self._followed, []
        for line in sorted(found.lines, key=lambda line: -line.seen_rms_hz):
            away = [each.distance(line, found.bin_hz) for each in free]
            known = min(away, default=math.inf) < 1
            followed = free.pop(int(np.argmin(away))) if known else _TrackedLine(found.bin_hz)
            followed.add(pulses, line)
            self._followed.append(followed)
        self._followed = sorted(self._followed + free, key=lambda each: -each.energy)
        del self._followed[_MOST_FOLLOWED:]

    def spectrum(self) -> Spectrum:
        pulses, rate_hz = self.rate.pulses, self.rate.value
        lines = []
        for rank, followed in enumerate(self._followed):
            line = followed.line(pulses)
            # Now and then, a line that wanders splits in two.
            beside = any(other.distance(line, 0) < 2 for other in self._followed[:rank])
            if line.share >= (0.5 if beside else _LEAST_SHARE):
                lines.append(line)
        rms = math.sqrt(self._mean_square.value)
        sigma = self._mean_square.sigma / (2 * rms) if rms else 0.0
        return Spectrum(
            frequencies_hz=np.linspace(0, rate_hz / 2, POINTS),
            amplitudes_hz=np.sqrt(self._powers / pulses),
            rms_hz=rms,
            rms_sigma_hz=math.hypot(sigma, _SCALE_SIGMA * rms),
            lines=tuple(lines[:MOST_LINES]),
            pulse_rate_hz=rate_hz,
            pulses=pulses,
            jumps=self._jumps,
        )


class SpectrumAverage:
    """The spectrum of a series that comes in pieces, in memory that does not grow with it."""

    def __init__(self) -> None:
        self._known = self._timed = 0
        self._rates: list[_AtOneRate] = []

    def add(self, times_s: FloatArray, detuning_hz: FloatArray) -> None:
        """Take the next piece, as `detuning_spectrum` takes a whole series."""
        times_s, detuning_hz = np.asarray(times_s, float), np.asarray(detuning_hz, float)
        if times_s.ndim != 1 or times_s.shape != detuning_hz.shape:
            raise ValueError(f"times of shape {times_s.shape} for detunings of {detuning_hz.shape}")
        known = np.abs(detuning_hz) < _LARGEST
        timed = known & (np.abs(times_s) < _LARGEST)
        self._known += int(known.sum())
        # Complex numbers sort by their real part first. A pulse that is there twice counts once.
        pulses = np.unique(times_s[timed] + 1j * detuning_hz[timed])
        times_s, first = np.unique(pulses.real, return_index=True)
        if times_s.size < (1 - _SHARED_TIMES) * pulses.size:
            return
        self._timed += times_s.size
        for stretch in steady_stretches(times_s, pulses.imag[first]):
            self._at(stretch.rate_hz).add(
                stretch.slots.size, stretch.rate_hz, stretch_spectrum(stretch)
            )

    def _at(self, rate_hz: float) -> _AtOneRate:
        for each in self._rates:
            if math.isclose(each.rate.value, rate_hz, rel_tol=_SAME_RATE):
                return each
        self._rates.sort(key=lambda each: -each.rate.pulses)
        self._rates[_MOST_FOLLOWED:] = []
        self._rates.append(_AtOneRate())
        return self._rates[-1]

    def spectrum(self) -> Spectrum:
        """Of the pulses so far. If their rate changed, of the rate that most of them had."""
        if self._rates:
            return max(self._rates, key=lambda each: each.rate.pulses).spectrum()
        why = _NO_TIMES if self._timed < FEWEST_PULSES else _UNSTEADY
        why = _TOO_FEW if self._known < FEWEST_PULSES else why
        return unknown_spectrum(why(needed=FEWEST_PULSES, known=self._known))


def detuning_spectrum(times_s: FloatArray, detuning_hz: FloatArray) -> Spectrum:
    """The spectrum of a series of pulses.

    times_s: each pulse's time in s, from any zero and in any order [pulses].
    detuning_hz: its detuning in Hz [pulses]. A pulse without one may be NaN, or left out.
    """
    average = SpectrumAverage()
    average.add(times_s, detuning_hz)
    return average.spectrum()
