"""Notices a changed sample period, as after a change of decimation, which would pass for a quench.

It speeds up everything by one factor: the fill, the decay and the end of RF. A quench leaves the
fill's coupling alone, and a change of the coupler moves the pickup against the monitors.
"""

import math

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.compilable import compilable
from llrfdiag.estimator.model import Cavity
from llrfdiag.estimator.reasons import Code
from llrfdiag.estimator.stages.fits.decay import DecayFit
from llrfdiag.estimator.stages.fits.loss import fill_before
from llrfdiag.estimator.stages.waves import Span, Waves

CHANGED_PERIOD = Code(
    "changed_period",
    "the sample period looks like {factor:.2g} times sample_period_s: the fill, the decay "
    "and the end of RF have all changed pace",
    "Check the decimation",
    inline=True,
)


@compilable
def _agrees(rate: float, factor: float) -> bool:
    """Whether a rate, against the calibration's, is nearer to `factor` than to no change."""
    return rate > 0 and abs(math.log(rate / factor)) < abs(math.log(factor)) / 2


@compilable
def changed_period(
    cavity: Cavity, calibration: Calibration, waves: Waves, span: Span, decay: DecayFit
) -> float:
    """The factor by which the sample period looks changed, or 0 if there is none in

        factor = configured end of RF / its end = fill's coupling = decay.loss / w

    `cavity` has the calibrated half-bandwidth w, which like the loss is in radians a sample.
    """
    windows, samples = cavity.windows, waves.pickup.size
    factor, ended = windows.off / span.rf_end, span.rf_end < samples
    if ended and abs(factor - 1) < tuning.TIMING_SLACK:
        return 0.0
    first, stop = round(span.first / max(1.0, factor)), round(windows.flattop / max(1.0, factor))
    # A pulse that was cut has its fill at the usual place, and there is little of it before this.
    if factor > 1 and abs(waves.pickup[min(stop, samples - 1)]) < 2 * tuning.WEAK_FIELD:
        return 0.0
    fill = fill_before(waves, first, stop, cavity.bandwidth, calibration.lead_samples)
    if not ended:
        # Only the fill can tell, and it must explain why RF outlasts the record.
        gain = abs(math.log(abs(waves.receiver)) - calibration.receiver_zero.real)
        if not 0 < fill.coupling < factor * (1 + tuning.TIMING_SLACK):
            return 0.0
        factor = fill.coupling
        if abs(factor - 1) < 2 * tuning.TIMING_SLACK or gain > abs(math.log(factor)) / 4:
            return 0.0
    loss = decay.loss / cavity.bandwidth if decay.loss > 0 else fill.loss
    if not (_agrees(fill.coupling, factor) and _agrees(loss, factor)):
        return 0.0
    return factor
