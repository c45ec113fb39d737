"""The relation at the coupler: the field is a fixed mix of the forward and reflected waves.

    y = a f + b r        y, f, r: the pickup, forward and reflected channels, in raw units

Neither detuning, beam nor wall losses enter it. So a and b give each monitor's gain and phase
against the pickup, and its residual is the pulse's noise and exposes a corrupt pulse.
"""

import cmath
import math
from typing import Any, NamedTuple

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import COUPLER_TERMS, Calibration, padded
from llrfdiag.estimator.compilable import compilable, mirrored
from llrfdiag.estimator.jit import Settings, compiled, inlined, settings
from llrfdiag.estimator.lanes import LANES, counting, put, summed, take, where
from llrfdiag.estimator.model import FORWARD, PICKUP, REFLECTED, ComplexArray, Windows
from llrfdiag.estimator.phasor import (
    angle,
    block_sums,
    energy,
    inverse,
    power,
    root_sum_square,
    scaled,
    total,
)
from llrfdiag.estimator.stages.waves import Channels, Span

# Which of the `COUPLER_TERMS` are of each monitor.
_FORWARD_TERMS, _REFLECTED_TERMS = (2, 6, 9), (1, 3, 7, 10)


class CouplerFit(NamedTuple):
    """Sizes are shares of the field on the flattop. Drifts are in nepers and radians."""

    # The reflected monitor against the forward one, log(a / b) less its zero; each part's sigma.
    monitors: complex
    monitor_sigma: float
    # The same, with each part that does not stand out set to 0, and the bar that it has to pass.
    apart: complex
    dead_zone: float
    # The noise in each of I and Q of one sample of the residual.
    noise: float
    # The residual's rms beyond what is healthy; and its mean square over the healthy one.
    excess: float
    misfit: float
    # The sigma of the field at the coupler that the calibration leaves at this working point.
    field_sigma: float
    # The residual's mean square, in raw units.
    mean_square: float
    # How far `monitors` is from that of the fill alone, beyond what the noise explains.
    uneven: float


@compilable
def against_usual(fit: CouplerFit, usual: complex, cut: bool) -> CouplerFit:
    """The fit, given the `monitors` of the last pulse that was not cut.

    An arc or a trip takes the waves where the calibration never saw them, which brings out flaws
    that it took for a gain. A monitor does not move in that very pulse, so what is new counts as
    error: all of it in a cut pulse, and otherwise as much as the fill does not show too.
    """
    new = abs(fit.monitors - usual)
    error = tuning.MISFIT_SHARE * (new if cut else min(new, fit.uneven))
    sigma = root_sum_square(fit.monitor_sigma, error)
    zone, gain, phase = (
        max(fit.dead_zone, tuning.SIGNIFICANCE * sigma),
        fit.apart.real,
        fit.apart.imag,
    )
    apart = complex(gain * (abs(gain) > zone), phase * (abs(phase) > zone))
    field_sigma = root_sum_square(fit.field_sigma, tuning.MISFIT_SHARE * abs(fit.apart - apart))
    return CouplerFit(
        fit.monitors,
        sigma,
        apart,
        zone,
        fit.noise,
        fit.excess,
        fit.misfit,
        field_sigma,
        fit.mean_square,
        fit.uneven,
    )


@inlined
def _remove_slow_drift(y: ComplexArray, f: ComplexArray, r: ComplexArray) -> None:
    """Take out of f and r what a receiver that drifts as a parabola in time would put there.

    That is their projection on y t and y t^2, made orthogonal to y. All are [blocks].
    """
    m0 = m1 = m2 = m3 = 0.0
    for j in range(0, y.size, LANES):
        weight = power(take(y, j))
        m0, m1 = m0 + weight, m1 + weight * counting(j, 1)
    centre = summed(m1) / summed(m0)
    for j in range(0, y.size, LANES):
        line = counting(j - centre, 1)
        weight = power(take(y, j)) * line * line
        m2, m3 = m2 + weight, m3 + weight * line
    # With these, line and parabola are orthogonal to each other and to the pickup itself.
    skew, offset = summed(m3) / summed(m2), summed(m2) / summed(m0)
    for wave in (f, r):
        m4, along_line, along_bow = 0.0, 0j, 0j
        for j in range(0, y.size, LANES):
            line, ys = counting(j - centre, 1), take(y, j)
            bow, along = line * (line - skew) - offset, take(wave, j) * ys.conjugate()
            m4 += power(ys) * bow * bow
            along_line, along_bow = along_line + along * line, along_bow + along * bow
        slope = scaled(summed(along_line), 1 / summed(m2))
        curvature = scaled(summed(along_bow), 1 / summed(m4))
        for j in range(0, y.size, LANES):
            line = counting(j - centre, 1)
            drift = slope * line + curvature * (line * (line - skew) - offset)
            put(wave, j, take(wave, j) - take(y, j) * drift)


