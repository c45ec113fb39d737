"""The forward wave F against the wave e that the healthy drive chain makes of the command.

ratio = sum(F conj(e)) / sum(|e|^2)    over the flattop; its logarithm gives the drift
distortion = rms(F / ratio - e) / rms(e)    over the pulse's blocks, less the healthy part
"""

import math
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import COMPRESSION_TERMS, Amplifier, NoiseModel, padded
from llrfdiag.estimator.compilable import compilable, mirrored
from llrfdiag.estimator.jit import Settings, compiled, inlined, settings
from llrfdiag.estimator.lanes import (
    LANES,
    Lanes,
    any_of,
    counting,
    delayed,
    put,
    summed,
    take,
    take_every,
    where,
)
from llrfdiag.estimator.model import ComplexArray, FloatArray, Windows
from llrfdiag.estimator.phasor import (
    angles,
    block_sums,
    hypot,
    imbalance_sigma,
    inverse,
    log,
    power,
    root_sum_square,
    scaled,
)
from llrfdiag.estimator.reasons import Code, Reason
from llrfdiag.estimator.stages.fits.coupler import CouplerFit
from llrfdiag.estimator.stages.waves import Span, Waves

# The rms IQ imbalance of the drive chain's modulator, which no monitor shows.
_MODULATOR_IMAGE = 0.0015
# At a drive level that no flattop of the calibration had, the curve is off by this share of itself.
_UNSEEN_DRIVE = 0.06
# The reason that goes with each cause of a sigma.
_WHY_UNCERTAIN = (
    Code("noisy_forward", "the forward wave is too noisy, or fits too poorly")(),
    Code(
        "unseen_drive", "the amplifier's compression at this drive level is not in the calibration"
    )(),
    Code(
        "forward_turned",
        "the forward phase is far from the calibration's, where an IQ imbalance would show",
    )(),
    Code("source_reflects", "what the source reflects while RF is on is not known well enough")(),
)
_NO_COMMAND = Code("no_command", "the command is zero throughout the flattop")()


class ChainFit(NamedTuple):
    """The drive chain in one pulse. What is not known is NaN."""

    # Gain in nepers (real) and phase in radians (imaginary), and the sigma of each.
    drift: complex
    sigma: complex
    # The reason, if a value is NaN or its sigma proves too wide.
    why_unknown: Reason
    # The expected wave [samples] and the factor that turns it onto the measured one, or 0.
    expected: ComplexArray
    ratio: complex
    # The rms change of shape beyond the healthy one, as a share of the wave. It is the least
    # that the data allow, and the sigma says how much more it may be.
    distortion: float
    distortion_sigma: float
    # Its whole mean square, and that over the healthy one.
    mean_square: float
    misfit: float


@compilable
def without_command(drift: complex, sigma: complex, why: Reason) -> ChainFit:
    """A fit that has no expected wave."""
    return ChainFit(
        drift, sigma, why, np.empty(0, np.complex128), 0j, math.nan, math.nan, math.nan, math.nan
    )


@compilable
def unknown_chain(why: Reason) -> ChainFit:
    """A fit that has nothing."""
    return without_command(complex(math.nan, math.nan), complex(math.nan, math.nan), why)


@compiled
def _expect(
    command: ComplexArray,
    level: float,
    curve: ComplexArray,
    top_power: float,
    delay: float,
    lag: float,
    shape: ComplexArray,
) -> ComplexArray:
    """e [samples] from the command [samples], by the equation of `Amplifier` without its gain.

    `curve` is c1 to c4, and `delay` and `lag` are in samples. The last of `shape` is held.
    """
    samples, whole = command.size, math.floor(delay)
    shrink, c1, c2, c3, c4 = 1 / level, curve[0], curve[1], curve[2], curve[3]
    soft, last = complex(min(c1.real, 0.0), c1.imag), command[-1] if -whole < samples else 0j
    keep = lag / (1 + lag)
    late = (delay - whole) * (1 - keep)
    expected = np.empty(samples, np.complex128)
    for k in range(0, samples, LANES):
        v = where(counting(k, 1) < samples + whole, take(command, k - whole), last) * shrink
        q, beyond = np.minimum(power(v), top_power) - 1, power(v) - top_power
        u = v * (1 + (c1 + (c2 + (c3 + c4 * q) * q) * q) * q)
        if any_of(beyond > 0):
            softer = 1 - soft * np.maximum(beyond, 0.0)
            u = u * softer.conjugate() / power(softer)
        put(expected, k, u)

    # y[k] = one[k] + keep y[k - 1]. Putting y[k - 1] in by the same rule gives a sum of two terms,
    # then of four and of eight, so that the lanes do not wait for each other.
    last_u = last_one = last_two = last_four = y = 0j
    for k in range(0, samples, LANES):
        u = take(expected, k)
        one = u * (1 - keep - late) + delayed(u, last_u, 1) * late
        two = one + delayed(one, last_one, 1) * keep
        four = two + delayed(two, last_two, 2) * keep**2
        y = four + delayed(four, last_four, 4) * keep**4 + y * keep**8
        last_u, last_one, last_two, last_four = u, one, two, four
        put(expected, k, y * where(counting(k, 1) < shape.size, take(shape, k), shape[-1]))
    return expected


