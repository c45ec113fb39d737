"""Whether the waveforms belong to one pulse, where those of two would pass for a drift.

If only the detuning differed, a late reflected wave is the very data of a receiver drift on the
flattop, and a late command that of a forward drift. Two signs still give them away:

- The echo. Feedback writes noise into the command, and forward and reflected both repeat it.
- The turning. In the decay, the pickup and the coupler's field must turn at the same pace.

A real fault changes neither, so they throw no fault away.
"""

import math
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration, MeanSigma, NoiseModel
from llrfdiag.estimator.compilable import compilable, mirrored
from llrfdiag.estimator.jit import compiled
from llrfdiag.estimator.model import Cavity, ComplexArray
from llrfdiag.estimator.phasor import power, root_sum_square, scaled
from llrfdiag.estimator.stages.fits.amplifier import ChainFit
from llrfdiag.estimator.stages.waves import Span, Waves


class Signs(NamedTuple):
    """What the two signs read; NaN where there is no command or no decay."""

    # How much of the command's noise each wave repeats, and the sigma of either.
    forward_echo: float
    reflected_echo: float
    echo_sigma: float
    # The command's second differences are noise, so that forward ought to repeat them.
    noisy: bool
    # The decay's detuning at the coupler less that at the pickup, in half-bandwidths.
    turning: float
    turning_sigma: float


@compiled
def _echo(
    forward: ComplexArray,
    port: ComplexArray,
    expected: ComplexArray,
    ratio: complex,
    share: float,
    noise: float,
) -> tuple[float, float, float, bool]:
    """Regress each wave's second differences D on those of the expected wave, e = ratio D expected.

        echo = sum Re(p D wave) / sum Re(p e),   p = conj(e) / (|e|^2 + noise^2)

    Args:
        forward, port, expected: the flattop [samples], in units of its field.
        ratio: forward over expected.
        share: forward's weight in `port`, which gives reflected as forward - port / share.
        noise: a difference below this counts in full, in units of the field.

    Returns the first four fields of `Signs`.
    """
    size = forward.size - 2
    bends = np.empty(max(0, size), np.complex128)
    for k in range(size):
        bends[k] = (expected[k + 2] + expected[k] - scaled(expected[k + 1], 2.0)) * ratio
    ee = fe = pe = spread = following = 0.0
    for k in range(size - 1):
        e = bends[k]
        # A beam's edge repeats in every pulse, so it must count no more than a step of noise.
        probe = scaled(e, 1 / (power(e) + noise * noise)).conjugate()
        along = ((forward[k + 2] + forward[k] - scaled(forward[k + 1], 2.0)) * probe).real
        pe += ((port[k + 2] + port[k] - scaled(port[k + 1], 2.0)) * probe).real
        ee += (e * probe).real
        following += (bends[k + 1] * probe).real
        fe += along
        spread += along * along
    # Noise zigzags. A smooth bend is the feedback's answer to a ripple, which forward lacks.
    return fe / ee, (fe - pe / share) / ee, math.sqrt(spread) / ee, following < ee / 2


@compiled
def _turning(pickup: ComplexArray, port: ComplexArray) -> tuple[float, float]:
    """How fast `port` turns against `pickup` in radians a sample, and the sigma for unit noise.

        Im(port[k] conj(pickup[k])) = |pickup[k]|^2 (phase + rate k),   by least squares

    Both are the decay [samples], in units of the flattop's field.
    """
    weight = moment = square = cross = cross_moment = 0.0
    for k in range(pickup.size):
        size, across = power(pickup[k]), (port[k] * pickup[k].conjugate()).imag
        weight += size
        moment += size * k
        square += size * k * k
        cross += across
        cross_moment += across * k
    spread = square - moment * moment / weight
    return (cross_moment - cross * moment / weight) / spread, 1 / math.sqrt(abs(spread))


@compilable
def _lacks(echo: float, sigma: float, usual: MeanSigma) -> bool:
    """Whether no echo is far likelier than the usual one. Saturation alone can halve it."""
    bar = tuning.SIGNIFICANCE * root_sum_square(sigma, usual.sigma)
    return usual.mean > 0 and echo < usual.mean / 3 and usual.mean - echo > bar


@mirrored
class SamePulse:
    """Reads the two signs, and judges them by the noise model."""

    _healthy: NoiseModel
    _bandwidth: float
    _tail: int
    _share: float

    def __init__(self, cavity: Cavity, calibration: Calibration) -> None:
        self._healthy, self._bandwidth = calibration.noise, cavity.bandwidth
        self._tail = cavity.windows.tail
        self._share = abs(calibration.field_mix[0] / calibration.forward_mix[0])

    @compilable
    def read(self, waves: Waves, span: Span, chain: ChainFit, noise: float) -> Signs:
        """`noise` is the coupler's, in each of I and Q of one sample."""
        echo = (math.nan, math.nan, math.nan, False)
        if chain.ratio:
            flat = slice(span.flattop, span.flattop_end)
            forward, port, expected = waves.forward[flat], waves.port[flat], chain.expected[flat]
            echo = _echo(forward, port, expected, chain.ratio, self._share, tuning.COVERAGE * noise)
        decay = slice(span.rf_end, span.rf_end + self._tail)
        rate, sigma = _turning(waves.pickup[decay], waves.port[decay])
        return Signs(*echo, rate / self._bandwidth, noise * sigma / self._bandwidth)

    @compilable
    def silent(self, signs: Signs) -> tuple[bool, bool]:
        """Whether forward, and whether reflected, lacks the command's noise."""
        if not signs.noisy:
            return False, False
        return (
            _lacks(signs.forward_echo, signs.echo_sigma, self._healthy.forward_echo),
            _lacks(signs.reflected_echo, signs.echo_sigma, self._healthy.reflected_echo),
        )

    @compilable
    def turned(self, signs: Signs) -> float:
        """The significant part of the turning. A late wave fakes a drift of about that size."""
        usual = self._healthy.turning
        change = abs(signs.turning - usual.mean)
        return (
            change if change > tuning.SIGNIFICANCE * max(signs.turning_sigma, usual.sigma) else 0.0
        )
