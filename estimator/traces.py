"""The half-bandwidth within the pulse, and what else a pulse's traces keep of its analysis."""

from typing import NamedTuple

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.model import Cavity, ComplexArray, FloatArray
from llrfdiag.estimator.report import Readings
from llrfdiag.estimator.stages.onset.search import OnsetSearch
from llrfdiag.estimator.stages.onset.series import LoadMeter

# A healthy pulse is read as finely as one with a loss of so many half-bandwidths.
_USUAL_SIZE = 0.4


class Basis(NamedTuple):
    """What one pulse's values rest on. The cavity has the calibrated half-bandwidth."""

    cavity: Cavity
    calibration: Calibration
    readings: Readings
    # The raw reference channel [samples], if there is one.
    reference: ComplexArray | None
    # Without a circulator, the cavity's own half-bandwidth - j detuning exceeds the fits' by this.
    pull_hz: complex


def half_bandwidth_trace(
    cavity: Cavity, calibration: Calibration, readings: Readings
) -> FloatArray:
    """In Hz at each sample, for a cavity that has the calibrated half-bandwidth.

    It is the measured load less the pieces that read as beam beside the loss that was found. It is
    NaN where the field is too weak, and where a load may be either beam or a loss.
    """
    waves, span, onset, loss = readings.waves, readings.span, readings.onset, readings.loss
    samples, meter = np.arange(waves.pickup.size), LoadMeter(cavity, calibration)
    rate = readings.decay.loss if readings.decay.loss > 0 else cavity.bandwidth
    size = max(abs(rate / cavity.bandwidth - 1), _USUAL_SIZE)
    series = meter.read(waves, span, readings.coupler.noise, size, rate, loss.coupling)
    course = np.full(samples.size, loss.extra) if onset.extra_loss is None else onset.extra_loss
    fitted = np.interp(series.time, samples + 0.5, course)
    clear = series.sigma < tuning.SAME_LOSS * (1 + fitted)
    series, fitted = series.only(clear), fitted[clear]
    driven = series.time < span.rf_end
    if driven.sum() < 2:
        return np.full(samples.size, np.nan)

    search = OnsetSearch(
        series, cavity.windows, span.rf_end, size, waves.mean_field, readings.beam.tan_phase
    )
    beam = search.beam(series.load - fitted)
    # At the beam's edges only the fit is known.
    shown = np.where(np.isnan(beam), fitted, series.load - beam)
    if onset.untraced:
        shown[beam != 0] = np.nan
    shown = np.where(driven, shown, series.load)
    # No line is drawn across points that were left out.
    shown[1:][np.diff(series.time) > 2 * series.reach[:-1]] = np.nan
    return cavity.half_bandwidth_hz * (1 + np.interp(samples, series.time, shown, np.nan, np.nan))
