"""Beam that ended before the RF did, where it is not known to end."""

import math

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.model import Cavity, FloatArray
from llrfdiag.estimator.stages.cut.before import ResidualMeter
from llrfdiag.estimator.stages.cut.sign import TOGETHER, CutBeam, Sign, sign_of
from llrfdiag.estimator.stages.cut.usual import Usual
from llrfdiag.estimator.stages.fits.beam_end import (
    OFF,
    ON,
    charge,
    charge_across,
    last_beam,
)
from llrfdiag.estimator.stages.rf_end import RfEnd
from llrfdiag.estimator.stages.waves import Span, Waves
from llrfdiag.estimator.trips import TripCause

# Once a beam across the field has ended, no more than this share of it seems to be left.
_RESTS = 1.5 * OFF


def _loads(taken: FloatArray, reach: int) -> FloatArray:
    """The slope of the charge [samples], with triangular weights `reach` to each side."""
    sums = np.cumsum(np.pad(taken, reach, "edge"))
    middle = sums[reach:-reach]
    return np.asarray((sums[2 * reach :] - 2 * middle + sums[: -2 * reach]) / reach**2)


def _slope(taken: FloatArray) -> float:
    return float(np.polyfit(np.arange(taken.size), taken, 1)[0])


class LostBeam:
    """For a cavity that has the calibrated half-bandwidth."""

    def __init__(self, cavity: Cavity, calibration: Calibration, usual: Usual) -> None:
        self._windows, self._bandwidth = cavity.windows, cavity.bandwidth
        self._calibration, self._usual = calibration, usual
        self._meter = ResidualMeter(cavity, calibration)

    def find(
        self, waves: Waves, span: Span, end: RfEnd, noise: float, beam: CutBeam
    ) -> Sign | None:
        """A gated beam near 90 degrees is followed across the field, and any other along it."""
        windows, block = self._windows, self._windows.block
        across = beam.steep and windows.gated
        level = beam.phasor.imag if across else beam.phasor.real
        if not level:
            return None
        reach = self._meter.reach(noise, abs(level) * OFF / tuning.COVERAGE)
        # The decay helps only where noise matters more than the timing of the RF's edge.
        stop = end.start + 1
        if reach > -(-block // 2):
            stop = min(waves.pickup.size, end.stop + min(2 * reach, round(0.5 / self._bandwidth)))
        lead = self._calibration.lead_samples
        given = waves.pickup[:stop], waves.forward[:stop], self._bandwidth, lead
        taken = charge(*given)
        if across:
            # This pulse's own detuning is what leaves the beam its level while it passes.
            course = self._usual.course(taken.size)
            loads = _loads(charge_across(*given, course), reach)
            if not (with_gate := loads[windows.beam_on : min(beam.gate_off, end.start)]).size:
                return None
            taken = charge_across(*given, course + level - np.median(with_gate))
        first = min(span.flattop, windows.beam_on) if windows.gated else span.flattop
        share = _loads(taken, reach)[first : end.start] / level
        if not (with_beam := np.flatnonzero(share > ON)).size:
            return None
        near = first + int(with_beam[-1])
        start = max(first, near - reach)
        fitted = taken[start : near + 4 * reach]
        if fitted.size < tuning.FEWEST_SAMPLES:
            return None
        time, sigma = last_beam(fitted, 2, fitted.size - 2)
        time += start
        # The amplifier ends later than the command that went with the beam.
        amplifier = self._calibration.amplifier
        delay = max(0.0, amplifier.delay_samples + amplifier.lag_samples) if amplifier else 0.0
        margin = tuning.COVERAGE * sigma + TOGETHER
        gap = end.start + 1 - delay - time
        after = taken[math.ceil(time) : max(end.start, math.ceil(time) + reach) + 1]
        if gap < margin or after.size < 2:
            return None
        if not _slope(after) / level < 2 * OFF:
            return None
        # Across the field a detuning that grows looks alike, but does not rest where beam would.
        halves = np.array_split(after, 2) if after.size > 2 * reach else [after]
        if across and max(abs(_slope(it) / level) for it in halves) > _RESTS:
            return None
        if windows.gated and time > windows.beam_off - margin - block:
            return None
        # Beam that has been chopped for as long as this may yet have come back.
        passing = np.flatnonzero(share[with_beam[0] : with_beam[-1] + 1] > 0.5)
        chopped = int(np.diff(passing).max(initial=0))
        if chopped > max(gap - margin, reach / 2):
            return None
        # A last burst that is brief does not show in those pulses, which then end a gap earlier.
        unseen = 2 * chopped if chopped > reach / 2 else 0
        if self._usual.beam_ends_between(time - margin - block - unseen, time + margin + block):
            return None
        # It may have been lost within a gap, and its shape before that need not be the fit's.
        sigma = math.hypot(sigma, reach / 2, chopped / 2)
        return sign_of(TripCause.BEAM_LOST, end)._replace(began=time, began_sigma=sigma)
