"""Names what came before a cut."""

import cmath
import math

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.compilable import interpreted, mirrored
from llrfdiag.estimator.model import Cavity, ComplexArray
from llrfdiag.estimator.stages.cut.before import ResidualMeter
from llrfdiag.estimator.stages.cut.departure import Departures
from llrfdiag.estimator.stages.cut.lost_beam import LostBeam
from llrfdiag.estimator.stages.cut.sign import (
    CUT_DECAY,
    NO_SIGN,
    TOGETHER,
    CutBeam,
    Shown,
    Sign,
    sign_of,
)
from llrfdiag.estimator.stages.cut.usual import BEAM_FACTOR, BEAM_MARGIN, Usual
from llrfdiag.estimator.stages.fits.beam_phase import PhaseTracker
from llrfdiag.estimator.stages.fits.decay import DecayFit
from llrfdiag.estimator.stages.onset.finder import (
    ALL_ALONG,
    LOST_IN_PULSE,
    NOT_SEARCHED,
    Onset,
)
from llrfdiag.estimator.stages.onset.search import HEAVIEST_BEAM
from llrfdiag.estimator.stages.rf_end import RfEnd, time_rf_end
from llrfdiag.estimator.trips import CAUSE_NUMBER, TripCause

# A detuning is a cause from the default major limit on, if it has grown by the second number and is
# about as large as any that the station has lately run with.
_DETUNED, _GROWN, _ABOUT = 0.2, 0.05, 0.9


