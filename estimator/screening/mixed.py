"""Whether the waveforms belong to one pulse, where those of two would pass for a drift.

If only the detuning differed, a late reflected wave is the very data of a receiver drift on the
flattop, and a late command that of a forward drift. Three things still give them away: the
noise that feedback writes into the command, which both waves echo; the pace at which each turns
in the decay; and the part of the pulse before the loop closes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.calibration.record import Calibration
from llrfdiag.estimator.fits.amplifier import Comparison
from llrfdiag.estimator.jit import brief
from llrfdiag.estimator.model import Cavity, ComplexArray
from llrfdiag.estimator.phasor import power, scaled

__all__ = ["UNTESTED", "Kinship", "KinshipTests", "fit_echo", "fit_turning", "usual_echo"]

# How strongly forward and reflected follow the command's wiggles, and the standard error of that.
Echo = tuple[float, float, float]


class Kinship(NamedTuple):
    """What the tests read; NaN where there is no command or no decay."""

    echo: Echo
    # The decay's detuning at the coupler less that at the pickup, in half-bandwidths.
    mismatch: float
    mismatch_error: float


UNTESTED = Kinship((math.nan,) * 3, math.nan, math.nan)


@brief
def fit_echo(waves: ComplexArray, ratio: complex, share: float, start: int, stop: int) -> Echo:
    """On the waves of `unmix`. `share` is the weight of the forward wave in the field."""
    forward, port, expected = waves[1], waves[2], waves[3]
    ee = fe = re = rest = 0.0
    for k in range(start + 1, stop):
        e = (expected[k] - expected[k - 1]) * ratio
        f = forward[k] - forward[k - 1]
        r = f - scaled(port[k] - port[k - 1], 1 / share)
        ee += power(e)
        fe += (f * e.conjugate()).real
        re += (r * e.conjugate()).real
        rest += max(power(f), power(r))
    return fe / ee, re / ee, math.sqrt(rest / (stop - start) / ee)


@brief
def fit_turning(waves: ComplexArray, start: int, stop: int) -> tuple[float, float]:
    """How fast the coupler's field turns against the pickup, and the error for unit noise."""
    weight = moment = square = cross = cross_moment = 0.0
    for k in range(min(stop, waves.shape[1]) - start):
        pickup = waves[0, start + k]
        size, across = power(pickup), (waves[2, start + k] * pickup.conjugate()).imag
        weight += size
        moment += size * k
        square += size * k * k
        cross += across
        cross_moment += across * k
    spread = square - moment * moment / weight
    return (cross_moment - cross * moment / weight) / spread, math.sqrt(3 / abs(spread))


def usual_echo(echoes: Sequence[Echo]) -> tuple[float, float]:
    """What healthy pulses show, or 0 for a wave whose echo is too faint or unsteady to go by."""
    table = np.nan_to_num(echoes, nan=0, posinf=0, neginf=0)
    forward, reflected, error = np.median(table, axis=0)
    scatter = np.maximum(table[:, :2].std(axis=0), error)
    steady = (forward > 5 * scatter[0], reflected > 5 * scatter[1])
    return float(forward * steady[0]), float(reflected * steady[1])


class KinshipTests:
    """Works on the waves of `unmix`, after the drive has been compared."""

    def __init__(self, cavity: Cavity, calibration: Calibration) -> None:
        self._flattop, self._calibration = cavity.windows.flattop, calibration
        self._bandwidth = calibration.half_bandwidth_hz * cavity.radians_per_hz
        self._decay_samples = max(24, round(1 / self._bandwidth))
        self._share = abs(calibration.field_mix[0] / calibration.forward_mix[0])

    def test(
        self, waves: ComplexArray, chain: Comparison, ends: tuple[int, int], noise: float
    ) -> Kinship:
        """`ends` are those of the flattop and of the RF."""
        (stop, ended), bandwidth = ends, self._bandwidth
        settled = self._flattop + (stop - self._flattop) // 5
        echo = UNTESTED.echo
        if chain.ratio:
            echo = fit_echo(waves, chain.ratio, self._share, settled, stop - 3)
        turning, error = fit_turning(waves, ended, ended + self._decay_samples)
        return Kinship(echo, turning / bandwidth, noise * error / bandwidth)

    def doubt(
        self, kinship: Kinship, chain: Comparison, moved: tuple[float, float], white: float
    ) -> str:
        """Why these waveforms may be strangers, or "".

        `moved` is how far pickup and forward seem to have drifted. A sign counts only if it is
        large enough to be the cause of that.
        """
        usual = self._calibration.drive
        mismatch = abs(kinship.mismatch - self._calibration.decay_mismatch)
        if mismatch > max(6 * kinship.mismatch_error, 0.5 * moved[0], 0.005):
            return "reflected and the pickup turn apart in the decay"
        if usual is None:
            return ""
        if chain.misfit > max(3 * usual.misfit, 3 * white, 0.15 * moved[1]) and moved[1] > 0.005:
            return "forward does not follow the drive"
        for now, then in zip(kinship.echo[:2], usual.echo, strict=True):
            # Without feedback the error is too large for this.
            if then > 0 and then - now > max(0.6 * then, 5 * kinship.echo[2]):
                return "forward or reflected lacks the drive's noise"
        return ""
