"""Whether the forward and reflected monitors still agree, from the fit at the coupler."""

import cmath
import math

from llrfdiag.estimator.calibration.record import Calibration
from llrfdiag.estimator.fits.coupler import PortFit

__all__ = ["MonitorCheck"]

# The monitors agree while they are closer than this, or than their noise allows to tell.
_DEAD_ZONE_RAD = math.radians(0.1)
_TOO_VAGUE_RAD = math.radians(1.0)


class MonitorCheck:
    """Judges a pulse's `fit_port` against the calibration."""

    def __init__(self, calibration: Calibration) -> None:
        self._calibration = calibration
        self._allowed = max(0.005, 3 * calibration.port_misfit) if calibration.pulses else 0.02
        self._dead_zone = max(_DEAD_ZONE_RAD, min(4 * calibration.monitor_scatter, 0.01))

    def apart(self, fit: PortFit, blocks: int) -> tuple[complex, bool] | None:
        """Reflected against forward monitor in nepers and radians, and whether 0 means much.

        None if the channels disagree in a way that no drift gives.
        """
        a, b, residual, white, leverage = fit
        if not residual < self._allowed + 1.5 * min(white, 0.02):
            return None
        error = white * leverage / math.sqrt(2 * blocks)
        if not error < _TOO_VAGUE_RAD:
            return 0j, False
        x0, x1 = self._calibration.field_mix
        apart = cmath.log(a * x1 / (b * x0))
        zone = max(self._dead_zone, 5 * error)
        # A monitor's drift leaves the relation as straight as it was. What bends it within the
        # pulse also moves its coefficients, by up to this much.
        excess = residual**2 - 1.5 * max(white, self._calibration.port_misfit) ** 2
        if excess > 0:
            bias = 3 * leverage * math.sqrt(excess)
            if max(zone, _TOO_VAGUE_RAD / 2) < abs(apart) < bias:
                return None
            zone = max(zone, min(bias, _TOO_VAGUE_RAD / 2))
        gain = apart.real if abs(apart.real) > zone else 0.0
        phase = apart.imag if abs(apart.imag) > zone else 0.0
        return complex(gain, phase), zone < _TOO_VAGUE_RAD or bool(gain or phase)