@inlined
def _terms(
    y: ComplexArray, f: ComplexArray, r: ComplexArray, block: int, sums: ComplexArray
) -> None:
    """Set `sums` [terms] to the means of the `COUPLER_TERMS` of y, f, r [blocks], over y's."""
    per_step = y.size / (block * max(1, y.size - 1))
    sums[0], sums[1], sums[4] = (y[-1] - y[0]) * per_step, (r[-1] - r[0]) * per_step, y.size
    for wave, plain, cubed in ((y, 5, 8), (f, 2, 9), (r, 3, 10)):
        values = cubes = 0j
        for j in range(0, y.size, LANES):
            z = take(wave, j)
            values, cubes = values + z, cubes + z * power(z)
        sums[plain], sums[cubed] = summed(values), summed(cubes)
    sums[6], sums[7] = sums[2].conjugate(), sums[3].conjugate()
    per_pickup, sums[5] = inverse(sums[5]), sums[5].conjugate()
    for i in range(COUPLER_TERMS):
        sums[i] *= per_pickup


@inlined
def _field_sigma(terms: ComplexArray, usual: ComplexArray, covariance: ComplexArray) -> float:
    """sqrt(d C conj(d) / 2): the sigma of the relation's gain or phase, in nepers or radians.

    d is `terms` less the calibration's `usual` ones [terms], and C their weights' `covariance`.
    """
    variance = 0.0
    for i in range(COUPLER_TERMS):
        row, change = covariance[i], terms[i] - usual[i]
        for j in range(0, COUPLER_TERMS, LANES):
            variance += (take(row, j) * change * (take(terms, j) - take(usual, j)).conjugate()).real
    return math.sqrt(abs(summed(variance)) / 2)


@inlined
def _regress(y: ComplexArray, f: ComplexArray, r: ComplexArray) -> tuple[complex, complex, float]:
    """a and b of y = a f + b r by least squares, and the leverage. All three are [blocks].

    That is how far log(a / b) moves for a block's unit noise, and is infinite if b is unknown.
    """
    ffs = rrs = 0.0
    frs = fys = rys = 0j
    for j in range(0, y.size, LANES):
        ys, fs, rs = take(y, j), take(f, j), take(r, j)
        ffs, rrs, frs = ffs + power(fs), rrs + power(rs), frs + fs.conjugate() * rs
        fys, rys = fys + fs.conjugate() * ys, rys + rs.conjugate() * ys
    ff, rr, fr, fy, ry = summed(ffs), summed(rrs), summed(frs), summed(fys), summed(rys)
    determinant = ff * rr - power(fr)
    # Waves that are proportional within rounding cannot be told apart.
    if not determinant > 1e-10 * ff * rr:
        return scaled(fy, 1 / ff if ff else math.inf), 0j, math.inf
    a = scaled(scaled(fy, rr) - fr * ry, 1 / determinant)
    b = scaled(scaled(ry, ff) - fr.conjugate() * fy, 1 / determinant)
    cross = (inverse(a) * fr * inverse(b).conjugate()).real
    return a, b, math.sqrt((rr / power(a) + ff / power(b) + 2 * cross) / determinant)