@compiled
def _with_share(wave: ComplexArray, share: complex, other: ComplexArray) -> ComplexArray:
    """wave += share other, in place, over the samples of `other`."""
    for k in range(0, other.size, LANES):
        put(wave, k, take(wave, k) + share * take(other, k))
    return wave


@inlined
def _edge_weights(wave: ComplexArray, start: int, block: int, slope: float) -> Lanes:
    """1 / (1 + (change / (slope block))^2), by the wave's change across each block from `start`.

    A shift in time moves the block's sum by that change, give or take a sample.
    """
    wide = take_every(wave, start + block + 1, block) - take_every(wave, start - 2, block)
    narrow = take_every(wave, start + block - 2, block) - take_every(wave, start + 1, block)
    return 1 / (1 + np.maximum(power(wide), power(narrow)) / (slope * block) ** 2)


@compiled
def edge_weights(wave: ComplexArray, on: int, block: int, blocks: int, slope: float) -> FloatArray:
    """The weight of each block from sample `on` [blocks]: near 0 at an edge, else near 1."""
    weights = np.empty(blocks)
    for j in range(0, blocks, LANES):
        put(weights, j, _edge_weights(wave, on + j * block, block, slope))
    return weights


@inlined
def _variance(covariance: ComplexArray, terms: tuple[Lanes, Lanes, Lanes, Lanes]) -> Lanes:
    """t' C t, for the curve's covariance C [4, 4] and the changes t of q, q^2, q^3 and q^4."""
    variance = 0j
    for i in range(COMPRESSION_TERMS):
        for j in range(COMPRESSION_TERMS):
            variance += covariance[i, j] * (terms[i] * terms[j])
    return variance


