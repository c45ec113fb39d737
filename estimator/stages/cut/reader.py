"""Finds that a pulse was cut, and keeps the cut from passing for a change of loaded Q."""

import math

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.compilable import compilable, interpreted, mirrored
from llrfdiag.estimator.model import Cavity, Windows
from llrfdiag.estimator.reasons import Code
from llrfdiag.estimator.stages.cut.before import ResidualMeter
from llrfdiag.estimator.stages.cut.sign import CUT_DECAY
from llrfdiag.estimator.stages.cut.usual import BEAM_FACTOR, BEAM_MARGIN, Usual
from llrfdiag.estimator.stages.fits.decay import DecayFit
from llrfdiag.estimator.stages.fits.late_beam import late_beam
from llrfdiag.estimator.stages.onset.finder import (
    ALL_ALONG,
    LOST_IN_PULSE,
    MAY_BE_BEAM,
    NOT_SEARCHED,
    UNPLACED,
    Onset,
)
from llrfdiag.estimator.stages.onset.search import HEAVIEST_BEAM
from llrfdiag.estimator.stages.rf_end import RfEnd
from llrfdiag.estimator.stages.waves import Waves

_LATE_BEAM = Code("beam_in_decay", "beam went on after the RF was cut")()
# A length that comes so many times running is set, and its pulses are no longer examined.
_SET_AFTER = 4
# Beam that goes on in the decay is steady to this share of itself.
_UNSTEADY_BEAM = 0.05
# Below this share of the flattop, multipacting comes and goes in healthy pulses.
_LOW_FIELD = 2 * tuning.WEAK_FIELD


@compilable
def _same_decay(
    waves: Waves, end: RfEnd, noise: float, decay: DecayFit
) -> tuple[Waves, DecayFit, bool]:
    return waves, decay, False


@compilable
def _same_loss(waves: Waves, end: RfEnd, decay: DecayFit, onset: Onset) -> tuple[DecayFit, Onset]:
    return decay, onset


