"""Forward drift without the command, from a stretch in which the command repeats.

A new setpoint is recognised, by the pickup moving, only if the calibration's pulses showed feedback
holding the pickup. Under `calibration: identity` the open-loop command is taken to have phase 0,
and forward gain is unknown.
"""

import math

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.compilable import compilable, mirrored
from llrfdiag.estimator.model import Cavity, ComplexArray
from llrfdiag.estimator.phasor import log, root_sum_square, wave_sum, wrapped
from llrfdiag.estimator.reasons import NO_REASON, Code
from llrfdiag.estimator.stages.fits.amplifier import ChainFit, unknown_chain, without_command
from llrfdiag.estimator.stages.fits.coupler import CouplerFit
from llrfdiag.estimator.stages.waves import Span, Waves

LOOP_CLOSED = Code(
    "loop_closed",
    "feedback acts during open_loop_s, and hides any forward drift there: "
    "move it to before the loop closes, or give the drive waveform",
)()
_NO_WINDOW = Code("no_open_loop", "forward drift needs the drive waveform or open_loop_s")()
_NO_ZERO = Code("no_open_loop_zero", "the calibration was made without open_loop_s")()
_NO_RF = Code("no_open_loop_rf", "there is no RF throughout open_loop_s")()
_NO_AMPLITUDE = Code(
    "no_open_loop_amplitude",
    "the identity calibration does not know the open-loop command's amplitude",
)()
_NOISY = Code("noisy_open_loop", "forward is too noisy in open_loop_s")()
_NEW_SETPOINT = Code(
    "new_setpoint",
    "the setpoint has changed since the calibration, and so may the open-loop command",
)()
_OBSTACLES = (_NO_WINDOW, LOOP_CLOSED, _NO_ZERO, NO_REASON)


def window_mean(cavity: Cavity, wave: ComplexArray, window_s: tuple[float, float]) -> complex:
    """The mean of a wave [samples] over `open_loop_s`."""
    first, last = map(cavity.sample, window_s)
    return complex(wave[first:last].sum()) / max(1, last - first)


@compilable
def _beside_setpoint(drift: float, setpoint: float, period: float) -> tuple[float, float]:
    """The smaller of drift and drift - setpoint, in nepers or radians, and how wrong it may be.

    Under feedback only a new setpoint moves the pickup, and no drift in any chain does. The
    open-loop command may or may not have followed that setpoint.
    """
    other = wrapped(drift - setpoint, period)
    least = other if abs(other) < abs(drift) else drift
    return least, min(abs(least), abs(setpoint))


@mirrored
class OpenLoop:
    """Compares the forward wave in `open_loop_s` with the calibration's."""

    # Whether there is such a window, and the index of what keeps it from being used.
    configured: bool
    _obstacle: int
    _window: tuple[int, int]
    # The calibration's, in raw units; the setpoint is 0 if it is not known.
    _forward: complex
    _setpoint: complex
    _is_identity: bool

    def __init__(self, cavity: Cavity, calibration: Calibration) -> None:
        self.configured, forward = cavity.open_loop_s is not None, calibration.open_loop_forward
        obstacles = (not self.configured, calibration.loop_was_closed, forward is None, True)
        first, last = map(cavity.sample, cavity.open_loop_s or (0.0, 0.0))
        self._obstacle, self._window = obstacles.index(True), (first, last)
        self._forward, self._setpoint = forward or 0j, calibration.setpoint or 0j
        self._is_identity = not calibration.pulses

    @compilable
    def fit(self, waves: Waves, span: Span, coupler: CouplerFit) -> ChainFit:
        """drift = log(the mean forward wave in the window / the calibration's), in raw units."""
        obstacle = _OBSTACLES[self._obstacle]
        if obstacle:
            return unknown_chain(obstacle)
        first, last = self._window
        count = max(1, last - first)
        mean = wave_sum(waves.forward[first:last]) / count
        noise = root_sum_square(coupler.noise / math.sqrt(count), coupler.excess)
        if last > span.rf_end or not abs(mean) > tuning.SIGNIFICANCE * noise:
            return unknown_chain(_NO_RF)
        drift, sigma = log(mean * waves.level / self._forward), noise / abs(mean)
        if self._is_identity:
            phase_alone = complex(math.nan, drift.imag)
            return without_command(phase_alone, complex(sigma, sigma), _NO_AMPLITUDE)
        if not self._setpoint:
            return without_command(drift, complex(sigma, sigma), _NOISY)

        ratio = waves.mean_field * waves.receiver * waves.level / self._setpoint or 1 + 0j
        setpoint = log(ratio)
        gain, gain_range = _beside_setpoint(drift.real, setpoint.real, math.inf)
        phase, phase_range = _beside_setpoint(drift.imag, setpoint.imag, math.tau)
        # At another level the amplifier also has another phase.
        phase_range += min(abs(phase), tuning.COMPRESSION * abs(abs(ratio) ** 2 - 1))
        sigmas = root_sum_square(sigma, gain_range / 2), root_sum_square(sigma, phase_range / 2)
        return without_command(complex(gain, phase), complex(*sigmas), _NEW_SETPOINT)