@mirrored
class Causes:
    """For a cavity that has the calibrated half-bandwidth."""

    _bandwidth: float

    def __init__(self, cavity: Cavity, calibration: Calibration, usual: Usual) -> None:
        self._windows, self._bandwidth = cavity.windows, cavity.bandwidth
        self._calibration, self._usual = calibration, usual
        self._meter = ResidualMeter(cavity, calibration)
        self._lost_beam = LostBeam(cavity, calibration, usual)
        self._departures = Departures(cavity, calibration)

    @interpreted(NO_SIGN)
    def sign(self, shown: Shown, tracker: PhaseTracker, beam: CutBeam) -> Sign:
        """The first of these that the pulse shows: a loss, lost beam, detuning, how RF ended."""
        waves, span, end, noise, command, decay, onset, _ = shown
        residual, sigma = self._meter.before(waves, end, noise)
        found = self._loss(end, decay, onset) or self._lost_beam.find(waves, span, end, noise, beam)
        placed = found and found.began < end.time
        # A beam across the field that ramps has no edge, so the pulse alone cannot rule it out.
        phasor = complex(0.0, self._unseen_across(end)) or beam.phasor
        grown = None if placed else self._departures.find(shown, tracker, phasor)
        if grown and grown.cause == CAUSE_NUMBER[TripCause.LOSS]:
            found, grown = grown, None
        found = (
            found
            or self._heavy_load(shown, -residual.real - tuning.COVERAGE * sigma)
            or self._detuning(shown, residual, sigma, tracker, beam, grown)
        )
        if not found:
            # A loss may be hidden in a decay that could not be read.
            hidden = decay.why_unknown is CUT_DECAY and onset.untraced
            found = sign_of(TripCause.UNKNOWN, end) if hidden else self.by_command(end, command)
        return found._replace(partial_sigma=self._usual.partial_sigma(span))

    def by_decay(self, end: RfEnd, decay: DecayFit) -> Sign:
        """For a pulse whose channels cannot be trusted to show more than a severe loss."""
        least = decay.loss - tuning.COVERAGE * decay.loss_sigma
        lost = least * (1 - tuning.SEVERE_LOSS) > self._bandwidth
        return sign_of(TripCause.LOSS if lost else TripCause.UNKNOWN, end)

    def by_command(self, end: RfEnd, command: ComplexArray) -> Sign:
        """Whether the raw drive [samples] ended with the forward wave, or went on."""
        amplifier = self._calibration.amplifier
        if not (command.size > end.stop and amplifier):
            return sign_of(TripCause.UNKNOWN, end)
        delay = amplifier.delay_samples + amplifier.lag_samples
        size, last = np.abs(command), max(0, math.floor(end.start - delay))
        gone = size[last:] < tuning.RF_ON_SHARE * size[max(0, last - 2) : last + 1].max()
        gone[:-1] &= gone[1:]
        if not gone.any():
            return sign_of(TripCause.FORWARD, end)
        ended = time_rf_end(command, 0, last + int(gone.argmax()))
        later = ended.time + delay - end.time
        stands = later > TOGETHER + tuning.COVERAGE * end.sigma
        return sign_of(TripCause.FORWARD if stands else TripCause.COMMAND, end)

    def _loss(self, end: RfEnd, decay: DecayFit, onset: Onset) -> Sign | None:
        if onset.time < end.time + tuning.COVERAGE * math.hypot(onset.sigma, end.sigma):
            sign = sign_of(TripCause(onset.kind or TripCause.LOSS), end)
            return sign._replace(began=min(onset.time, end.time), began_sigma=onset.sigma)
        collapsed = decay.loss > (1 + HEAVIEST_BEAM) * self._bandwidth
        standing = onset.why_unknown in (ALL_ALONG, NOT_SEARCHED)
        if onset.why_unknown in LOST_IN_PULSE or (collapsed and not standing):
            return sign_of(TripCause.LOSS, end)
        return None

    def _heavy_load(self, shown: Shown, load: float) -> Sign | None:
        """An arc that dies with the RF leaves only a `load` that no beam has had."""
        if shown.decay.loss > 0 and shown.onset.why_unknown in (ALL_ALONG, NOT_SEARCHED):
            load -= shown.decay.loss / self._bandwidth - 1
        if load > max(HEAVIEST_BEAM, BEAM_FACTOR * self._usual.heaviest):
            return sign_of(TripCause.LOSS, shown.end)
        heavy = self._usual.heaviest and load > BEAM_FACTOR * self._usual.heaviest + BEAM_MARGIN
        return sign_of(TripCause.UNKNOWN, shown.end) if heavy else None

    def _detuning(
        self,
        shown: Shown,
        residual: complex,
        sigma: float,
        tracker: PhaseTracker,
        beam: CutBeam,
        grown: Sign | None,
    ) -> Sign | None:
        """dw / w = Im r - tan(beam phase) Re r, from the `residual` r before the cut.

        One that has `grown` within the pulse is a cause at any size. One that is large enough to be
        a cause, but too uncertain, makes the cause unknown.
        """
        end, load, detuning = shown.end, -residual.real, residual.imag
        usual = self._usual.detuning(end.start - 2 * self._windows.block, end.start)
        margin = tuning.COVERAGE * sigma
        if end.time < self._windows.flattop:
            # The model fits the fill less well, as its load shows. So the decay must agree.
            margin += abs(load)
            before, in_decay = detuning - usual, shown.decay.detuning / self._bandwidth - usual
            if not in_decay * before > before**2 / 2:
                return grown and grown._replace(detuning=detuning)
        elif beam.steep or (not beam.phasor and self._unseen_across(end)):
            # No load shows whether such a beam still passed, so both readings have to bear it out.
            other = detuning + (beam.phasor.imag or self._unseen_across(end))
            if beam.phasor and (beam.gate_off >= end.start or not self._windows.gated):
                detuning, other = other, detuning
            margin += max(0.0, abs(detuning - usual) - abs(other - usual))
        else:
            field = shown.waves.pickup[end.start]
            tan_phase, variance = tracker.expect(cmath.phase(field) - shown.turn)
            if beam.phasor.imag:
                own = beam.phasor * shown.waves.mean_field / field
                tan_phase, variance = math.tan(cmath.phase(own)), beam.tan_variance
            detuning += tan_phase * load
            margin += abs(load) * tuning.COVERAGE * math.sqrt(variance) + abs(tan_phase) * margin
        size, (mean, largest) = abs(detuning - usual), self._usual.detuned
        if grown or size > max(_DETUNED, _ABOUT * largest, mean + _GROWN + margin):
            return (grown or sign_of(TripCause.DETUNING, end))._replace(detuning=detuning)
        in_doubt = size > max(_DETUNED, _ABOUT * largest - margin, mean + _GROWN)
        return sign_of(TripCause.UNKNOWN, end) if in_doubt else None

    def _unseen_across(self, end: RfEnd) -> float:
        """What the station's usual beam would put across the field, if its gate has opened."""
        return self._usual.across if end.time > self._windows.beam_on else 0.0
