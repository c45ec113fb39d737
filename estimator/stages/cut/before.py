"""The residual of the cavity equation just before a cut, as finely as the noise allows."""

import math

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.model import Cavity
from llrfdiag.estimator.stages.fits.residual import cavity_residual, step_noise
from llrfdiag.estimator.stages.rf_end import RfEnd
from llrfdiag.estimator.stages.waves import Waves

# The load and the detuning before the cut are read to this sigma, if the noise allows.
_RESOLUTION = 0.02


class ResidualMeter:
    """`noise` is always the coupler's, in the units of the pulse's waves."""

    def __init__(self, cavity: Cavity, calibration: Calibration) -> None:
        self._windows, self._bandwidth = cavity.windows, cavity.bandwidth
        self._calibration, self._healthy = calibration, calibration.noise

    def before(self, waves: Waves, end: RfEnd, noise: float) -> tuple[complex, float]:
        """The residual r of the cavity equation just before the cut, and each part's sigma."""
        held = max(abs(waves.pickup[end.start]), tuning.LEAST_NOISE)
        longest = (end.start - self._windows.on - 1) // 2
        if (reach := min(self.reach(noise, _RESOLUTION * held), longest)) < 1:
            return 0j, math.inf
        given = waves.pickup[: end.start + 1], waves.forward, self._bandwidth
        steps = cavity_residual(
            *given, self._calibration.lead_samples, 1.0, end.start - 2 * reach, reach
        )
        residual, per_field = steps[:, 0].tolist()
        drive = abs(waves.forward[end.start]) * math.hypot(*self._healthy.scale_sigma)
        flaws = self._healthy.model_error * self._nominal(waves)
        return residual, abs(per_field) * math.hypot(self._sigma(noise, reach), drive, flaws)

    def reach(self, noise: float, sigma: float) -> int:
        """Over how many samples to each side the load is read to this sigma, within reason."""
        reach, longest = -(-self._windows.block // 2), 4 * self._windows.block
        while reach < longest and self._sigma(noise, reach) > sigma:
            reach += 1 + reach // 8
        return reach

    def _sigma(self, noise: float, reach: int) -> float:
        white, walk = step_noise(noise, self._healthy.pickup_share, self._bandwidth, reach)
        return math.sqrt(2 * white + walk)

    def _nominal(self, waves: Waves) -> float:
        """The calibration's field, in the units of this pulse's waves."""
        levels = self._calibration.levels
        return max(1.0, levels[0] / waves.level) if levels else 1.0
