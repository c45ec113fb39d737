"""Follows the beam's phase from pulse to pulse, with a Kalman filter that allows for jumps."""

import math
from collections.abc import Sequence

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration, TrackedPhase
from llrfdiag.estimator.compilable import compilable, mirrored
from llrfdiag.estimator.phasor import wrapped

# The pulses over which a small jump of the phase shows as a trend.
_TREND_PULSES = 8
# The trend, in its own sigmas, after one measurement that was off by three.
_TREND_HINT = 1.5
_UNSEEN = (math.nan,) * 4


def tracked_phase(known: Sequence[float]) -> TrackedPhase | None:
    """What `PhaseTracker.known` gave, as a calibration holds it."""
    return None if math.isnan(known[0]) else TrackedPhase(*known)


@compilable
def kalman_gain(error: float, prior: float, variance: float, trend: float) -> tuple[float, float]:
    """gain = prior / (prior + variance), for a measurement that misses its estimate by `error`.

    A jump widens the `prior` variance. It shows at once if it is large, and if it is small in the
    `trend`, the recent mean of the errors in sigmas. The new trend is returned too.
    """
    z, memory = tuning.SIGNIFICANCE, _TREND_PULSES
    innovation = error / math.sqrt(prior + variance)
    trend += (innovation - trend) / memory
    if abs(innovation) > z or abs(trend) * math.sqrt(2 * memory - 1) > z:
        prior, trend = prior + (z * error) ** 2, 0.0
    return prior / (prior + variance), trend


@mirrored
class PhaseTracker:
    """The phase is kept against the RF reference, and is handed over as tan(p).

        tan(p) = tan(phase - field),    var(tan(p)) = var(phase) (1 + tan(p)^2)^2

    In every method `field` is the field's phase against that reference. Both are in radians.
    """

    _calibrated: tuple[float, float]
    _wander: float
    # The fields of `TrackedPhase`. Its phase is NaN until beam has been seen.
    _now: tuple[float, float, float, float]
    remembers = ("_now",)

    def __init__(self, calibration: Calibration) -> None:
        beam = calibration.beam
        self._calibrated = (beam.phase, beam.sigma) if beam else (math.nan, math.nan)
        self._wander = math.hypot(tuning.BEAM_PHASE_WANDER, beam.scatter if beam else 0.0) ** 2
        now = calibration.tracked or (beam and TrackedPhase(beam.phase, beam.sigma**2))
        self._now = (now.phase, now.variance, now.shared, now.trend) if now else _UNSEEN

    def known(self) -> tuple[float, float, float, float]:
        """What is known at present, for `tracked_phase`."""
        return self._now

    @compilable
    def may_have_jumped(self) -> bool:
        """Whether the trend is so far on its way to a jump that the next pulses should tell."""
        return abs(self._now[3]) * math.sqrt(2 * _TREND_PULSES - 1) > _TREND_HINT

    @compilable
    def drift_sigma(self) -> float:
        """The sigma of a change of the phase, in which the errors that all pulses share cancel."""
        return math.sqrt(self._now[1])

    @compilable
    def expect(self, field: float) -> tuple[float, float]:
        """tan(p) and its variance, before this pulse is looked at."""
        phase, variance, shared, _ = self._now
        if math.isnan(phase):
            return 0.0, tuning.UNKNOWN_BEAM_PHASE**2
        tan = math.tan(phase - field)
        return tan, (variance + shared + self._wander) * (1 + tan * tan) ** 2

    @compilable
    def update(
        self, field: float, measured: float, variance: float, keep: bool = True
    ) -> tuple[float, float]:
        """tan(p) and its variance, given this pulse's own measurement of both.

        Without `keep`, later pulses learn nothing from it.
        """
        unknown = tuning.UNKNOWN_BEAM_PHASE**2
        phase, before, _, trend = (
            (field, unknown, 0.0, 0.0) if math.isnan(self._now[0]) else self._now
        )
        tan = math.tan(phase - field)
        prior = (before + self._wander) * (1 + tan * tan) ** 2
        gain, trend = kalman_gain(measured - tan, prior, variance, trend)
        tan += gain * (measured - tan)
        to_tan, phase = (1 + tan * tan) ** 2, field + math.atan(tan)
        # The pulses' shapes repeat, and so may their error: up to one pulse's sigma, but by no
        # more than they have moved the phase. They are measured beside the calibration's detuning,
        # and so share its error too.
        shared = min(variance / to_tan, unknown)
        calibrated, sigma = self._calibrated
        if not math.isnan(calibrated):
            moved = wrapped(phase - calibrated, math.pi)
            shared = min(shared, moved * moved) + sigma**2
        if keep:
            self._now = (phase, gain * variance / to_tan, shared, trend)
        return tan, gain * variance + shared * to_tan
