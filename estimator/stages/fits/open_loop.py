"""Forward drift without the command, from a stretch in which the command repeats."""

import cmath
import math

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.model import Cavity, ComplexArray
from llrfdiag.estimator.stages.fits.amplifier import ChainFit, unknown_chain
from llrfdiag.estimator.stages.fits.coupler import CouplerFit
from llrfdiag.estimator.stages.waves import Span, Waves

__all__ = ["LOOP_CLOSED", "fit_open_loop", "window_mean"]

LOOP_CLOSED = (
    "feedback acts during open_loop_s, and hides any forward drift there: "
    "move it to before the loop closes, or give the drive waveform"
)


def window_mean(cavity: Cavity, wave: ComplexArray, window_s: tuple[float, float]) -> complex:
    """The mean of a wave [samples] over `open_loop_s`."""
    first, last = map(cavity.sample, window_s)
    return complex(wave[first:last].sum()) / max(1, last - first)


def _beside_setpoint(drift: float, setpoint: float, period: float) -> tuple[float, float]:
    """The smaller reading of a drift, and how far the other is from it.

    Under feedback only a new setpoint moves the pickup, and no drift in any chain does. The
    open-loop command may or may not have followed that setpoint.
    """
    least = min(drift, math.remainder(drift - setpoint, period), key=abs)
    return least, min(abs(least), abs(setpoint))


def fit_open_loop(
    cavity: Cavity, calibration: Calibration, waves: Waves, span: Span, coupler: CouplerFit
) -> ChainFit:
    """The mean forward wave in `open_loop_s` against the calibration's."""
    if cavity.open_loop_s is None:
        return unknown_chain("forward drift needs the drive waveform or open_loop_s")
    if calibration.loop_was_closed:
        return unknown_chain(LOOP_CLOSED)
    if calibration.open_loop_forward is None:
        return unknown_chain("the calibration was made without open_loop_s")
    first, last = map(cavity.sample, cavity.open_loop_s)
    mean = window_mean(cavity, waves.forward, cavity.open_loop_s)
    noise = math.hypot(coupler.noise / math.sqrt(max(1, last - first)), coupler.excess)
    if last > span.rf_end or not abs(mean) > tuning.SIGNIFICANCE * noise:
        return unknown_chain("there is no RF throughout open_loop_s")
    drift, sigma = cmath.log(mean * waves.level / calibration.open_loop_forward), noise / abs(mean)
    if not calibration.pulses:
        why = "the identity calibration does not know the open-loop command's amplitude"
        return ChainFit(complex(math.nan, drift.imag), complex(sigma, sigma), why)
    if calibration.setpoint is None:
        return ChainFit(drift, complex(sigma, sigma), "forward is too noisy in open_loop_s")

    ratio = waves.mean_field * waves.receiver * waves.level / calibration.setpoint or 1
    setpoint = cmath.log(ratio)
    gain, gain_doubt = _beside_setpoint(drift.real, setpoint.real, math.inf)
    phase, phase_doubt = _beside_setpoint(drift.imag, setpoint.imag, math.tau)
    # At another level the amplifier also has another phase.
    phase_doubt += min(abs(phase), tuning.COMPRESSION * abs(abs(ratio) ** 2 - 1))
    doubts = (math.hypot(sigma, doubt / 2) for doubt in (gain_doubt, phase_doubt))
    why = "the setpoint has changed since the calibration, and so may the open-loop command"
    return ChainFit(complex(gain, phase), complex(*doubts), why)
