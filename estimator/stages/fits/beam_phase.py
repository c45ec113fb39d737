"""Follows the beam's phase from pulse to pulse, with a Kalman filter that allows for jumps."""

import math

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration, TrackedPhase

# The pulses over which a small jump of the phase shows as a trend.
_TREND_PULSES = 8


class PhaseTracker:
    """The phase is kept against the RF reference, and is handed over as tan(p).

        tan(p) = tan(phase - field),    var(tan(p)) = var(phase) (1 + tan(p)^2)^2

    In every method `field` is the field's phase against that reference. Both are in radians.
    """

    def __init__(self, calibration: Calibration) -> None:
        self._calibrated = beam = calibration.beam
        self._wander = math.hypot(tuning.BEAM_PHASE_WANDER, beam.scatter if beam else 0.0) ** 2
        # What is known at present; None until beam has been seen.
        self.now = calibration.tracked or (
            TrackedPhase(beam.phase, beam.sigma**2) if beam else None
        )

    def expect(self, field: float) -> tuple[float, float]:
        """tan(p) and its variance, before this pulse is looked at."""
        if (now := self.now) is None:
            return 0.0, tuning.UNKNOWN_BEAM_PHASE**2
        tan = math.tan(now.phase - field)
        return tan, (now.variance + now.shared + self._wander) * (1 + tan * tan) ** 2

    def update(self, field: float, measured: float, variance: float) -> tuple[float, float]:
        """tan(p) and its variance, given this pulse's own measurement of both."""
        z, memory, unknown = tuning.SIGNIFICANCE, _TREND_PULSES, tuning.UNKNOWN_BEAM_PHASE**2
        now = self.now or TrackedPhase(field, unknown)
        tan = math.tan(now.phase - field)
        prior = (now.variance + self._wander) * (1 + tan * tan) ** 2
        innovation = (measured - tan) / math.sqrt(prior + variance)
        trend = now.trend + (innovation - now.trend) / memory
        # A jump shows at once if it is large, and in the trend if it is small.
        if abs(innovation) > z or abs(trend) * math.sqrt(2 * memory - 1) > z:
            prior, trend = prior + (z * (measured - tan)) ** 2, 0.0
        gain = prior / (prior + variance)
        tan += gain * (measured - tan)
        to_tan, phase = (1 + tan * tan) ** 2, field + math.atan(tan)
        # The pulses' shapes repeat, and so may their error: up to one pulse's sigma, but by no
        # more than they have moved the phase. They are measured beside the calibration's detuning,
        # and so share its error too.
        shared = min(variance / to_tan, unknown)
        if calibrated := self._calibrated:
            moved = math.remainder(phase - calibrated.phase, math.pi)
            shared = min(shared, moved * moved) + calibrated.sigma**2
        self.now = TrackedPhase(phase, gain * variance / to_tan, shared, trend)
        return tan, gain * variance + shared * to_tan
