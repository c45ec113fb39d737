"""A detuning or a loss that had only begun to grow when the RF was cut."""

import cmath
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.model import BoolArray, Cavity, ComplexArray, FloatArray
from llrfdiag.estimator.stages.cut.sign import Shown, Sign, sign_of
from llrfdiag.estimator.stages.fits.beam_phase import PhaseTracker
from llrfdiag.estimator.stages.fits.residual import cavity_residual
from llrfdiag.estimator.stages.rf_end import RfEnd
from llrfdiag.estimator.stages.waves import Waves
from llrfdiag.estimator.trips import TripCause

# A fit has up to so many steps, of which at least so many show the course before the departure.
_STEPS, _BEFORE = 40, 12
# A departure has reached this many half-bandwidths. The model's own flaws make smaller ones.
_LEAST = 0.025
# It is this many times as steep as the course before it, and so steep that in the length of the
# RF pulse it would reach so many half-bandwidths. Heat and Lorentz force work more slowly.
_STEEPER, _IN_A_PULSE = 4.0, 1.0
# A hundred starts are tried on a scatter that is itself estimated, so it must gain this much.
_GAIN = 3 * tuning.PENALTY
# Its start is known to this share of its length, since it need not grow in a straight line.
_SHAPE_SIGMA = 0.1
# It lies within this tangent of the direction of a detuning, or of a loss.
_ASIDE = 0.2


class Departure(NamedTuple):
    """Times are in samples."""

    time: float
    sigma: float
    # What it has added to the residual r by the cut, in half-bandwidths.
    size: complex
    # By how much it lowers chi-square, against the scatter that is left.
    gain: float
    # The slope of the course before it, in half-bandwidths a sample.
    slope_before: complex


def fit_departure(times: FloatArray, r: ComplexArray, gated: BoolArray, end: float) -> Departure:
    """The time T at which r leaves a straight course, by least squares:

        r(t) = a + b t + g gated(t) + size max(t - T, 0) / (end - T)

    times, r and gated [steps], with times in samples. `gated` says which are in the beam's gate.
    """
    step = np.diff(times).min()
    starts = np.arange(times[_BEFORE], times[-1] - step / 2, step / 2)
    course = np.column_stack([np.ones(times.size), times - end, gated])
    solve = np.linalg.pinv(course, 1e-9)
    ramps = np.maximum(times[:, None] - starts, 0) / (end - starts)
    shapes, rest = ramps - course @ (solve @ ramps), r - course @ (solve @ r)
    norms = np.maximum(np.sum(shapes**2, axis=0), 1e-12)
    sizes = rest @ shapes / norms
    gains = np.abs(sizes) ** 2 * norms
    best = int(gains.argmax())
    left = max(float(np.sum(np.abs(rest) ** 2) - gains[best]), tuning.LEAST_NOISE**2)
    gains = gains * 2 * (times.size - course.shape[1] - 2) / left
    rivals = starts[gains >= gains[best] - tuning.PENALTY]
    spread = float(np.abs(rivals - starts[best]).max()) / tuning.COVERAGE
    sigma = math.hypot(spread, step / 2, _SHAPE_SIGMA * (end - starts[best]))
    slope = (solve @ (r - sizes[best] * ramps[:, best]))[1]
    return Departure(float(starts[best]), sigma, complex(sizes[best]), float(gains[best]), slope)


class Departures:
    """For a cavity that has the calibrated half-bandwidth."""

    def __init__(self, cavity: Cavity, calibration: Calibration) -> None:
        self._windows, self._bandwidth = cavity.windows, cavity.bandwidth
        self._length = cavity.windows.off - cavity.windows.on
        self._lead = calibration.lead_samples
        self._pattern = np.array(calibration.noise.detuning_pattern or (0.0,))
        blocks = 1 + np.arange(self._pattern.size)
        self._pattern_times = cavity.windows.on + cavity.windows.block * blocks

    def find(self, shown: Shown, tracker: PhaseTracker, beam: complex) -> Sign | None:
        """Of the fits that show one, the finest. `beam` is the `beam_of` the pulse."""
        end, named = shown.end, []
        # Beam that has only begun does not yet show its phase.
        tan, variance = tracker.expect(cmath.phase(shown.waves.pickup[end.start]) - shown.turn)
        sigma, own = math.sqrt(variance), math.tan(cmath.phase(beam))
        # A steep beam that has no edge before the cut shows its phase only in whole pulses.
        if beam.imag and not abs(tan) > max(tuning.STEEP_TAN_PHASE, abs(own)):
            tan, sigma = own, 0.0
        for it in self._fits(shown.waves, end):
            rate = abs(it.size) / (end.start - it.time)
            steep = max(_STEEPER * abs(it.slope_before), _IN_A_PULSE / self._length)
            stands_out = it.gain > _GAIN and abs(it.size) > _LEAST and rate > steep
            if stands_out and (cause := self._cause(it.size, shown, tan, sigma)):
                named.append((it, cause))
        if not named:
            return None
        best, cause = min(named, key=lambda pair: pair[0].sigma)
        return sign_of(cause, end)._replace(began=best.time, began_sigma=best.sigma)

    def _cause(self, size: complex, shown: Shown, tan: float, sigma: float) -> TripCause | None:
        """None if beam that ramps or ends may have moved r so. `tan` is that of its phase."""
        no_beam = self._windows.gated and shown.end.time < self._windows.beam_on
        if abs(size.real) < _ASIDE * abs(size.imag):
            return TripCause.DETUNING if no_beam or 2 * _ASIDE * abs(tan) < 1 else None
        if not abs(size.imag) < -_ASIDE * size.real:
            return None
        aside = tuning.COVERAGE * math.hypot(size.imag / size.real, sigma)
        decay = shown.decay
        lasts = decay.loss - tuning.COVERAGE * decay.loss_sigma > self._bandwidth * (1 + _LEAST)
        return TripCause.LOSS if no_beam or lasts or abs(tan) > max(_ASIDE, aside) else None

    def _fits(self, waves: Waves, end: RfEnd) -> Iterator[Departure]:
        """Over the last few samples before the cut, and over twice as many each time."""
        windows, stop = self._windows, end.start
        weak = np.flatnonzero(np.abs(waves.pickup[:stop]) < tuning.WEAK_FIELD)
        first, block = max(windows.on, int(weak.max(initial=0))) + 1, 1
        while (steps := min(_STEPS, (stop - first) // block - 1)) > _BEFORE + 2:
            start = stop - (steps + 1) * block
            given = waves.pickup[: stop + 1], waves.forward, self._bandwidth, self._lead
            r = cavity_residual(*given, 1.0, start, block)[0]
            times = start + block * (1.0 + np.arange(steps))
            r = r - 1j * np.interp(times, self._pattern_times, self._pattern)
            # The beam's front has a shape of its own, which the few steps after it may share.
            front, reach = windows.beam_on if windows.gated else -math.inf, block + windows.block
            after = times > front + reach
            kept = (times < front - reach) | (after & (after.sum() >= _BEFORE // 2))
            if kept.sum() > _BEFORE + 2:
                yield fit_departure(times[kept], r[kept], after[kept], stop)
            block *= 2
