"""Forward drift without the command, from a stretch in which the command repeats."""

import cmath
import math

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.model import Cavity, ComplexArray
from llrfdiag.estimator.reasons import Code
from llrfdiag.estimator.stages.fits.amplifier import ChainFit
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


def window_mean(cavity: Cavity, wave: ComplexArray, window_s: tuple[float, float]) -> complex:
    """The mean of a wave [samples] over `open_loop_s`."""
    first, last = map(cavity.sample, window_s)
    return complex(wave[first:last].sum()) / max(1, last - first)


def _beside_setpoint(drift: float, setpoint: float, period: float) -> tuple[float, float]:
    """The smaller of drift and drift - setpoint, in nepers or radians, and how wrong it may be.

    Under feedback only a new setpoint moves the pickup, and no drift in any chain does. The
    open-loop command may or may not have followed that setpoint.
    """
    least = min(drift, math.remainder(drift - setpoint, period), key=abs)
    return least, min(abs(least), abs(setpoint))


def fit_open_loop(
    cavity: Cavity, calibration: Calibration, waves: Waves, span: Span, coupler: CouplerFit
) -> ChainFit:
    """drift = log(the mean forward wave in `open_loop_s` / the calibration's), in raw units."""
    if cavity.open_loop_s is None:
        return ChainFit(why_unknown=_NO_WINDOW)
    if calibration.loop_was_closed:
        return ChainFit(why_unknown=LOOP_CLOSED)
    if calibration.open_loop_forward is None:
        return ChainFit(why_unknown=_NO_ZERO)
    first, last = map(cavity.sample, cavity.open_loop_s)
    mean = window_mean(cavity, waves.forward, cavity.open_loop_s)
    noise = math.hypot(coupler.noise / math.sqrt(max(1, last - first)), coupler.excess)
    if last > span.rf_end or not abs(mean) > tuning.SIGNIFICANCE * noise:
        return ChainFit(why_unknown=_NO_RF)
    drift, sigma = cmath.log(mean * waves.level / calibration.open_loop_forward), noise / abs(mean)
    if not calibration.pulses:
        return ChainFit(complex(math.nan, drift.imag), complex(sigma, sigma), _NO_AMPLITUDE)
    if calibration.setpoint is None:
        return ChainFit(drift, complex(sigma, sigma), _NOISY)

    ratio = waves.mean_field * waves.receiver * waves.level / calibration.setpoint or 1
    setpoint = cmath.log(ratio)
    gain, gain_range = _beside_setpoint(drift.real, setpoint.real, math.inf)
    phase, phase_range = _beside_setpoint(drift.imag, setpoint.imag, math.tau)
    # At another level the amplifier also has another phase.
    phase_range += min(abs(phase), tuning.COMPRESSION * abs(abs(ratio) ** 2 - 1))
    sigmas = (math.hypot(sigma, each / 2) for each in (gain_range, phase_range))
    return ChainFit(complex(gain, phase), complex(*sigmas), _NEW_SETPOINT)
