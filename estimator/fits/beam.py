"""The beam, whatever its size, shape and timing.

A beam b of phase p against the field puts Re(b / x) into the load, and tan(p) times as much across
it, where it looks like detuning. The load is measured at every instant, so with the `remainder`

    detuning = Im(remainder) - tan(p) Re(remainder)

Only p is needed. It shows where the load steps or ramps, because the detuning itself is smooth.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibration.record import Calibration
from llrfdiag.estimator.fits.beam_phase import PhaseTracker
from llrfdiag.estimator.fits.coupler import CouplerFit
from llrfdiag.estimator.fits.loss import Loss
from llrfdiag.estimator.fits.remainder import remainder, slant, step_noise
from llrfdiag.estimator.fits.smooth import BENDS, eliminate, smooth_fit
from llrfdiag.estimator.jit import brief
from llrfdiag.estimator.model import Cavity, ComplexArray, FloatArray
from llrfdiag.estimator.phasor import power
from llrfdiag.estimator.waves import Span, Waves

__all__ = ["UNIT_NOISE", "Beam", "BeamFit", "gate_shares"]

# The columns of the fit. NOISE is made up, and shows how much of LOAD is noise too.
_PATTERN, _NOISE, _GATE, _LOAD, _TARGET = range(5)
UNIT_NOISE = np.random.default_rng(0).standard_normal((2, 1024))


class BeamFit(NamedTuple):
    """The beam of one pulse. Sizes are shares of the field."""

    # tan(p), or 0 where there is no load.
    slant: float
    # A beam that puts no load along the field: its part across it, within the configured gate.
    quadrature: float
    # The beam over the field while it lasts, or 0.
    phasor: complex
    # The sigma of the flattop's mean detuning, in half-bandwidths, with the largest cause in words.
    detuning_sigma: float
    why_vague: str
    # For the calibration: the `remainder`, and the `walk` and `bend` that this pulse showed.
    steps: ComplexArray
    roughness: tuple[float, float]


@brief
def gate_shares(steps: int, on: int, block: int, gate_on: int, gate_off: int) -> FloatArray:
    """The share [steps] of each step's triangular weights that lies within a gate of samples."""
    shares = np.zeros(steps)
    for j in range(steps):
        for edge, sign in ((gate_on, 1.0), (gate_off, -1.0)):
            x = min(1.0, max(-1.0, (on + (j + 1) * block - 0.5 - edge) / block))
            shares[j] += sign * (x - 0.5 * x * abs(x))
    return shares


@brief
def _loads(steps: ComplexArray, extra_loss: float, start: int, stop: int) -> tuple[float, float]:
    """The mean load from step `start` to `stop`, and its level while the beam lasts."""
    loads = -steps[0, start:stop].real - extra_loss
    mean = product = 0.0
    for j in range(loads.size):
        mean += loads[j]
    # Steps that are three apart share no noise.
    for j in range(loads.size - 3):
        product += loads[j] * loads[j + 3]
    rough = max(1.0, product / mean**2 * loads.size) * mean / loads.size
    level = count = 0.0
    for j in range(1, loads.size - 1):
        if min(loads[j - 1] / rough, loads[j + 1] / rough) > 0.75:
            level += loads[j]
            count += 1
    return mean / loads.size, level / count if count else rough