@inlined
def _judge(
    s: Any,
    ratio: complex,
    leverage: float,
    against_fill: complex,
    fill_leverage: float,
    size: float,
    rms: float,
    white: float,
    field_sigma: float,
    reflection: float,
    blocks: int,
) -> tuple[complex, float, complex, float, float, float, float, float, float, float]:
    """The numbers of a `CouplerFit`, by the noise model in the settings `s`.

    `ratio` is a / b, and `leverage` how far its logarithm moves for a block's unit noise. `rms` is
    the residual and `white` its white part, as shares of the flattop's `size`. `reflection` is
    the reflected wave's part in the field there. `against_fill` is `ratio` over that of the fill
    alone, which keeps its shape in an arc.
    """
    block, z = s.block, s.z
    learned = s.usual_noise / size * math.sqrt(2 / block)
    white = max(white, learned, s.least_noise)
    usual, unseen = s.usual_square / size**2, s.unseen_share * learned**2
    bar = max(usual + z * s.square_sigma / size**2 + unseen, white**2) * (1 + z / math.sqrt(blocks))
    excess = 0.0 if rms**2 <= bar else math.sqrt(rms**2 - bar)
    misfit = (rms**2 + unseen) / (usual + unseen if usual + unseen else white**2)

    monitors, sigma, scatter, uneven = 0j, math.inf, math.inf, 0.0
    if leverage < math.inf and 0 < power(ratio) < math.inf:
        monitors = complex(0.5 * math.log(power(ratio)), angle(ratio))
        scatter = max(s.monitor_sigma, white * leverage * math.sqrt(0.5))
        bias = s.misfit_share * excess * leverage * math.sqrt(blocks)
        gap = power(against_fill - 1) - (tuning.COVERAGE * white * fill_leverage) ** 2
        uneven = math.sqrt(gap) if gap > 0 else 0.0
        sigma = math.sqrt(scatter**2 + bias**2 + field_sigma**2)
    zone = max(z * sigma, s.dead_zone)
    gain, phase = monitors.real, monitors.imag
    apart = complex(gain if abs(gain) > zone else 0.0, phase if abs(phase) > zone else 0.0)
    # A drift of a monitor that stays in the dead zone is still in the field at the coupler.
    hidden = math.sqrt(power(monitors - apart))
    if hidden > z * scatter:
        field_sigma = math.sqrt(field_sigma**2 + (s.misfit_share * hidden * reflection) ** 2)
    noise = white * math.sqrt(block / 2)
    square = (rms * size) ** 2
    return monitors, sigma, apart, zone, noise, excess, misfit, field_sigma, square, uneven