@compiled
def _compare(
    given: Settings,
    known_power: FloatArray,
    covariance: ComplexArray,
    command: ComplexArray,
    expected: ComplexArray,
    forward: ComplexArray,
    first: int,
    stop: int,
    mean_forward: complex,
    coupler_noise: float,
    coupler_excess: float,
    monitors: float,
) -> tuple[complex, float, complex, int, float, float, float, float]:
    """Compare F with e from sample `first` to `stop`, at the end of the flattop.

    known_power [blocks] is the |v|^2 at which the shape was learned. The last three arguments are
    the coupler's noise and excess, and how far the monitors are apart in nepers and radians.

    Returns the ratio, and the mean phase that it leaves on the flattop; the sigmas of gain and
    phase, and the index of their main cause; and the last four of `ChainFit`'s numbers.
    """
    s = given[0]
    on, block, flattop, level, slope = s.on, s.block, s.flattop, s.level, s.slope
    command_top, expected_top, forward_top = command[:stop], expected[:stop], forward[:stop]
    sizes, powers, along = 0.0, 0.0, 0j
    for k in range(flattop, stop, LANES):
        e = take(expected_top, k)
        sizes, powers = sizes + power(e), powers + power(take(command_top, k))
        along += take(forward_top, k) * e.conjugate()
    size = summed(sizes)
    ratio = scaled(summed(along), 1 / size)
    to_expected, per_power = inverse(ratio), 1 / (level * level * block)
    slope *= math.sqrt(size / (stop - flattop))
    ees = dds = curve_errors = flats = phases = t1 = t2 = t3 = t4 = 0.0
    des, blocks = 0j, (stop - on) // block
    for j in range(-((on - first) // block), blocks, LANES):
        start, index, commanded = on + j * block, counting(j, 1), 0.0
        e = block_sums(expected, start, block)
        d = block_sums(forward, start, block) * to_expected - e
        for k in range(start, start + block):
            commanded += power(take_every(command, k, block))
        weight = where(index < blocks, _edge_weights(expected, start, block, slope), 0.0)
        ees += weight * power(e)
        dds += weight * power(d)
        des += d * e.conjugate() * weight
        # The shape was measured at one power, so the curve's errors count from there.
        q, p = commanded * per_power - 1, take(known_power, j) - 1
        qq, pp = q * q, p * p
        terms = (q - p, qq - pp, qq * q - pp * p, qq * qq - pp * pp)
        # That changes slowly, so a few blocks can stand for all.
        each = _variance(covariance, terms)
        chosen = (index < blocks) & (np.floor(index / 4) * 4 == index)
        curve_errors += where(chosen, 4 * weight * power(e) * (each.real + each.imag), 0.0)
        starts = counting(start, block)
        on_top = (index < blocks) & (starts + block > flattop)
        t1, t2 = t1 + where(on_top, terms[0], 0.0), t2 + where(on_top, terms[1], 0.0)
        t3, t4 = t3 + where(on_top, terms[2], 0.0), t4 + where(on_top, terms[3], 0.0)
        flats += where(on_top, 1.0, 0.0)
        within = (index < blocks) & (starts >= flattop)
        phases += where(within, angles((d + e) * e.conjugate(), within), 0.0)
    ee, dd, de, curve_error = summed(ees), summed(dds), summed(des), summed(curve_errors)
    flat, phase = summed(flats), summed(phases)
    variance = _variance(covariance, (summed(t1), summed(t2), summed(t3), summed(t4)))
    variance = scaled(variance, 1 / max(1.0, flat) ** 2)
    # Other drive levels were seen only in passing, where any misfit of the model bends the curve.
    mean_power = summed(powers) / (level * level * (stop - flattop))
    unseen = max(0.0, s.lowest_power - mean_power, mean_power - s.highest_power)
    variance += complex(1, 1) * (s.unseen_sigma * unseen) ** 2
    # The coupler's residual holds the forward channel's noise and flaws among others.
    per_wave = 1 / math.sqrt(power(mean_forward))
    noise, excess = coupler_noise * per_wave, coupler_excess * per_wave
    scatter = max(noise / math.sqrt(stop - flattop), s.forward_sigma)
    # An IQ imbalance of forward's receiver would also move it against the reflected monitor. Only
    # one that the two share does not, and receivers that agree so well are good ones.
    shared = imbalance_sigma(mean_forward, s.usual_forward, s.good_image)
    image = imbalance_sigma(mean_forward, s.usual_forward, s.image_sigma)
    image = min(image, hypot(shared, monitors, s.monitor_sigma))
    image = hypot(image, imbalance_sigma(mean_forward, s.usual_forward, s.modulator_image), 0.0)
    common = hypot(scatter, image, s.misfit_share * excess) ** 2
    sigma = complex(math.sqrt(common + abs(variance.real)), math.sqrt(common + abs(variance.imag)))

    square, white = max(0.0, dd - power(de) / ee) / ee, noise * noise / block
    usual = s.usual_square if s.usual_square else white
    margin = (
        s.z * s.square_sigma
        + white
        + (excess / s.misfit_share) ** 2
        + s.coverage**2 * abs(curve_error / ee)
    )
    distortion = math.sqrt(max(0.0, square - usual - margin))
    misfit = (square + white) / (usual + white)
    # The margin adds to a small distortion in squares. A large one moves with any error like it.
    reach = math.sqrt(distortion**2 + margin)
    alike = math.sqrt(white * block / (stop - first) + s.misfit_share**2 * abs(curve_error / ee))
    cause = 1 if power(variance) > common**2 else 2 if 2 * image**2 > common else 0
    its_sigma = (reach - distortion) / s.coverage + alike * distortion / reach
    return ratio, phase / max(1.0, flat), sigma, cause, distortion, its_sigma, square, misfit


@mirrored
class DriveChain:
    """The healthy chain of a calibration, laid out on one cavity's samples."""

    needs = "drive"

    _amplifier: Amplifier
    _usual_drive: complex
    _settings: Settings
    _curve: ComplexArray
    _covariance: ComplexArray
    _shape: ComplexArray
    _power: FloatArray

    def __init__(
        self, amplifier: Amplifier, windows: Windows, healthy: NoiseModel | None = None
    ) -> None:
        self._amplifier, healthy = amplifier, healthy or NoiseModel()
        self._usual_drive = healthy.usual_drive or 1
        lowest, highest = amplifier.flattop_powers or (0.0, math.inf)
        self._settings = settings(
            on=windows.on,
            block=windows.block,
            flattop=windows.flattop,
            level=float(amplifier.level),
            forward_sigma=healthy.forward_sigma,
            usual_square=healthy.distortion.mean,
            square_sigma=healthy.distortion.sigma,
            image_sigma=healthy.image_sigma,
            modulator_image=_MODULATOR_IMAGE,
            good_image=tuning.GOOD_RECEIVER_FLAW,
            monitor_sigma=healthy.monitor_sigma,
            usual_forward=complex(healthy.usual_forward),
            lowest_power=float(lowest),
            highest_power=float(highest),
            unseen_sigma=math.hypot(
                tuning.COVERAGE * healthy.model_error,
                _UNSEEN_DRIVE * abs(sum(amplifier.compression[:1])),
            ),
            slope=tuning.EDGE_SLOPE,
            z=tuning.SIGNIFICANCE,
            coverage=tuning.COVERAGE,
            misfit_share=tuning.MISFIT_SHARE,
        )
        self._curve = padded(amplifier.compression, COMPRESSION_TERMS)
        self._covariance = padded(amplifier.covariance, COMPRESSION_TERMS, COMPRESSION_TERMS)
        on, off, block = windows.on, windows.off, windows.block

        def at(samples: FloatArray, values: tuple[complex, ...]) -> ComplexArray:
            width = amplifier.span * (off - on) / len(values)
            middles = on + (np.arange(len(values)) + 0.5) * width - 0.5
            return np.asarray(np.interp(samples, middles, values), np.complex128)

        self._shape = at(np.arange(float(off)), amplifier.shape or (1,))
        middles = on + (np.arange((off - on) // block + 1) + 0.5) * block - 0.5
        self._power = at(middles, amplifier.power or (1,)).real.copy()

    @compilable
    def expect(self, command: ComplexArray) -> ComplexArray:
        """The forward wave [samples] that a command should give, over the chain's gain."""
        it = self._amplifier
        timing = it.delay_samples, it.lag_samples
        return _expect(command, it.level, self._curve, it.top_power, *timing, self._shape)

    @compilable
    def fit(
        self,
        command: ComplexArray,
        expected: ComplexArray,
        waves: Waves,
        span: Span,
        coupler: CouplerFit,
    ) -> ChainFit:
        """The drift of gain and phase over the flattop, and the change of shape over the pulse.

        `expected` is what `expect` gave for the command. The fit takes that array over.
        """
        forward = waves.forward
        reflection = self._amplifier.reflection
        if reflection:
            forward = _with_share(forward.copy(), -reflection, waves.port)
        found = _compare(
            self._settings,
            self._power,
            self._covariance,
            command,
            expected,
            forward,
            span.first,
            span.flattop_end,
            waves.mean_forward,
            coupler.noise,
            coupler.excess,
            abs(coupler.monitors) if coupler.monitor_sigma < math.inf else math.inf,
        )
        ratio, phase, sigma, cause = found[:4]
        if not 0 < abs(ratio) < math.inf:
            return unknown_chain(_NO_COMMAND)
        if reflection:
            _with_share(expected, reflection / ratio, waves.port)
        if self._amplifier.reflection_sigma:
            # What the source returns counts as far as field and forward have moved apart.
            moved = abs(waves.mean_field / waves.mean_forward - 1 / self._usual_drive)
            returned = self._amplifier.reflection_sigma * moved
            cause = len(_WHY_UNCERTAIN) - 1 if returned > abs(sigma) else cause
            sigma = complex(
                root_sum_square(sigma.real, returned), root_sum_square(sigma.imag, returned)
            )
        drift = log(ratio * waves.level / self._amplifier.gain) + 1j * phase
        return ChainFit(drift, sigma, _WHY_UNCERTAIN[cause], expected, ratio, *found[4:])