@mirrored
class CutReader:
    """For a cavity that has the calibrated half-bandwidth. It remembers the last short lengths."""

    _windows: Windows
    _bandwidth: float
    _lengths: tuple[float, float, float, float]
    # How many short pulses in a row had one of those lengths, and the pulses since the last one.
    _repeats: int
    _since: int
    remembers = ("_lengths", "_repeats", "_since")

    def __init__(self, cavity: Cavity, calibration: Calibration, usual: Usual) -> None:
        self._windows, self._bandwidth, self._usual = cavity.windows, cavity.bandwidth, usual
        self._calibration, self._healthy = calibration, calibration.noise
        self._sudden = tuning.SUDDEN_S / cavity.sample_period_s
        self._meter = ResidualMeter(cavity, calibration)
        self._lengths, self._repeats, self._since = (math.inf,) * 4, 0, 0

    @compilable
    def is_early(self, end: RfEnd) -> bool:
        """Whether the RF ended before its time."""
        return end.time < self._windows.off - self._windows.block

    @compilable
    def is_new(self, end: RfEnd, decay: DecayFit) -> bool:
        """Take each pulse. Whether it ended early, unless at a length that is set, with no loss."""
        self._since += 1
        if not self.is_early(end):
            return False
        known = False
        for length in self._lengths:
            known |= abs(end.time - length) < math.sqrt(2) * tuning.COVERAGE * end.sigma
        if not known:
            self._lengths = (end.time, self._lengths[0], self._lengths[1], self._lengths[2])
        self._repeats = self._repeats + 1 if known and self._since <= tuning.LENGTH_CYCLE else 0
        self._since = 0
        return self._repeats < _SET_AFTER or decay.loss > (1 + tuning.SAME_LOSS) * self._bandwidth

    @interpreted(_same_decay)
    def confirm(
        self, waves: Waves, end: RfEnd, noise: float, decay: DecayFit
    ) -> tuple[Waves, DecayFit, bool]:
        """Whether the pulse was cut. If so, as it would be had the beam stopped with the RF."""
        if not self.field_follows(waves, end, noise):
            return waves, decay, False
        after = slice(end.stop, end.stop + self._windows.tail)
        field, forward = waves.pickup[after], waves.forward[after]
        beam = late_beam(field, forward, self._bandwidth, self._pickup_noise(noise))
        if beam is None or not beam.loss > 0:
            return waves, decay, True
        # It must be no heavier than the beam before it.
        load, sigma = self._meter.before(waves, end, noise)
        held, bandwidth = abs(waves.pickup[end.start]), self._bandwidth
        most = BEAM_FACTOR * max(abs(load.real) + tuning.COVERAGE * sigma, self._usual.heaviest)
        if abs(beam.along) > (most + BEAM_MARGIN) * held:
            return waves, decay, True
        # A quench that still grows, and multipacting, fit a beam that feeds the field.
        if beam.along < 0 and not 2 * abs(beam.loss - bandwidth) < abs(decay.loss - bandwidth):
            return waves, decay, True
        forward = waves.forward.copy()
        forward[round(end.time) : end.stop + beam.samples] -= beam.voltage
        shares = self._healthy.loss_sigma, _UNSTEADY_BEAM * abs(beam.voltage) / held
        sigma = math.hypot(beam.loss_sigma, bandwidth * math.hypot(*shares))
        decay = DecayFit(beam.loss, math.nan, sigma, math.nan, _LATE_BEAM)
        return waves._replace(forward=forward), decay, True

    def field_follows(self, waves: Waves, end: RfEnd, noise: float) -> bool:
        """Whether the field decays once forward has ended. It does not if a monitor has failed."""
        size = np.abs(waves.pickup[end.stop : max(self._windows.off, end.stop + 2)])
        if size.size < 2 or not np.ptp(size):
            return False
        size = size[: max(tuning.FEWEST_SAMPLES, round(2 / self._bandwidth))]
        half = size.size // 2
        held = float(np.abs(waves.pickup[end.start : end.stop + half]).max())
        margin = tuning.SIGNIFICANCE * self._pickup_noise(noise)
        fallen = held * math.exp(-self._bandwidth * half / 2)
        # A heavy beam empties the cavity, and then fills it with a field of the opposite sign.
        later = waves.pickup[end.stop + half : end.stop + size.size].mean()
        if (
            size.min() < fallen
            and (later * waves.pickup[end.start].conjugate()).real < -margin * held
        ):
            return True
        # Otherwise beam may keep a field, but none that is above the one before.
        beam = (
            min(held, BEAM_FACTOR * self._usual.heaviest) if half * self._bandwidth > 0.5 else 0.0
        )
        most = max(beam, fallen)
        return bool(size[half:].min() < most + margin and size[half:].mean() < held + margin)

    def has_field(self, waves: Waves, end: RfEnd, noise: float) -> bool:
        """Whether the pickup has the field that the coupler shows, as far as the noise lets it."""
        during = slice(self._windows.on, end.stop + self._windows.block)
        gain = abs(waves.receiver) * math.exp(-self._calibration.receiver_zero.real)
        missed = np.abs(waves.pickup[during] * gain - waves.port[during]).mean()
        return bool(missed < tuning.WEAK_FIELD + tuning.COVERAGE * noise)

    @interpreted(_same_loss)
    def checked_loss(
        self, waves: Waves, end: RfEnd, decay: DecayFit, onset: Onset
    ) -> tuple[DecayFit, Onset]:
        """Without a change of loaded Q that the cut itself may have brought about."""
        size, why = decay.loss / self._bandwidth - 1, onset.why_unknown
        if not abs(size) > tuning.SAME_LOSS or size > HEAVIEST_BEAM:
            return decay, onset
        levels = self._calibration.levels
        if levels and abs(waves.pickup[end.start]) * waves.level < _LOW_FIELD * levels[0]:
            return DecayFit(why_unknown=CUT_DECAY), Onset(CUT_DECAY)
        if decay.why_unknown is _LATE_BEAM:
            if abs(size) * self._bandwidth < tuning.COVERAGE * decay.loss_sigma:
                return DecayFit(why_unknown=CUT_DECAY), Onset(CUT_DECAY)
            if why is MAY_BE_BEAM:
                # That beam has been taken out already.
                return decay, Onset(UNPLACED, True)
        # A quench that is cut as it sets in leaves a small loss, and no time to show that it grows.
        brief = end.time - onset.time < 2 * self._sudden
        if onset.kind == "arc" and brief and size / (1 + size) < tuning.SEVERE_LOSS:
            onset = onset._replace(kind="")
        if not why or why in (*LOST_IN_PULSE, ALL_ALONG, NOT_SEARCHED):
            return decay, onset
        return DecayFit(why_unknown=CUT_DECAY), onset

    def _pickup_noise(self, noise: float) -> float:
        return max(noise * self._healthy.pickup_share, tuning.LEAST_NOISE)
