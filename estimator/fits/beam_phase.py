"""Follows the beam's phase from pulse to pulse, with a Kalman filter that allows for jumps."""

import math

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibration.record import BeamPhase

__all__ = ["PhaseTracker"]


class PhaseTracker:
    """The phase is kept against the RF reference, and is handed over as a `slant`.

    In every method `field` is the field's phase against that reference, in radians.
    """

    def __init__(self, calibrated: BeamPhase | None) -> None:
        self._calibrated = calibrated
        self._phase = calibrated.phase if calibrated else math.nan
        self._variance = calibrated.sigma**2 if calibrated else tuning.UNKNOWN_BEAM_PHASE**2
        # The variance of errors that every pulse shares, which no averaging removes.
        self._shared = 0.0
        # The recent mean of the measurements' departures, in sigmas.
        self._trend = 0.0

    @property
    def now(self) -> BeamPhase | None:
        """What is known at present."""
        sigma = math.sqrt(self._variance + self._shared)
        return None if math.isnan(self._phase) else BeamPhase(self._phase, sigma)

    def expect(self, field: float) -> tuple[float, float]:
        """The slant and its variance, before this pulse is looked at."""
        slant = 0.0 if math.isnan(self._phase) else math.tan(self._phase - field)
        return slant, (self._variance + self._shared) * (1 + slant * slant) ** 2

    def update(self, field: float, measured: float, variance: float) -> tuple[float, float]:
        """The slant and its variance, given this pulse's own measurement of it."""
        z, memory = tuning.SIGNIFICANCE, tuning.PERSISTENCE
        slant = self.expect(field)[0]
        to_slant = (1 + slant * slant) ** 2
        prior = (self._variance + tuning.BEAM_PHASE_WANDER**2) * to_slant
        surprise = (measured - slant) / math.sqrt(prior + variance)
        self._trend += (surprise - self._trend) / memory
        # A jump shows at once if it is large, and in the trend if it is small.
        if abs(surprise) > z or abs(self._trend) * math.sqrt(2 * memory - 1) > z:
            prior += (z * (measured - slant)) ** 2
            self._trend = 0.0
        gain = prior / (prior + variance)
        slant += gain * (measured - slant)
        to_slant = (1 + slant * slant) ** 2
        self._phase, self._variance = field + math.atan(slant), gain * variance / to_slant
        # The pulses' shapes repeat, and so may their error: up to one pulse's sigma, but by no
        # more than they have moved the phase.
        self._shared = min(variance / to_slant, tuning.UNKNOWN_BEAM_PHASE**2)
        if self._calibrated:
            moved = math.remainder(self._phase - self._calibrated.phase, math.pi)
            self._shared = min(self._shared, moved * moved + self._calibrated.sigma**2)
        return self.expect(field)
