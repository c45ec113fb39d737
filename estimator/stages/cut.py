"""A pulse whose RF ended early: what its waveforms show before that. docs/trips.md explains it.

Times are in samples. Loads, losses and detunings are in half-bandwidths.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.compilable import compilable, interpreted, mirrored
from llrfdiag.estimator.model import Cavity, ComplexArray, FloatArray, Windows
from llrfdiag.estimator.reasons import Code
from llrfdiag.estimator.stages.fits.beam import BeamFit
from llrfdiag.estimator.stages.fits.beam_end import OFF, ON, SLICES, beam_ends, charge, last_beam
from llrfdiag.estimator.stages.fits.beam_phase import PhaseTracker
from llrfdiag.estimator.stages.fits.decay import DecayFit
from llrfdiag.estimator.stages.fits.late_beam import late_beam
from llrfdiag.estimator.stages.fits.loss import CavityLoss
from llrfdiag.estimator.stages.fits.residual import cavity_residual, step_noise
from llrfdiag.estimator.stages.onset.finder import ALL_ALONG, LOST_IN_PULSE, NOT_SEARCHED, Onset
from llrfdiag.estimator.stages.onset.search import HEAVIEST_BEAM
from llrfdiag.estimator.stages.rf_end import RfEnd, time_rf_end
from llrfdiag.estimator.stages.waves import Span, Waves
from llrfdiag.estimator.trips import CAUSE_NUMBER, TripCause

_LATE_BEAM = Code("beam_in_decay", "beam went on after the RF was cut")()
_CUT_DECAY = Code(
    "cut_decay", "the RF was cut, and beam or a weak field would explain the decay as well"
)()
# A length that comes so many times running is set, and its pulses are no longer examined.
_SET_AFTER = 4
# What is usual is taken over about so many pulses.
_USUAL_PULSES = 256
# The load and the detuning before the cut are read to this sigma, if the noise allows.
_RESOLUTION = 0.02
# A detuning is a cause from the default major limit on, if it has grown by the second number and is
# about as large as any that the station has lately run with.
_DETUNED, _GROWN, _ABOUT = 0.2, 0.05, 0.9
# Beam may differ from pulse to pulse, and within one, by this factor and this much.
_BEAM_FACTOR, _BEAM_MARGIN = 1.5, 0.1
# Below this share of the flattop, multipacting comes and goes in healthy pulses.
_LOW_FIELD = 2 * tuning.WEAK_FIELD
# Two edges that one interlock made are this close, beyond their known delays and sigmas.
_TOGETHER = 2.0


class Sign(NamedTuple):
    """What came before the cut, as numbers for compiled code."""

    # A `CAUSE_NUMBER`, or 0 for a pulse that was not cut.
    cause: float
    began: float
    began_sigma: float
    detuning: float
    # The sigma that the missing part of the flattop leaves in its mean detuning.
    partial_sigma: float


class Shown(NamedTuple):
    """What the other stages have found in a pulse."""

    waves: Waves
    span: Span
    end: RfEnd
    # The coupler's.
    noise: float
    # The raw drive [samples], which is empty if it is not known.
    command: ComplexArray
    decay: DecayFit
    onset: Onset
    # As for `BeamFitter.fit`.
    turn: float


NO_SIGN = Sign(0.0, math.nan, math.nan, math.nan, 0.0)


def sign_of(cause: TripCause, end: RfEnd) -> Sign:
    """For a cause that has no time but that of the cut."""
    return Sign(CAUSE_NUMBER[cause], end.time, end.sigma, math.nan, 0.0)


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
    """For a cavity that has the calibrated half-bandwidth.

    It remembers the lengths of the last short pulses, and what is usual in pulses that are not cut:
    where their beam ends, how heavy it is, and how far they are detuned.
    """

    _windows: Windows
    _bandwidth: float
    _half_bandwidth_hz: float
    _usual_detuning: float
    _has_pattern: bool
    _lengths: tuple[float, float, float, float]
    # How many short pulses in a row had one of those lengths, and the pulses since the last one.
    _repeats: int
    _since: int
    # The `beam_ends` of the last `_pulses`, and of the `_USUAL_PULSES` before them.
    _pulses: int
    _beam_ends: tuple[int, int]
    _heaviest: float
    # The mean and the largest size of the detuning, against the calibration's.
    _detuned: tuple[float, float]
    remembers = ("_lengths", "_repeats", "_since", "_pulses", "_beam_ends", "_heaviest", "_detuned")

    def __init__(self, cavity: Cavity, calibration: Calibration) -> None:
        self._windows, self._bandwidth = windows, _ = cavity.windows, cavity.bandwidth
        self._half_bandwidth_hz = cavity.half_bandwidth_hz
        self._calibration, self._healthy = calibration, calibration.noise
        self._pattern = np.array(self._healthy.detuning_pattern or (0.0,))
        self._has_pattern = bool(self._healthy.detuning_pattern)
        self._usual_detuning = self._usual(windows.flattop, windows.off)
        self._lengths, self._repeats, self._since = (math.inf,) * 4, 0, 0
        self._pulses, self._beam_ends, self._heaviest, self._detuned = 0, (0, 0), 0.0, (0.0, 0.0)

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

    @compilable
    def learn(
        self, span: Span, loss: CavityLoss, beam: BeamFit, detuning: float, swing_hz: float
    ) -> None:
        """Take a pulse that was not cut.

        The flattop's `detuning` is in radians a sample, and its `swing_hz` may be NaN.
        """
        on, _, off, _, _, _, block = self._windows
        keep, level = 1 - 1 / _USUAL_PULSES, beam.phasor.real
        self._pulses += 1
        if self._pulses == _USUAL_PULSES:
            self._pulses, self._beam_ends = 0, (0, self._beam_ends[0])
        if level:
            stop, blocks = (span.flattop_end - on) // block + 1, (off - on) // block
            ends = beam_ends(beam.steps, loss.extra, level, stop, blocks)
            self._beam_ends = (self._beam_ends[0] | ends, self._beam_ends[1])
        self._heaviest = max(keep * self._heaviest, abs(beam.phasor))
        size, (mean, largest) = (
            abs(detuning / self._bandwidth - self._usual_detuning),
            self._detuned,
        )
        if not self._has_pattern and swing_hz > 0:
            size += swing_hz / self._half_bandwidth_hz
        if size == size:
            self._detuned = (size + keep * (mean - size), max(keep * largest, size))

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
        # It must have been there before the cut. A quench that still grows fits a negative one.
        load, sigma = self._before(waves, end, noise)
        most = -load.real * _BEAM_FACTOR
        margin = tuning.COVERAGE * sigma + _BEAM_MARGIN
        if not min(most, 0) - margin < beam.along / abs(field[0]) < max(most, 0) + margin:
            return waves, decay, True
        if beam.along * most < 0 < abs(most) - margin:
            return waves, decay, True
        forward = waves.forward.copy()
        forward[round(end.time) : end.stop + beam.samples] -= beam.voltage
        sigma = math.hypot(beam.loss_sigma, self._healthy.loss_sigma * self._bandwidth)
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
        # Beam alone may keep a field, but none that is above the one before.
        beam = min(held, _BEAM_FACTOR * self._heaviest) if half * self._bandwidth > 0.5 else 0.0
        most = max(beam, held * math.exp(-self._bandwidth * half / 2))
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
            return DecayFit(why_unknown=_CUT_DECAY), Onset(_CUT_DECAY)
        if not why or why in (*LOST_IN_PULSE, ALL_ALONG, NOT_SEARCHED):
            return decay, onset
        return DecayFit(why_unknown=_CUT_DECAY), onset

    @interpreted(NO_SIGN)
    def sign(self, shown: Shown, tracker: PhaseTracker, beam: complex) -> Sign:
        """The first of these that the pulse shows: a loss, lost beam, detuning, how the RF ended.

        `beam` is `BeamFit.phasor`.
        """
        waves, span, end, noise, _, decay, onset, turn = shown
        partial = self._usual(span.flattop, span.flattop_end) - self._usual_detuning
        if not self._has_pattern:
            # Only the swing of the pulses before says how far the rest may have differed.
            partial = self._detuned[1] * tuning.MISFIT_SHARE
        found = self._loss(end, decay, onset) or self._lost_beam(waves, span, end, noise, beam.real)
        if not found:
            residual, sigma = self._before(waves, end, noise)
            angle = cmath.phase(waves.pickup[end.start]) - turn
            tan_phase, variance = tracker.expect(angle)
            # Whatever the beam's phase, it puts no more across the field than its own size.
            by_beam = min(
                abs(residual.real) * tuning.COVERAGE * math.sqrt(variance),
                _BEAM_FACTOR * max(self._heaviest, abs(beam), abs(residual.real)),
            )
            across = abs(beam.imag) if abs(beam.imag) > abs(beam.real) else 0.0
            detuning = residual.imag - (0.0 if across else tan_phase * residual.real)
            margin = tuning.COVERAGE * sigma + (across or by_beam)
            found = self._detuning(end, detuning, margin) or self._other_cause(
                shown, -residual.real - tuning.COVERAGE * sigma
            )
        return found._replace(partial_sigma=abs(partial))

    def _loss(self, end: RfEnd, decay: DecayFit, onset: Onset) -> Sign | None:
        if onset.time < end.time + tuning.COVERAGE * math.hypot(onset.sigma, end.sigma):
            sign = sign_of(TripCause(onset.kind or TripCause.LOSS), end)
            return sign._replace(began=min(onset.time, end.time), began_sigma=onset.sigma)
        collapsed = decay.loss > (1 + HEAVIEST_BEAM) * self._bandwidth
        standing = onset.why_unknown in (ALL_ALONG, NOT_SEARCHED)
        if onset.why_unknown in LOST_IN_PULSE or (collapsed and not standing):
            return sign_of(TripCause.LOSS, end)
        return None

    def _lost_beam(
        self, waves: Waves, span: Span, end: RfEnd, noise: float, level: float
    ) -> Sign | None:
        """A beam of this load that ended before the RF, where it is not known to end."""
        on, _, off, _, beam_off, _, block = windows = self._windows
        if not level:
            return None
        reach = self._reach(noise, abs(level) * OFF / tuning.COVERAGE)
        stop = min(waves.pickup.size, end.stop + min(2 * reach, round(0.5 / self._bandwidth)))
        lead = self._calibration.lead_samples
        taken = charge(waves.pickup[:stop], waves.forward[:stop], self._bandwidth, lead)
        first = min(span.flattop, windows.beam_on) if windows.gated else span.flattop
        share = self._loads(taken, reach)[first : end.start] / level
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
        margin = tuning.COVERAGE * sigma + _TOGETHER
        gap = end.start + 1 - delay - time
        after = taken[math.ceil(time) : max(end.start, math.ceil(time) + reach) + 1]
        if gap < margin or after.size < 2:
            return None
        if not np.polyfit(np.arange(after.size), after, 1)[0] / level < 2 * OFF:
            return None
        if windows.gated and time > beam_off - margin - block:
            return None
        # Beam that has been chopped for as long as this may yet have come back.
        if np.diff(with_beam).max(initial=0) > max(gap - margin, reach / 2):
            return None
        ends, blocks = self._beam_ends[0] | self._beam_ends[1], (off - on) // block
        low, high = (
            min(SLICES - 1, max(0, int((time - on + each) / block * SLICES / blocks)))
            for each in (-margin - block, margin + block)
        )
        if ends >> low & (1 << high - low + 1) - 1:
            return None
        return sign_of(TripCause.BEAM_LOST, end)._replace(began=time, began_sigma=sigma)

    @staticmethod
    def _loads(taken: FloatArray, reach: int) -> FloatArray:
        """The slope of the charge [samples], with triangular weights `reach` to each side."""
        sums = np.cumsum(np.pad(taken, reach, "edge"))
        middle = sums[reach:-reach]
        return np.asarray((sums[2 * reach :] - 2 * middle + sums[: -2 * reach]) / reach**2)

    def _detuning(self, end: RfEnd, detuning: float, margin: float) -> Sign | None:
        usual = self._usual(end.start - 2 * self._windows.block, end.start)
        size, (mean, largest) = abs(detuning - usual), self._detuned
        if size > max(_DETUNED, _ABOUT * largest, mean + _GROWN + margin, 2 * margin):
            return sign_of(TripCause.DETUNING, end)._replace(detuning=detuning)
        return None

    def _other_cause(self, shown: Shown, load: float) -> Sign:
        """How the RF ended, unless the pulse holds something else. `load` is the least before."""
        end, decay, onset = shown.end, shown.decay, shown.onset
        if decay.loss > 0 and onset.why_unknown in (ALL_ALONG, NOT_SEARCHED):
            load -= decay.loss / self._bandwidth - 1
        if load > HEAVIEST_BEAM:
            return sign_of(TripCause.LOSS, end)
        # An arc that dies with the RF leaves only a load that no beam has had.
        heavy = self._heaviest and load > _BEAM_FACTOR * self._heaviest + _BEAM_MARGIN
        if heavy or (decay.why_unknown is _CUT_DECAY and onset.untraced):
            return sign_of(TripCause.UNKNOWN, end)
        return self.by_command(end, shown.command)

    def by_decay(self, waves: Waves, end: RfEnd, noise: float, decay: DecayFit) -> Sign:
        """For a pulse whose channels cannot be trusted to show more than a severe loss."""
        decay = self.confirm(waves, end, noise, decay)[1]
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
        stands = later > _TOGETHER + tuning.COVERAGE * end.sigma
        return sign_of(TripCause.FORWARD if stands else TripCause.COMMAND, end)

    def _before(self, waves: Waves, end: RfEnd, noise: float) -> tuple[complex, float]:
        """The residual r of the cavity equation just before the cut, and each part's sigma."""
        held = max(abs(waves.pickup[end.start]), tuning.LEAST_NOISE)
        longest = (end.start - self._windows.on - 1) // 2
        if (reach := min(self._reach(noise, _RESOLUTION * held), longest)) < 1:
            return 0j, math.inf
        given = waves.pickup[: end.start + 1], waves.forward, self._bandwidth
        steps = cavity_residual(
            *given, self._calibration.lead_samples, 1.0, end.start - 2 * reach, reach
        )
        residual, per_field = steps[:, 0].tolist()
        drive = abs(waves.forward[end.start]) * math.hypot(*self._healthy.scale_sigma)
        flaws = self._healthy.model_error * self._nominal(waves)
        return residual, abs(per_field) * math.hypot(self._sigma(noise, reach), drive, flaws)

    def _reach(self, noise: float, sigma: float) -> int:
        """Over how many samples to each side the load is read to this sigma, within reason."""
        reach, longest = -(-self._windows.block // 2), 4 * self._windows.block
        while reach < longest and self._sigma(noise, reach) > sigma:
            reach += 1 + reach // 8
        return reach

    def _sigma(self, noise: float, reach: int) -> float:
        white, walk = step_noise(noise, self._healthy.pickup_share, self._bandwidth, reach)
        return math.sqrt(2 * white + walk)

    def _pickup_noise(self, noise: float) -> float:
        return max(noise * self._healthy.pickup_share, tuning.LEAST_NOISE)

    def _nominal(self, waves: Waves) -> float:
        """The calibration's field, in the units of this pulse's waves."""
        levels = self._calibration.levels
        return max(1.0, levels[0] / waves.level) if levels else 1.0

    def _usual(self, start: int, stop: int) -> float:
        """The calibration's mean detuning between two samples."""
        on, block, last = self._windows.on, self._windows.block, self._pattern.size - 1
        first = min(max(0, (start - on) // block - 1), last)
        return float(self._pattern[first : max(first + 1, (stop - on) // block - 1)].mean())
