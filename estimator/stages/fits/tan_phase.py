"""Measures tan(p) of one pulse's beam, by least squares on running sums over the steps:

    sum Im(r) = tan(p) sum (Re(r) + extra loss) + a weight times the usual sum + a smooth curve

For a beam that puts no load along the field, the configured gate stands in for the real part.
"""

import math
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.compilable import compilable, mirrored
from llrfdiag.estimator.jit import compiled
from llrfdiag.estimator.model import Cavity, ComplexArray, FloatArray
from llrfdiag.estimator.phasor import power
from llrfdiag.estimator.stages.fits.load import gate_shares, rising
from llrfdiag.estimator.stages.fits.loss import fill_end
from llrfdiag.estimator.stages.fits.smooth import (
    BENDS,
    UNIT_NOISE,
    eliminate,
    evenly_spaced_gram,
)

# The columns of the fit. NOISE is simulated, and shows how much of LOAD is noise too.
_PATTERN, _NOISE, _GATE, _LOAD, _TARGET = range(5)
# Each stretch that `smooth_until` tries keeps this share of the one before. It is preferred if it
# has under this share of the variance, which the noise of the variances does not bring about.
_SHORTER, _SHARPER = 0.8, 0.1


class TanPhaseFit(NamedTuple):
    """A variance is infinite, or NaN, where the pulse says nothing."""

    tan_phase: float
    variance: float
    # A beam across the field within the gate, as a share of the field, and its variance.
    gated: float
    gated_variance: float
    # By how much that lowers chi squared, against the fit of tan(p).
    gate_gain: float


_NOTHING = TanPhaseFit(0.0, math.inf, 0.0, math.inf, 0.0)


