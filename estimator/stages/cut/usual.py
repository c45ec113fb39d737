"""What a station's pulses show when they are not cut, and so is no cause of a trip."""

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.compilable import compilable, mirrored
from llrfdiag.estimator.model import Cavity, FloatArray, Windows
from llrfdiag.estimator.stages.fits.beam import BeamFit
from llrfdiag.estimator.stages.fits.beam_end import (
    SLICES,
    beam_ends,
    typical_load,
)
from llrfdiag.estimator.stages.fits.loss import CavityLoss
from llrfdiag.estimator.stages.waves import Span

# What is usual is taken over about so many pulses.
_USUAL_PULSES = 256
# Beam may differ from pulse to pulse, and within one, by this factor and this much.
BEAM_FACTOR, BEAM_MARGIN = 1.5, 0.1


@mirrored
class Usual:
    """Remembers where the beam ends, how heavy it is, and how far the cavity is detuned."""

    _windows: Windows
    _bandwidth: float
    _half_bandwidth_hz: float
    _flattop_detuning: float
    _has_pattern: bool
    # The pulses so far, and their `beam_ends` in the last two runs of `_USUAL_PULSES`.
    _pulses: int
    _beam_ends: tuple[int, int]
    heaviest: float
    # The last beam's part across the field, if it was found by its gate.
    across: float
    # The mean and the largest size of the detuning, against the calibration's.
    detuned: tuple[float, float]
    remembers = ("_pulses", "_beam_ends", "heaviest", "across", "detuned")

    def __init__(self, cavity: Cavity, calibration: Calibration) -> None:
        self._windows, self._bandwidth = cavity.windows, cavity.bandwidth
        self._half_bandwidth_hz, pattern = (
            cavity.half_bandwidth_hz,
            calibration.noise.detuning_pattern,
        )
        self._pattern, self._has_pattern = np.array(pattern or (0.0,)), bool(pattern)
        self._flattop_detuning = self.detuning(cavity.windows.flattop, cavity.windows.off)
        self._pulses, self._beam_ends, self.heaviest, self.detuned = 0, (0, 0), 0.0, (0.0, 0.0)
        self.across = 0.0

    @compilable
    def beam_of(self, span: Span, loss: CavityLoss, beam: BeamFit) -> complex:
        """b / x. A load that is too uncertain to be called beam still shows where it ends."""
        if not beam.hidden:
            return beam.phasor
        on, block = self._windows.on, self._windows.block
        start, stop = (span.flattop - on) // block, (span.flattop_end - on) // block - 1
        return complex(typical_load(beam.steps, loss.extra, start, stop))

    @compilable
    def learn(
        self, span: Span, loss: CavityLoss, beam: BeamFit, detuning: float, swing_hz: float
    ) -> None:
        """Take a pulse that was not cut.

        The flattop's `detuning` is in radians a sample, and its `swing_hz` may be NaN.
        """
        on, _, off, _, _, _, block = self._windows
        keep, phasor = 1 - 1 / _USUAL_PULSES, self.beam_of(span, loss, beam)
        self._pulses, level = self._pulses + 1, phasor.real
        if self._pulses % _USUAL_PULSES == 0:
            self._beam_ends = (0, self._beam_ends[0])
        ends, blocks = 0, (off - on) // block
        if beam.quadrature:
            ends = 1 << min(SLICES - 1, (beam.gate_off - on) * SLICES // (blocks * block))
        elif level:
            stop = (span.flattop_end - on) // block + 1
            ends = beam_ends(beam.steps, loss.extra, level, stop, blocks)
        self._beam_ends = (self._beam_ends[0] | ends, self._beam_ends[1])
        if phasor:
            self.across = beam.quadrature
        self.heaviest = max(keep * self.heaviest, abs(phasor))
        size, (mean, largest) = (
            abs(detuning / self._bandwidth - self._flattop_detuning),
            self.detuned,
        )
        if not self._has_pattern and swing_hz > 0:
            size += swing_hz / self._half_bandwidth_hz
        if size == size:
            self.detuned = (
                mean + (size - mean) / min(self._pulses, _USUAL_PULSES),
                max(keep * largest, size),
            )

    def detuning(self, start: int, stop: int) -> float:
        """The calibration's mean detuning between two samples."""
        on, block, last = self._windows.on, self._windows.block, self._pattern.size - 1
        first = min(max(0, (start - on) // block - 1), last)
        return float(self._pattern[first : max(first + 1, (stop - on) // block - 1)].mean())

    def course(self, samples: int) -> FloatArray:
        """The calibration's detuning at each of the first samples."""
        steps = self._windows.on + self._windows.block * (1 + np.arange(self._pattern.size))
        return np.asarray(np.interp(np.arange(samples), steps, self._pattern))

    def partial_sigma(self, span: Span) -> float:
        """How far the mean detuning of a whole flattop may be from that of this one's part."""
        if not self._has_pattern:
            return self.detuned[1] * tuning.MISFIT_SHARE
        return abs(self.detuning(span.flattop, span.flattop_end) - self._flattop_detuning)

    def beam_ends_between(self, start: float, stop: float) -> bool:
        """Whether a recent pulse's beam ended between these samples."""
        on, _, off, _, _, _, block = self._windows
        per_sample = SLICES / ((off - on) // block * block)
        low, high = (min(SLICES - 1, max(0, int((it - on) * per_sample))) for it in (start, stop))
        ends = self._beam_ends[0] | self._beam_ends[1]
        return any(ends >> bit & 1 for bit in range(low, high + 1))
