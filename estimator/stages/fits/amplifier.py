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
from llrfdiag.estimator.jit import Settings, compiled, compiled_in_order, inlined, settings
from llrfdiag.estimator.model import ComplexArray, FloatArray, Windows
from llrfdiag.estimator.pairs import pair, put, twice
from llrfdiag.estimator.phasor import (
    angle,
    energy,
    hypot,
    imbalance_sigma,
    inverse,
    log,
    overlap,
    power,
    root_sum_square,
    scaled,
    total,
    total_power,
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


@compiled_in_order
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

    `curve` is c1 to c4, and `delay` and `lag` are in samples. `shape` ends in two equal values,
    which are held.
    """
    samples, whole = command.size, math.floor(delay)
    shrink, c1, c2, c3, c4 = 1 / level, curve[0], curve[1], curve[2], curve[3]
    source, first = command[max(0, -whole) :], min(samples, max(0, whole))
    count = min(source.size, samples - first)
    # With two zeros before it for the filter's taps, and room for a last whole pair.
    padded = np.empty(samples + 3, np.complex128)
    curved, saturated = padded[2 + first :], False
    for k in range(count):
        v = scaled(source[k], shrink)
        q = min(power(v), top_power) - 1
        curved[k] = v * (1 + scaled(c1 + scaled(c2 + scaled(c3 + scaled(c4, q), q), q), q))
        saturated |= power(v) > top_power
    soft = complex(min(c1.real, 0.0), c1.imag)
    for k in range(count * saturated):
        beyond = power(source[k]) * shrink**2 - top_power
        if beyond > 0:
            curved[k] *= inverse(1 - scaled(soft, beyond))
    for k in range(2 + first):
        padded[k] = 0
    for k in range(2 + first + count, padded.size):
        padded[k] = padded[k - 1]

    # y[k] = prompt u[k] + late u[k - 1] + keep y[k - 1], with y[k - 1] put in by the same rule, so
    # that the two samples of a pair do not wait for each other.
    keep = lag / (1 + lag)
    late = (delay - whole) * (1 - keep)
    prompt = 1 - keep - late
    filtered = twice(0j)
    for k in range(0, samples, 2):
        taps = pair(padded, k + 2) * prompt + pair(padded, k + 1) * (late + keep * prompt)
        filtered = filtered * (keep * keep) + (taps + pair(padded, k) * (keep * late))
        # No later tap reads this place.
        put(padded, k, filtered * pair(shape, min(k, shape.size - 2)))
    return padded[:samples]


@compiled
def _with_share(wave: ComplexArray, share: complex, other: ComplexArray) -> ComplexArray:
    """wave += share other, in place, over the samples of `other`."""
    for k in range(other.size):
        wave[k] += share * other[k]
    return wave


@inlined
def _edge_weight(wave: ComplexArray, start: int, block: int, slope: float) -> float:
    """1 / (1 + (change / (slope block))^2), by the wave's change across the block from `start`.

    A shift in time moves the block's sum by that change, give or take a sample.
    """
    last = wave.size - 1
    wide = wave[min(start + block + 1, last)] - wave[max(start - 2, 0)]
    narrow = wave[max(start + block - 2, 0)] - wave[min(start + 1, last)]
    return 1 / (1 + max(power(wide), power(narrow)) / (slope * block) ** 2)


@compiled
def edge_weights(wave: ComplexArray, on: int, block: int, blocks: int, slope: float) -> FloatArray:
    """`_edge_weight` of each block from sample `on` [blocks]: near 0 at an edge, else near 1."""
    weights = np.empty(blocks)
    for j in range(blocks):
        weights[j] = _edge_weight(wave, on + j * block, block, slope)
    return weights


@inlined
def _variance(covariance: ComplexArray, terms: tuple[float, float, float, float]) -> complex:
    """t' C t, for the curve's covariance C [4, 4] and the changes t of q, q^2, q^3 and q^4."""
    variance = 0j
    for i in range(COMPRESSION_TERMS):
        for j in range(COMPRESSION_TERMS):
            variance += scaled(covariance[i, j], terms[i] * terms[j])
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
    size = energy(expected[flattop:stop])
    ratio = scaled(overlap(forward[flattop:stop], expected[flattop:stop]), 1 / size)
    to_expected, per_power = inverse(ratio), 1 / (level * level * block)
    slope *= math.sqrt(size / (stop - flattop))
    ee = dd = curve_error = flat = phase = t1 = t2 = t3 = t4 = 0.0
    de = 0j
    for j in range(-((on - first) // block), (stop - on) // block):
        start = on + j * block
        e = total(expected, start, block)
        d = total(forward, start, block) * to_expected - e
        weight = _edge_weight(expected, start, block, slope)
        ee += weight * power(e)
        dd += weight * power(d)
        de += scaled(d * e.conjugate(), weight)
        # The shape was measured at one power, so the curve's errors count from there.
        q, usual = total_power(command, start, block) * per_power - 1, known_power[j] - 1
        terms = (q - usual, q**2 - usual**2, q**3 - usual**3, q**4 - usual**4)
        # That changes slowly, so a few blocks can stand for all.
        if j % 4 == 0:
            variance = _variance(covariance, terms)
            curve_error += 4 * weight * power(e) * (variance.real + variance.imag)
        if start + block > flattop:
            t1, t2, t3, t4 = t1 + terms[0], t2 + terms[1], t3 + terms[2], t4 + terms[3]
            flat += 1
            phase += angle((d + e) * e.conjugate()) if start >= flattop else 0.0
    variance = scaled(_variance(covariance, (t1, t2, t3, t4)), 1 / max(1.0, flat) ** 2)
    # Other drive levels were seen only in passing, where any misfit of the model bends the curve.
    mean_power = energy(command[flattop:stop]) / (level * level * (stop - flattop))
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

        self._shape = at(np.minimum(np.arange(off + 1.0), off - 1), amplifier.shape or (1,))
        middles = on + (np.arange((off - on) // block + 1) + 0.5) * block - 0.5
        self._power = at(middles, amplifier.power or (1,)).real.copy()

    @compilable
    def expect(self, command: ComplexArray) -> ComplexArray:
        """The forward wave [samples] that a command should give, over the chain's gain."""
        it = self._amplifier
        timing = it.delay_samples, it.lag_samples
        return _expect(command, it.level, self._curve, it.top_power, *timing, self._shape)

    @compilable
    def fit(self, command: ComplexArray, waves: Waves, span: Span, coupler: CouplerFit) -> ChainFit:
        """The drift of gain and phase over the flattop, and the change of shape over the pulse."""
        expected, forward = self.expect(command), waves.forward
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