@compiled
def _series(
    earliest: int,
    beam_field: float,
    by_gate: bool,
    weak: float,
    pattern: FloatArray,
    gate: FloatArray,
    unit_noise: FloatArray,
    steps: ComplexArray,
    first: int,
    last: int,
    extra_loss: float,
    beam: complex,
    mean_tan: float,
    white_variance: float,
    walk_variance: float,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The running sums [5, rows] and their `white` and `walk` [rows], where |x| is above `weak`.

    Before step `earliest`, a load counts as beam only where |x| is above `beam_field`.
    `beam` is a phasor along the beam, at the expected `mean_tan` against the flattop's field.
    """
    start, stop = first, max(first, min(last, steps.shape[1]))
    while start < stop and not power(steps[1, start]) * weak**2 < 1:
        start += 1
    while stop > start and not power(steps[1, stop - 1]) * weak**2 < 1:
        stop -= 1
    series = np.empty((5, stop - start))
    white, walk = np.empty(stop - start), np.empty(stop - start)
    white_sigma, walk_sigma = math.sqrt(white_variance), math.sqrt(walk_variance)
    usual = drift = gated = load = target = 0.0
    for j in range(start, stop):
        row, k, weakness = j - start, min(j, unit_noise.shape[1] - 1), math.sqrt(power(steps[1, j]))
        white[row] = white_variance * power(steps[1, j])
        walk[row] = walk_variance * power(steps[1, j])
        along = (steps[0, j].real + extra_loss) * (j >= earliest or weakness * beam_field < 1)
        load += along
        # p follows the field's phase. Where that has turned far, there is no beam.
        relative = beam * steps[1, j]
        change = min(1.0, max(-1.0, relative.imag / (relative.real + 1e-300) - mean_tan))
        target += steps[0, j].imag - change * along
        usual += pattern[min(j, pattern.size - 1)]
        if j < gate.size:
            gated -= gate[j]
            # The gate's times may be off by a block, in which the beam is as large as this step.
            change = (gate[j] - gate[max(0, j - 1)]) * by_gate
            walk[row] += change**2 * power(steps[0, j] - steps[0, max(0, j - 2)])
        drift += walk_sigma * weakness * unit_noise[0, k]
        series[_PATTERN, row], series[_GATE, row] = usual, gated
        series[_NOISE, row] = drift + white_sigma * weakness * unit_noise[1, k]
        series[_LOAD, row], series[_TARGET, row] = load, target
    return series, white, walk


@compiled
def _solve(gram: FloatArray) -> tuple[float, float, float, float, float]:
    """The fields of a `TanPhaseFit`, from the columns' Gram matrix [5, 5], which it overwrites."""
    # The usual detuning is there at about its own size, more at a higher field.
    gram[_PATTERN, _PATTERN] += 1.0
    gram[_PATTERN, _TARGET] += 1.0
    gram[_TARGET, _PATTERN] += 1.0
    eliminate(gram, _PATTERN)
    # Noise in the load would pull tan(p) towards 0.
    noise = gram[_NOISE, _NOISE]
    signal = gram[_LOAD, _LOAD] - noise
    found, variance = 0.0, math.inf
    if signal > noise / 2:
        found = gram[_LOAD, _TARGET] / signal
        variance = (1 + noise / signal) / signal + (found * noise / signal) ** 2 / 8
    gated = gram[_GATE, _TARGET] / gram[_GATE, _GATE]
    gain = gated * gram[_GATE, _TARGET] - gram[_LOAD, _TARGET] ** 2 / gram[_LOAD, _LOAD]
    return found, variance, gated, 1 / gram[_GATE, _GATE], gain


@mirrored
class TanPhaseFitter:
    """`pattern` [steps] is the usual dw / w, and `gate` [steps] a beam of 1 within its gate."""

    pattern: FloatArray
    gate: FloatArray
    _fixed: tuple[int, float, bool, float]
    _unit_noise: FloatArray
    _inflation: float
    _walks: FloatArray
    _bends: FloatArray

    def __init__(self, cavity: Cavity, calibration: Calibration) -> None:
        windows, healthy = cavity.windows, calibration.noise
        self.pattern = np.array(healthy.detuning_pattern or (0.0,))
        steps = (windows.end - windows.on) // windows.block
        gate = gate_shares(steps, windows.on, windows.block, windows.beam_on, windows.beam_off)
        self.gate = rising(
            gate, 1.0, calibration.beam_rise_s / (windows.block * cavity.sample_period_s)
        )
        # A beam that the calibration found along the field shows its own edges.
        by_gate = calibration.beam is None
        # A load early in the fill is no beam, but a loss such as multipacting.
        earliest = (fill_end(windows) - windows.on) // windows.block - 3
        self._fixed = earliest, tuning.BEAM_FIELD, by_gate, tuning.WEAK_FIELD
        self._unit_noise = UNIT_NOISE
        # A roughness that is judged from the very pulse that it is fitted to comes out too low.
        self._inflation = tuning.COVERAGE**2 if healthy.bend is None else 1.0
        self._walks = np.array([healthy.walk])
        self._bends = (
            BENDS[1::2].copy()
            if healthy.bend is None
            else healthy.bend * np.logspace(0, 8, 5, dtype=np.float64)
        )

    @compilable
    def fit(
        self,
        steps: ComplexArray,
        first: int,
        last: int,
        extra_loss: float,
        field: complex,
        tan_phase: float,
        noise: tuple[float, float],
    ) -> TanPhaseFit:
        """Fit the `cavity_residual` from step `first` to just before `last`.

        extra_loss in half-bandwidths; field, the flattop's mean; tan_phase, the expected one, which
        says how p follows the field's phase; noise, of `step_noise`.
        """
        # The fit rests a little on the expected tan(p), so it is repeated if that was far off.
        found, tables = _NOTHING, (self.pattern, self.gate, self._unit_noise)
        for _ in range(2):
            beam = field * complex(1, tan_phase)
            series, white, walk = _series(
                *self._fixed, *tables, steps, first, last, extra_loss, beam, tan_phase, *noise
            )
            if white.size <= 2 * tuning.FEWEST_SAMPLES:
                return _NOTHING
            found = TanPhaseFit(
                *_solve(evenly_spaced_gram(series, white, walk, self._walks, self._bends))
            )
            if not (found.tan_phase - tan_phase) ** 2 > tuning.SIGNIFICANCE**2 * found.variance:
                break
            tan_phase = found.tan_phase
        return TanPhaseFit(found.tan_phase, found.variance * self._inflation, *found[2:])

    @compilable
    def smooth_until(
        self,
        steps: ComplexArray,
        first: int,
        flattop: int,
        last: int,
        extra_loss: float,
        field: complex,
        tan_phase: float,
        noise: tuple[float, float],
        by_gate: bool,
    ) -> int:
        """The step, between `flattop` and `last`, up to which the pulse shows its beam best.

        The fit takes the detuning to be smooth. One that sets in suddenly turns the field, and so
        moves the load too, and passes for an edge of the beam. It also makes the fitted curve
        rough, so a stretch that ends before it has the smaller variance. That is of the gated beam
        if `by_gate`, and else of tan(p). The other arguments are those of `fit`.
        """
        best, least, stop = last, math.inf, last
        while stop > flattop:
            found = self.fit(steps, first, stop, extra_loss, field, tan_phase, noise)
            variance = found.gated_variance if by_gate else found.variance
            if 0 < variance < _SHARPER * least:
                best, least = stop, variance
            stop = flattop + int(_SHORTER * (stop - flattop))
        return best
