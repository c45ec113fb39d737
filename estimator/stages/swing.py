"""The swing of the detuning over the flattop, which a piezo has to remove.

The `cavity_residual` gives the detuning at each step, but so noisily that its extremes would be the
noise's. So a polynomial is fitted to it, of no higher degree than the pulse calls for. The swing
is that curve's, from its lowest point to its highest. The symbols are those of `fits/`.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.compilable import compilable, interpreted, mirrored
from llrfdiag.estimator.jit import compiled
from llrfdiag.estimator.model import Cavity, ComplexArray, FloatArray, Windows
from llrfdiag.estimator.phasor import root_sum_square
from llrfdiag.estimator.reasons import NO_REASON, Code
from llrfdiag.estimator.result import Estimate
from llrfdiag.estimator.stages.fits.beam import BeamFit
from llrfdiag.estimator.stages.fits.load import gate_shares
from llrfdiag.estimator.stages.fits.loss import CavityLoss
from llrfdiag.estimator.stages.fits.residual import cavity_residual, step_noise
from llrfdiag.estimator.stages.waves import Span, Waves

# The highest degree follows about six cycles of a mechanical mode in the flattop.
_MOST_TERMS = 26
# A term has to lower chi squared by this much.
_LEAST_GAIN = 5.0
# So many terms beyond the last may hold something that the noise hides.
_UNSEEN = 2
# What no smooth curve follows, as a sigma: a share of the swing, and one of the half-bandwidth.
_ROUGH_SHARE, _ROUGH = 0.002, 5e-4
# A load that is less than this share of the field brings little of the detuning's sigma.
_LARGE_LOAD = 0.3
_FEWEST_STEPS = 12
_POINTS = 96
# The extremes are mostly at the flattop's ends, where a polynomial is least certain. So the fit
# reaches into the fill and the decay, by this share of the flattop, or of a time constant if less.
_MARGIN, _MARGIN_DECAY = 0.12, 0.3

NO_SWING = Estimate(reason=Code("not_superconducting", "the cavity is not superconducting")())
_TOO_SHORT = Code("swing_too_short", "the flattop is too short to follow the detuning in it")()
_NO_FIELD = Code("swing_weak_field", "the field is too weak in a part of the flattop")()


def is_superconducting(cavity: Cavity) -> bool:
    """Narrower than a pulsed copper cavity can be; or narrow, and far overcoupled."""
    return cavity.half_bandwidth_hz < (10e3 if cavity.kappa > 1.8 else 1e3)


class _Basis(NamedTuple):
    """Polynomials of rising degree, whose weights have independent noise of the same size."""

    # What gives each weight from the steps [terms, steps].
    weights: FloatArray
    # The polynomials from the flattop's start to its end [terms, `_POINTS`].
    curves: FloatArray
    # The Cholesky factor of the steps' noise: 1 over its diagonal, and the entry beside it.
    whitening: FloatArray
    # The share of each step that lies within the beam gate.
    gate: FloatArray


_NO_BASIS = _Basis._make([*np.zeros((3, 0, 0)), np.zeros(0)])


@functools.lru_cache(maxsize=128)
def _basis(windows: Windows, start: int, steps: int, end: int, white: float, walk: float) -> _Basis:
    """For so many steps from sample `start`, and a flattop up to sample `end`.

    `white` and `walk` are those of `step_noise`, for a noise of 1.
    """
    degree = min(_MOST_TERMS, steps // 3) - 1
    # Step j is centred j + 1 blocks after the start.
    flattop = (np.linspace(windows.flattop, end - 1, _POINTS) + 0.5 - start) / windows.block - 1
    at_steps, at_flattop = (
        legvander(2 * j / (steps - 1) - 1, degree) for j in (np.arange(steps), flattop)
    )
    neighbours = np.eye(steps, k=1) + np.eye(steps, k=-1)
    factor = np.linalg.cholesky((2 * white + walk) * np.eye(steps) - white * neighbours)
    q, r = np.linalg.qr(np.linalg.solve(factor, at_steps))
    return _Basis(
        weights=np.linalg.solve(factor.T, q).T.copy(),
        curves=np.ascontiguousarray(np.linalg.solve(r.T, at_flattop.T)),
        whitening=np.array([1 / factor.diagonal(), np.append(0, factor.diagonal(-1))]),
        gate=gate_shares(steps, start, windows.block, windows.beam_on, windows.beam_off),
    )


@compiled
def _swing(
    steps: ComplexArray,
    extra_loss: float,
    beam: complex,
    across: float,
    weights: FloatArray,
    curves: FloatArray,
    whitening: FloatArray,
    gate: FloatArray,
    least_noise: float,
) -> tuple[float, float, float, float]:
    """The swing, its sigma from noise, and the load's range and largest size; in half-bandwidths.

        dw / w = Im(r) - tan(p) (Re(r) + extra loss) + across gate

    `steps` is the `cavity_residual`, `beam` a phasor along the beam or 0, and `across` a beam at
    90 degrees, over the field. Then come the fields of `_Basis`.
    """
    terms, count = weights.shape
    fitted, detunings = np.zeros(terms), np.empty(count)
    for j in range(count):
        relative = beam * steps[1, j]
        tan_phase = relative.imag / relative.real if relative.real > 0.1 else 0.0
        along = steps[0, j].real + extra_loss
        detunings[j] = steps[0, j].imag - tan_phase * along + across * gate[j]
    left = whitened = 0.0
    for j in range(count):
        whitened = (detunings[j] - whitening[1, j] * whitened) * whitening[0, j]
        left += whitened * whitened
    for k in range(terms):
        total = 0.0
        for j in range(count):
            total += weights[k, j] * detunings[j]
        fitted[k] = total
        left -= total * total
    variance = max(left / (count - terms), least_noise**2)

    # A straight line is always fitted.
    used, gain = 2, 0.0
    for k in range(2, terms):
        gain += fitted[k] ** 2 / variance - _LEAST_GAIN
        if gain > 0:
            used, gain = k + 1, 0.0
    curve = np.zeros(curves.shape[1])
    for k in range(used):
        for j in range(curve.size):
            curve[j] += fitted[k] * curves[k, j]
    high = low = 0
    for j in range(curve.size):
        high = j if curve[j] > curve[high] else high
        low = j if curve[j] < curve[low] else low
    spread = 0.0
    for k in range(min(used + _UNSEEN, terms)):
        spread += (curves[k, high] - curves[k, low]) ** 2
    least, most = math.inf, -math.inf
    for j in range(count - 3):
        load = -(steps[0, j] + steps[0, j + 1] + steps[0, j + 2] + steps[0, j + 3]).real / 4
        least, most = min(least, load - extra_loss), max(most, load - extra_loss)
    return curve[high] - curve[low], math.sqrt(variance * spread), most - least, max(most, -least)


@mirrored
class Swing:
    """For a cavity that has the calibrated half-bandwidth."""

    _applies: bool
    _cavity: Cavity
    _lead: float
    _scale_sigma: float
    # The start, steps and end that the basis is for.
    _laid_out: tuple[int, int, int]
    _basis: _Basis
    renews = ("_laid_out", "_basis")

    def __init__(self, cavity: Cavity, calibration: Calibration) -> None:
        self._applies = is_superconducting(cavity)
        self._cavity, self._lead, healthy = cavity, calibration.lead_samples, calibration.noise
        white, walk = step_noise(1.0, healthy.pickup_share, cavity.bandwidth, cavity.windows.block)
        self._noise = white, walk * healthy.walk
        self._scale_sigma = math.hypot(
            healthy.bandwidth_sigma, healthy.scale_sigma[0], healthy.model_error, _ROUGH_SHARE
        )
        self._laid_out, self._basis = (0, 0, 0), _NO_BASIS

    @interpreted(False)
    def _lay_out(self, start: int, steps: int, end: int) -> bool:
        self._laid_out = start, steps, end
        self._basis = _basis(self._cavity.windows, start, steps, end, *self._noise)
        return True

    @compilable
    def fit(self, waves: Waves, span: Span, loss: CavityLoss, beam: BeamFit) -> Estimate:
        """From the lowest detuning to the highest in Hz, over the flattop that the pulse had."""
        if not self._applies:
            return NO_SWING
        windows, bandwidth = self._cavity.windows, self._cavity.bandwidth
        length, block = span.flattop_end - span.flattop, windows.block
        if length < _FEWEST_STEPS * block:
            return Estimate(math.nan, math.nan, _TOO_SHORT)
        margin = int(min(_MARGIN * length, _MARGIN_DECAY / bandwidth))
        start = span.flattop - min(margin, (span.flattop - span.first) // 3)
        field = waves.pickup[: span.flattop_end + margin]
        steps = cavity_residual(
            field, waves.forward, bandwidth, self._lead, loss.coupling, start, block
        )
        needed = start, steps.shape[1], span.flattop_end
        if needed != self._laid_out and not self._lay_out(*needed):
            return NO_SWING
        along = waves.mean_field * complex(1, beam.tan_phase) if beam.tan_phase else 0j
        weights, curves, whitening, gate = self._basis
        if beam.quadrature and beam.gate_off != windows.beam_off:
            gate = gate_shares(steps.shape[1], start, block, windows.beam_on, beam.gate_off)
        swing, noise, change, load = _swing(
            steps,
            loss.extra,
            along,
            beam.quadrature,
            weights,
            curves,
            whitening,
            gate,
            tuning.LEAST_NOISE,
        )
        # What makes the mean detuning uncertain is mostly the beam's phase and the forward wave's.
        # That shifts the curve too, where the load changes and where forward steps at the two ends.
        shifted = root_sum_square(change / max(load, _LARGE_LOAD), tuning.MISFIT_SHARE)
        loaded = beam.detuning_sigma * shifted
        sigma = root_sum_square(noise, swing * self._scale_sigma, loaded, _ROUGH)
        if not math.isfinite(swing + sigma):
            return Estimate(math.nan, math.nan, _NO_FIELD)
        return Estimate(
            swing * self._cavity.half_bandwidth_hz,
            sigma * self._cavity.half_bandwidth_hz,
            NO_REASON,
        )
