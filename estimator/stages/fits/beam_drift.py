"""The drift of the beam's phase against the field, also where beams of several phases alternate.

A drift turns every beam alike. So a phase that comes and goes between pulses at the calibrated
phase is another beam, and no drift.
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

# A change of phase that lasts for so many pulses with beam is a drift.
_LASTING_PULSES = 64
# Beams are interleaved once the phase has left and come back more often than this. Each such
# return is forgotten over so many pulses with beam.
_RETURNS, _MEMORY_PULSES = 1.5, 1000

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

    # The calibrated phase of each beam, and the sigma that it leaves in one pulse's drift.
    _zeros: FloatArray
    _sigmas: FloatArray
    # The drift that stands and the last pulse's; the pulses since one last showed the drift that
    # stands, and the recent returns to it.
    _now: tuple[float, float, float, float]
    remembers = ("_now",)

    def __init__(self, calibration: Calibration) -> None:
        zeros = calibration.beam_zeros
        self._zeros = np.array([it.phase for it in zeros], float)
        self._sigmas = np.array([math.hypot(it.sigma, it.scatter) for it in zeros], float)
        self._now = (0.0, 0.0, 0.0, 0.0)

    @compilable
    def update(self, phasor: complex, phase_sigma: float) -> Estimate:
        """drift = phase - the zero of this pulse's beam. The arguments are a `BeamFit`'s.

        The beam is the one that shows the drift that stands, or else no drift, or else about that
        of the last pulse. So a step of over half the way to another beam's phase comes out right.
        """
        if not self._zeros.size:
            return Estimate(math.nan, math.nan, _NO_ZERO)
        if not phasor or math.isnan(phase_sigma):
            return Estimate(math.nan, math.nan, _UNMEASURED)
        standing, last, away, returns = self._now
        phase, returns = cmath.phase(phasor), returns - returns / _MEMORY_PULSES
        drift = sigma = math.nan
        for expected in (standing, 0.0, last):
            drift, sigma = self._nearest(phase, expected, phase_sigma)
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
        return Estimate(drift, sigma, _NOISY)

    @compilable
    def _nearest(self, phase: float, expected: float, sigma: float) -> tuple[float, float]:
        """The drift and its sigma, for the beam that leaves it nearest to the `expected` one."""
        beam, least = 0, math.inf
        for k in range(self._zeros.size):
            miss = abs(wrapped(phase - self._zeros[k] - expected, math.tau))
            if miss < least:
                beam, least = k, miss
        drift = wrapped(phase - self._zeros[beam], math.tau)
        return drift, root_sum_square(sigma, self._sigmas[beam])
