"""The drift of the beam's phase against the field, also where beams of several phases alternate.

A drift turns every beam alike. So a phase that comes and goes between pulses at the calibrated
phase is another beam, and no drift.

Beams closer than six times one pulse's noise are taken for one that jitters. A calibration from a
release without beam zeros has one zero, with a wider sigma.
"""

import cmath
import math

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.compilable import compilable, mirrored
from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.phasor import root_sum_square, wrapped
from llrfdiag.estimator.reasons import Code
from llrfdiag.estimator.result import Estimate
from llrfdiag.estimator.stages.fits.beam import BeamFit
from llrfdiag.estimator.stages.fits.beam_phase import kalman_gain

# A change of phase that lasts for so many pulses with beam is a drift.
_LASTING_PULSES = 64
# Beams are interleaved once the phase has left and come back more often than this. Each such
# return is forgotten over so many pulses with beam.
_RETURNS, _MEMORY_PULSES = 1.5, 1000
# The drift that interleaved beams share is a mean over about so many pulses.
_AVERAGED_PULSES = 8

_NO_ZERO = Code(
    "no_beam_zero",
    "the calibration had no beam whose phase it could measure",
    "Calibrate with beam",
)()
_UNMEASURED = Code("beam_phase_unmeasured", "this pulse does not show the beam's phase")()
_OTHER_BEAM = Code(
    "other_beam",
    "beams of different phases are interleaved, and the calibration did not see this one",
    "Calibrate while all the beams run",
)()
_NOISY = Code("noisy_beam_phase", "the beam is too weak, or its phase scatters too much")()


@mirrored
class BeamDrift:
    """Phases are in radians."""

    # The calibrated phase of each beam, its sigma, and its scatter from pulse to pulse.
    _zeros: FloatArray
    _sigmas: FloatArray
    _scatters: FloatArray
    # The drift that stands and the last pulse's; the pulses since one last showed the drift that
    # stands, and the recent returns to it.
    _now: tuple[float, float, float, float]
    # The mean drift of interleaved beams, its variance, and the trend of `kalman_gain`.
    _mean: tuple[float, float, float]
    remembers = ("_now", "_mean")

    def __init__(self, calibration: Calibration) -> None:
        zeros = calibration.beam_zeros
        self._zeros = np.array([it.phase for it in zeros], float)
        self._sigmas = np.array([it.sigma for it in zeros], float)
        self._scatters = np.array([it.scatter for it in zeros], float)
        self._now, self._mean = (0.0, 0.0, 0.0, 0.0), (0.0, math.pi**2, 0.0)

    @compilable
    def update(self, fit: BeamFit) -> Estimate:
        """drift = phase - the zero of this pulse's beam.

        The beam is the one that shows the drift that stands, or else no drift, or else about that
        of the last pulse. So a step of over half the way to another beam's phase comes out right.
        """
        if not self._zeros.size:
            return Estimate(math.nan, math.nan, _NO_ZERO)
        if not fit.phasor or math.isnan(fit.phase_sigma):
            return Estimate(math.nan, math.nan, _UNMEASURED)
        standing, last, away, returns = self._now
        phase, returns = cmath.phase(fit.phasor), returns - returns / _MEMORY_PULSES
        beam, drift, own, sigma = 0, math.nan, math.nan, math.nan
        for expected in (standing, 0.0, last):
            beam = self._nearest(phase - expected)
            drift = wrapped(phase - self._zeros[beam], math.tau)
            own = root_sum_square(fit.phase_sigma, self._scatters[beam])
            sigma = root_sum_square(own, self._sigmas[beam])
            if abs(drift - expected) < tuning.SIGNIFICANCE * sigma:
                break
        if abs(drift - standing) < tuning.SIGNIFICANCE * sigma or abs(drift) < abs(standing):
            self._now = (drift, drift, 0.0, returns + (away > 0))
        elif away >= _LASTING_PULSES:
            self._now = (drift, drift, 0.0, 0.0)
        else:
            self._now = (standing, drift, away + 1, returns)
            if returns > _RETURNS:
                return Estimate(math.nan, math.nan, _OTHER_BEAM)
        # The tracker cannot average a phase that changes with every pulse, but the drift stays.
        if self._zeros.size > 1 and not math.isnan(fit.measured[0]):
            drift, own = self._averaged(drift, own * own)
            sigma = root_sum_square(own, self._sigmas[beam])
        return Estimate(drift, sigma, _NOISY)

    @compilable
    def _averaged(self, drift: float, variance: float) -> tuple[float, float]:
        """The mean drift and its sigma, given one more pulse's drift and variance."""
        mean, before, trend = self._mean
        prior = before + variance / _AVERAGED_PULSES**2
        gain, trend = kalman_gain(drift - mean, prior, variance, trend)
        mean += gain * (drift - mean)
        self._mean = (mean, gain * variance, trend)
        return mean, math.sqrt(gain * variance)

    @compilable
    def _nearest(self, phase: float) -> int:
        """The beam whose zero is nearest to this phase."""
        beam, least = 0, math.inf
        for k in range(self._zeros.size):
            miss = abs(wrapped(phase - self._zeros[k], math.tau))
            if miss < least:
                beam, least = k, miss
        return beam