@brief
def _series(
    steps: ComplexArray,
    first: int,
    weak: float,
    extra_loss: float,
    beam: complex,
    mean_slant: float,
    pattern: FloatArray,
    gate: FloatArray,
    unit_noise: FloatArray,
    white_variance: float,
    walk_variance: float,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The running sums of the fit's columns, with their noise, where the field is above `weak`."""
    start, stop = first, steps.shape[1]
    while start < stop and not power(steps[1, start]) * weak**2 < 1:
        start += 1
    while stop > start and not power(steps[1, stop - 1]) * weak**2 < 1:
        stop -= 1
    series = np.empty((5, stop - start))
    white, walk = np.empty(stop - start), np.empty(stop - start)
    usual = drift = gated = load = target = 0.0
    for j in range(start, stop):
        row, k = j - start, j % unit_noise.shape[1]
        white[row] = white_variance * power(steps[1, j])
        walk[row] = walk_variance * power(steps[1, j])
        along = steps[0, j].real + extra_loss
        load += along
        target += steps[0, j].imag - (slant(beam, steps[1, j], mean_slant) - mean_slant) * along
        usual += pattern[min(j, pattern.size - 1)]
        gated -= gate[j] if j < gate.size else 0.0
        drift += math.sqrt(walk[row]) * unit_noise[0, k]
        series[_PATTERN, row], series[_GATE, row] = usual, gated
        series[_NOISE, row] = drift + math.sqrt(white[row]) * unit_noise[1, k]
        series[_LOAD, row], series[_TARGET, row] = load, target
    return series, white, walk


@brief
def _solve(gram: FloatArray) -> tuple[float, float, float, float, float]:
    """The slant and its variance; the gate's weight and its variance; the gate's gain in chi^2."""
    # The usual detuning is there at about its own size, more at a higher field.
    gram[_PATTERN, _PATTERN] += 1.0
    gram[_PATTERN, _TARGET] += 1.0
    gram[_TARGET, _PATTERN] += 1.0
    eliminate(gram, _PATTERN)
    # Noise in the load would pull the slant towards 0.
    noise = gram[_NOISE, _NOISE]
    signal = gram[_LOAD, _LOAD] - noise
    found, variance = 0.0, math.inf
    if signal > noise / 2:
        found = gram[_LOAD, _TARGET] / signal
        variance = (1 + noise / signal) / signal + (found * noise / signal) ** 2 / 8
    gated = gram[_GATE, _TARGET] / gram[_GATE, _GATE]
    gain = gated * gram[_GATE, _TARGET] - gram[_LOAD, _TARGET] ** 2 / gram[_LOAD, _LOAD]
    return found, variance, gated, 1 / gram[_GATE, _GATE], gain


class Beam:
    """Finds each pulse's beam, and keeps what the pulses have shown of its phase."""

    def __init__(self, cavity: Cavity, calibration: Calibration) -> None:
        self._windows = windows = cavity.windows
        self._bandwidth, self._lead = cavity.bandwidth, calibration.lead_samples
        self._healthy = healthy = calibration.noise
        self._pattern = np.array(healthy.detuning_pattern or (0.0,))
        steps = (windows.end - windows.on) // windows.block
        self._gate = gate_shares(
            steps, windows.on, windows.block, windows.beam_on, windows.beam_off
        )
        self.walks = np.array([healthy.walk])
        self.bends = (
            BENDS[1::2].copy() if healthy.bend is None else healthy.bend * 100.0 ** np.arange(5)
        )
        self.tracker = PhaseTracker(calibration.beam)

    def fit(
        self, waves: Waves, span: Span, coupler: CouplerFit, loss: Loss, turn: float, doubted: str
    ) -> BeamFit:
        """`turn` is the forward monitor's drift in radians, which turns every wave but no beam.

        A pulse that is `doubted` does not teach the tracker.
        """
        windows, healthy, z = self._windows, self._healthy, tuning.SIGNIFICANCE
        on, block, bandwidth = windows.on, windows.block, self._bandwidth
        end = min(span.rf_end, windows.off) + windows.tail
        steps = remainder(
            waves.pickup[:end], waves.forward, bandwidth, self._lead, loss.coupling, on, block
        )
        start = (span.flattop - on) // block
        stop = max(start + 1, (span.flattop_end - on) // block - 1)
        mean, level = _loads(steps, loss.extra, start, stop)

        # What noise and the calibration leave in either part of the flattop's mean remainder.
        white, walk = step_noise(coupler.noise, healthy.pickup_share, bandwidth, block)
        length = stop - start
        noise = math.sqrt(2 * white / length**2 + walk / length)
        field = waves.mean_field or 1
        drive = waves.mean_forward / field
        # The scale's sigmas hold for the calibration's flattop, and grow with the way from there.
        size_sigma, phase_sigma = healthy.scale_sigma
        change = drive - (healthy.usual_drive or 1)
        scale, image = 1 + abs(change.real), waves.image_doubt(healthy) * abs(drive)
        monitors = coupler.monitor_sigma if coupler.apart else 0.0
        misfit = tuning.MISFIT_SHARE * coupler.excess
        model = math.hypot(healthy.model_error, healthy.cross_talk_sigma, coupler.doubt, monitors)
        load_bias = math.hypot(size_sigma * scale, phase_sigma * change.imag, image, model, misfit)
        load_sigma = math.hypot(noise, load_bias, loss.sigma)
        loaded = abs(mean) > max(z * load_sigma, tuning.SMALLEST_BEAM * mean / (level or 1))

        angle = cmath.phase(field) - turn
        slanted, variance = self.tracker.expect(angle)
        quadrature, roughness = 0.0, (math.nan, math.nan)
        if loaded or windows.beam_off > windows.beam_on:
            beam = field * complex(1, slanted)
            first = -((on - span.first) // block)
            series = _series(
                steps, first, tuning.WEAK_FIELD, loss.extra, beam, slanted, self._pattern,
                self._gate, UNIT_NOISE, white, walk,
            )  # fmt: skip
            if series[1].size > 2 * tuning.FEWEST_SAMPLES:
                fit = smooth_fit(*series, self.walks, self.bends)
                roughness = fit.walk, fit.bend
                found, spread, gated, gate_variance, gain = _solve(fit.gram)
                gate_sigma = math.sqrt(abs(gate_variance) + load_bias * load_bias)
                across = max(z * gate_sigma, z * abs(level) * loaded, tuning.SMALLEST_BEAM)
                if gain > z * z and abs(gated) > across:
                    quadrature, loaded, slanted, variance = gated, False, 0.0, 0.0
                    noise = math.hypot(noise, gate_sigma)
                elif loaded and spread < math.inf and not (loss.varied or doubted):
                    spread += (load_bias / level) ** 2 * (1 + found * found)
                    slanted, variance = self.tracker.update(angle, found, spread)

        # A load too small to call beam may still be one, and so may a loss that came late.
        unsure = variance + slanted * slanted * (not loaded or loss.varied)
        slanted *= loaded
        beam_sigma = math.hypot(mean * math.sqrt(unsure), slanted * load_sigma)
        turned = math.hypot(phase_sigma * scale, size_sigma * change.imag, image)
        wobble = math.sqrt(2) * healthy.phase_noise / (bandwidth * block * length)
        doubts = {
            "the signals are too noisy": math.hypot(noise, wobble),
            "the calibration does not fix the forward wave well enough": math.hypot(turned, model),
            "forward and reflected do not add up to the pickup": misfit,
            "the loaded Q changed during the pulse"
            if loss.varied
            else "the beam's phase is not known well enough": beam_sigma,
        }
        phasor = complex(level, quadrature + level * slanted) if loaded or quadrature else 0j
        sigma, why = math.hypot(*doubts.values()), max(doubts, key=doubts.__getitem__)
        return BeamFit(slanted, quadrature, phasor / loss.coupling, sigma, why, steps, roughness)
