"""Lays the drive chain's droop and ripple out on a pulse of another length.

They are known for as long after RF on as the calibration's pulses lasted. Beyond that the droop
goes on as a straight line, and the forward chain's sigmas say how wrong that may be.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.polynomial.polynomial import polyfit, polyval

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration, MeanSigma
from llrfdiag.estimator.model import Cavity, ComplexArray, FloatArray

# Several slices to a block, so that interpolating twice does not flatten a ripple.
_SLICES = 4 * tuning.BLOCKS
# A capacitor bank sags along an exponential, whose slope changes by about this share in a pulse.
_SLOPE_SIGMA = 0.1


def _middles(cavity: Cavity, count: int, span: float = 1.0) -> FloatArray:
    """Of equal slices of the RF pulse, in seconds after RF on."""
    length_s = span * (cavity.windows.off - cavity.windows.on) * cavity.sample_period_s
    return np.asarray((np.arange(count) + 0.5) * length_s / count)


def _flattop(middles_s: FloatArray, cavity: Cavity) -> slice:
    """The slices that lie on the flattop, or the last few if it is shorter than those."""
    fill_s = (cavity.windows.flattop - cavity.windows.on) * cavity.sample_period_s
    last_few = middles_s.size - tuning.FEWEST_SAMPLES
    return slice(min(int(np.searchsorted(middles_s, fill_s)), last_few), None)


def _extended(
    known_s: FloatArray, shape: ComplexArray, then: Cavity, wanted_s: FloatArray
) -> tuple[ComplexArray, FloatArray]:
    """log(shape), known at `known_s`, at the times `wanted_s` after RF on; and its sigma there."""
    logs = np.log(np.abs(shape)) + 1j * np.unwrap(np.angle(shape))
    flat = slice(min(_flattop(known_s, then).start, known_s.size // 2), None)
    # In lengths of the known pulse, from its end.
    known, wanted = known_s[flat] / known_s[-1] - 1, wanted_s / known_s[-1] - 1
    line, bow = (polyfit(known, logs[flat], degree) for degree in (1, 2))
    ripple = np.mean(np.abs(logs[flat] - polyval(known, line)) ** 2)
    # The droop may bend as it began to, or change its slope without a sign.
    bent = np.abs(polyval(wanted, bow) - polyval(wanted, line))
    sloped = _SLOPE_SIGMA * np.abs(line[1]) * wanted
    beyond = wanted_s > known_s[-1] + known_s[0]
    values = np.where(beyond, polyval(wanted, line), np.interp(wanted_s, known_s, logs))
    return values, beyond * np.sqrt(ripple + bent**2 + sloped**2)


def carried_shape(calibration: Calibration, then: Cavity, now: Cavity) -> Calibration:
    """With the amplifier's shape of `then` on the pulse of `now`, and the sigmas that this adds."""
    amplifier, healthy = calibration.amplifier, calibration.noise
    if amplifier is None or len(amplifier.shape) < tuning.FEWEST_SAMPLES:
        return calibration
    known_s = _middles(then, len(amplifier.shape), amplifier.span)
    wanted_s, shape = _middles(now, _SLICES), np.array(amplifier.shape)
    logs, sigma = _extended(known_s, shape, then, wanted_s)
    # If RF on has moved, the modulator may have moved with it or stayed. Halfway is taken.
    later_s = now.timing_s.rf_on - then.timing_s.rf_on
    stayed, its_sigma = _extended(known_s, shape, then, wanted_s + later_s)
    sigma = np.hypot(np.maximum(sigma, its_sigma), np.abs(stayed - logs) / 2)
    logs = (logs + stayed) / 2

    flattop = _flattop(wanted_s, now)
    drift, square = float(sigma[flattop].mean()), float(np.mean(sigma**2))
    # Some of the shape may be forward's IQ imbalance, which goes by its phase and not by the time.
    was = np.log(shape[_flattop(known_s, then)]).mean()
    imbalance = min(abs(logs[flattop].mean() - was), healthy.image_sigma)
    forward_sigma = math.hypot(healthy.forward_sigma, drift, tuning.MISFIT_SHARE * imbalance)
    usual = healthy.distortion
    distortion = MeanSigma(
        usual.mean + square, usual.sigma + square * tuning.COVERAGE**2 / tuning.SIGNIFICANCE
    )
    power, warnings = amplifier.power, calibration.warnings
    if power:
        measured_s = _middles(then, len(power), amplifier.span)
        power = tuple(np.interp(wanted_s, measured_s, power).tolist())
    if drift > tuning.CHAIN_WANDER / tuning.COVERAGE:
        warnings += (
            "the calibration did not see the amplifier's droop over all of this pulse: "
            f"forward drift may be off by {math.degrees(drift):.2g} deg",
        )
    return replace(
        calibration,
        amplifier=replace(amplifier, shape=tuple(np.exp(logs).tolist()), power=power, span=1.0),
        noise=replace(healthy, forward_sigma=forward_sigma, distortion=distortion),
        warnings=warnings,
    )