@compiled
def _fit(
    given: Settings,
    pattern: ComplexArray,
    usual: ComplexArray,
    covariance: ComplexArray,
    channels: ComplexArray,
    start: int,
    flat_start: int,
    flat_end: int,
    rf_end: int,
    terms: ComplexArray,
    residual: ComplexArray,
) -> tuple[complex, float, complex, float, float, float, float, float, float, float]:
    """The fields of a `CouplerFit`: least squares on block means, so that noise does not bias it.

    channels [3, samples], then a `Span`'s fields; pattern [blocks], the healthy residual over the
    flattop's pickup. It fills `terms`, and `residual` [blocks] if that is long enough.
    """
    s = given[0]
    on, block = s.on, s.block
    first = -((on - start) // block)
    flattop, flattop_end = (flat_start - on) // block, (flat_end - on) // block
    if not first <= flattop < flattop_end:
        flattop, flattop_end = first, max(first + 1, (rf_end - on) // block)
    stop = max(flattop_end, (min(max(rf_end, s.off) + s.tail, channels.shape[1]) - on) // block)
    blocks = stop - first
    means = np.empty((3, blocks), np.complex128)
    for channel in range(3):
        wave, its = channels[channel], means[channel]
        for j in range(0, blocks, LANES):
            put(its, j, block_sums(wave, on + (first + j) * block, block) * (1 / block))
    y, f, r = means[PICKUP], means[FORWARD], means[REFLECTED]
    count = flattop_end - flattop
    mean = scaled(total(y, flattop - first, count), 1 / count)
    flat = slice(flattop - first, flattop_end - first)
    size = energy(y[flat]) / count
    _terms(y[flat], f[flat], r[flat], block, terms)
    _remove_slow_drift(y, f, r)
    for j in range(0, min(blocks, pattern.size - first), LANES):
        put(y, j, take(y, j) - mean * take(pattern, first + j))

    a, b, leverage = _regress(y, f, r)
    # Only without their healthy pattern do the parts of a healthy pulse agree.
    fill = slice(0, (flattop - first) * (pattern.size > 0))
    fill_a, fill_b, fill_leverage = _regress(y[fill], f[fill], r[fill])
    if leverage < math.inf:
        # A channel that has merely drifted takes its flaws with it.
        for term in _FORWARD_TERMS:
            terms[term] *= a * s.per_a
        for term in _REFLECTED_TERMS:
            terms[term] *= b * s.per_b
    field_sigma = _field_sigma(terms, usual, covariance)

    errors = residual[first:stop] if stop <= residual.size else np.empty(blocks, np.complex128)
    per_mean = inverse(mean)
    for j in range(0, blocks, LANES):
        put(errors, j, (take(y, j) - a * take(f, j) - b * take(r, j)) * per_mean)
    square, changes = energy(errors), 0.0
    for j in range(1, blocks, LANES):
        sizes = np.sqrt(power(take(errors, j) - take(errors, j - 1)))
        changes += where(counting(j, 1) < blocks, sizes, 0.0)
    change = summed(changes)
    # The mean size of a change is little moved by a few bad blocks. For Gaussian noise it is
    # the rms times the root of pi / 2.
    to_share = math.sqrt(power(mean) / size)
    white = to_share * change / (blocks - 1) * math.sqrt(2 / math.pi)
    rms = to_share * math.sqrt(square / blocks)
    reflection = math.sqrt(power(terms[3]) / power(s.per_b))
    return _judge(
        s,
        a * inverse(b) * s.zero,
        leverage * math.sqrt(size),
        a * fill_b * inverse(b * fill_a),
        fill_leverage * math.sqrt(size),
        math.sqrt(size),
        rms,
        white,
        field_sigma,
        reflection,
        blocks,
    )


@mirrored
class Coupler:
    """Fits the relation to a pulse, and judges the result by the noise model."""

    _tables: tuple[Settings, ComplexArray, ComplexArray, ComplexArray]
    _terms: ComplexArray

    def __init__(self, calibration: Calibration, windows: Windows) -> None:
        healthy, (a, b) = calibration.noise, calibration.field_mix
        pattern = np.array(healthy.coupler_pattern, np.complex128)
        usual = padded(healthy.coupler_terms, COUPLER_TERMS)
        covariance = padded(healthy.coupler_covariance, COUPLER_TERMS, COUPLER_TERMS)
        self._windows = windows
        self._terms = np.zeros(COUPLER_TERMS, np.complex128)
        given = settings(
            on=windows.on,
            off=windows.off,
            tail=windows.tail,
            block=windows.block,
            per_a=complex(1 / a),
            per_b=complex(1 / b),
            zero=b / a * cmath.exp(-calibration.monitor_zero),
            usual_noise=healthy.coupler_noise,
            usual_square=healthy.coupler_residual.mean,
            square_sigma=healthy.coupler_residual.sigma,
            monitor_sigma=healthy.monitor_sigma,
            # The pattern holds the noise of the calibration's pulses, which new ones do not share.
            unseen_share=2 / max(1, calibration.pulses) if pattern.size else 0.0,
            z=tuning.SIGNIFICANCE,
            misfit_share=tuning.MISFIT_SHARE,
            least_noise=tuning.LEAST_NOISE,
            dead_zone=tuning.MONITOR_DEAD_ZONE,
        )
        self._tables = given, pattern, usual, covariance

    @compilable
    def fit(self, channels: Channels, span: Span) -> CouplerFit:
        """Over the RF pulse and its decay."""
        found = _fit(*self._tables, channels.samples, *span[:], self._terms, self._terms[:0])
        return CouplerFit(*found)

    def in_detail(
        self, channels: Channels, span: Span
    ) -> tuple[CouplerFit, ComplexArray, ComplexArray]:
        """The fit, the flattop means of the `COUPLER_TERMS`, and the residual of each block.

        The last two are over the flattop's pickup.
        """
        terms = np.zeros(COUPLER_TERMS, np.complex128)
        on, _, off, _, _, tail, block = self._windows
        end = min(max(span.rf_end, off) + tail, channels.samples.shape[1])
        residual = np.zeros((end - on) // block, np.complex128)
        found = _fit(*self._tables, channels.samples, *span, terms, residual)
        return CouplerFit._make(found), terms, residual
