"""The stages of the analysis of one pulse. docs/explanation/method.md explains it."""

import cmath
import math

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.checks import checks
from llrfdiag.estimator.calibrated.record import Amplifier, Calibration
from llrfdiag.estimator.channels import AWAITED, CHANNELS
from llrfdiag.estimator.compilable import compilable, interpreted, mirrored
from llrfdiag.estimator.model import DRIVE, Cavity, ComplexArray, IntArray
from llrfdiag.estimator.observer.run import Observer
from llrfdiag.estimator.reasons import Code, Reason
from llrfdiag.estimator.report import Readings, Reporter
from llrfdiag.estimator.result import COLUMN, Diagnosis, Estimate, Status
from llrfdiag.estimator.stages.attribution import Attribution, Parts
from llrfdiag.estimator.stages.consistency.misfit import Consistency, ConsistencyCheck
from llrfdiag.estimator.stages.consistency.sample_period import CHANGED_PERIOD, changed_period
from llrfdiag.estimator.stages.cut.causes import Causes
from llrfdiag.estimator.stages.cut.reader import CutReader
from llrfdiag.estimator.stages.cut.sign import NO_SIGN, CutBeam, Shown, Sign
from llrfdiag.estimator.stages.cut.usual import Usual
from llrfdiag.estimator.stages.fits.amplifier import ChainFit, DriveChain, unknown_chain
from llrfdiag.estimator.stages.fits.beam import BeamFitter
from llrfdiag.estimator.stages.fits.beam_drift import BeamDrift
from llrfdiag.estimator.stages.fits.continuity import DecayCheck
from llrfdiag.estimator.stages.fits.coupler import Coupler, CouplerFit, against_usual
from llrfdiag.estimator.stages.fits.decay import Decay, DecayFit
from llrfdiag.estimator.stages.fits.loss import CavityLoss, LossFinder
from llrfdiag.estimator.stages.fits.open_loop import OpenLoop
from llrfdiag.estimator.stages.onset.finder import Onset, OnsetFinder, bounded, without_loss
from llrfdiag.estimator.stages.reference import ReferenceFit, ReferenceReader
from llrfdiag.estimator.stages.rf_end import time_rf_end
from llrfdiag.estimator.stages.screening.pulse import DEAD, LENGTHEN
from llrfdiag.estimator.stages.screening.screener import Screener
from llrfdiag.estimator.stages.screening.unsupported import loss_alone
from llrfdiag.estimator.stages.swing import Swing
from llrfdiag.estimator.stages.waves import Receivers, Span, Waves, find_span, unmix

_SHORT_FOR_DELAYS = Code(
    "short_for_delays", "the record is too short for the delays between its channels", LENGTHEN
)()
_NO_FIELD = Code(
    "no_field",
    "there is no field where timing_s puts the flattop",
    "Move timing_s.flattop to where the pickup has its field",
)()
_DRIVE_UNCALIBRATED = Code(
    "drive_uncalibrated", "the calibration had no drive waveform that it could use"
)()


_REFERENCE = CHANNELS.index(ReferenceReader.needs)
_AWAITED = len(AWAITED)


@compilable
def _wave(samples: ComplexArray, rows: IntArray, channel: int) -> ComplexArray:
    """One of `CHANNELS` in a pulse [channels, samples]. It is empty if the station lacks it."""
    wave: ComplexArray = samples[rows[channel]]
    return wave if rows[channel] >= 0 else wave[:0]


@compilable
def _unchanged(
    waves: Waves, chain: ChainFit, loss: CavityLoss, decay: DecayFit, onset: Onset
) -> tuple[Waves, ChainFit, CavityLoss, DecayFit]:
    return waves, chain, loss, decay


@mirrored
class Stages:
    """The stages of one cavity's analysis.

    They remember these from pulse to pulse: the beam's phase and its drift, the oscillator's phase,
    the monitors, whether a misfit persists, how the detuning agrees with the decay's, enough of
    each channel to notice that it is frozen, and what is usual in pulses that are not cut.
    """

    cavity: Cavity
    _calibration: Calibration
    _shortest: int
    screener: Screener
    _reference: ReferenceReader
    _receivers: Receivers
    _coupler: Coupler
    _monitors: complex
    _decay: Decay
    _chain: DriveChain
    _open_loop: OpenLoop
    _attribution: Attribution
    _oscillator: float
    _consistency: ConsistencyCheck
    _losses: LossFinder
    onsets: OnsetFinder
    beam: BeamFitter
    _beam_drift: BeamDrift
    decay_check: DecayCheck
    observer: Observer
    _swing: Swing
    _usual: Usual
    _cuts: CutReader
    _causes: Causes
    reporter: Reporter
    remembers = ("_oscillator", "_monitors")

    def __init__(self, cavity: Cavity, calibration: Calibration) -> None:
        found = checks(cavity, calibration)
        # From here on, nothing depends on the configured half-bandwidth.
        self.cavity = cavity = calibration.measured(cavity)
        self._calibration, windows = calibration, cavity.windows
        self._shortest = max(tuning.FEWEST_SAMPLES, 3 * windows.block)
        self.screener = Screener(cavity, calibration)
        self._chain = DriveChain(calibration.amplifier or Amplifier(), windows, calibration.noise)
        self._reference = ReferenceReader(calibration, windows)
        self._receivers = Receivers(calibration, windows)
        self._coupler, self._monitors = Coupler(calibration, windows), 0j
        self._decay = Decay(cavity, calibration)
        self._open_loop = OpenLoop(cavity, calibration)
        self._attribution, self._oscillator = Attribution(calibration), 0.0
        self._consistency = ConsistencyCheck(cavity, calibration)
        self._losses = LossFinder(cavity, calibration)
        self.onsets = OnsetFinder(cavity, calibration)
        self.beam = BeamFitter(cavity, calibration, found)
        self._beam_drift = BeamDrift(calibration)
        self.decay_check = DecayCheck(cavity, calibration)
        self.observer = Observer(cavity, calibration.lead_samples, calibration.beam_rise_s)
        self._swing = Swing(cavity, calibration)
        self._usual = Usual(cavity, calibration)
        self._cuts = CutReader(cavity, calibration, self._usual)
        self._causes = Causes(cavity, calibration, self._usual)
        self.reporter = Reporter(cavity, calibration)

    @compilable
    def read(self, samples: ComplexArray, rows: IntArray, traces: bool) -> Readings | Diagnosis:
        """Run the stages in order, or give the verdict on a pulse that stops short of them.

        `samples` is a `Pulse`'s, and `rows` is `rows_of` its names.
        """
        cavity, calibration = self.cavity, self._calibration

        # Screen the raw channels, and take the oscillator and the receivers out of them.
        awaited = samples[: _AWAITED - (rows[DRIVE] < 0)]
        raw, refusal, rf_off, bad_drive, unsupported = self.screener.screen(awaited)
        if refusal:
            return self._refuse_or_cut(awaited, refusal, rf_off)
        drive = raw[DRIVE] if len(raw) > DRIVE else raw[0, :0]
        expected = self._chain.expect(drive) if drive.size and calibration.has_drive else drive[:0]
        raw, reference = self._reference.take_out(raw, _wave(samples, rows, _REFERENCE), expected)
        channels = self._receivers.correct(raw)
        if channels.samples.shape[1] < channels.first + self._shortest:
            return self._refuse(_SHORT_FOR_DELAYS)

        # The coupler gives the model's waves.
        span = find_span(channels, calibration, cavity.windows)
        coupler = self._coupler.fit(channels, span)
        waves = unmix(channels, calibration, span, cmath.exp(-coupler.apart))
        if not (waves.level > 0 and abs(waves.receiver) > 0 and coupler.noise < math.inf):
            return self._refuse_or_cut(awaited, unsupported or _NO_FIELD, False)

        # The decay gives the loaded Q.
        decay = self._fit_decay(waves, span, coupler)
        end = time_rf_end(waves.forward, span.first, span.rf_end)
        if unsupported:
            return self._loss_alone(awaited, unsupported, decay, span, waves)

        # Whether the RF was cut. Beam may then go on in the decay, and would pass for a loss,
        # or with the early end for a changed sample period.
        cut = self._cuts.is_new(end, decay)
        if coupler.apart and (cut or coupler.uneven > 0):
            apart, coupler = coupler.apart, against_usual(coupler, self._monitors, cut)
            if coupler.apart != apart:
                waves = unmix(channels, calibration, span, cmath.exp(-coupler.apart))
                decay = self._fit_decay(waves, span, coupler)
        waves_of_cut = waves
        if cut:
            waves_of_cut, decay, cut = self._cuts.confirm(waves, end, coupler.noise, decay)
        factor = changed_period(cavity, calibration, waves, span, decay)
        if factor:
            return self._refuse_period(factor)

        # The forward chain, and which part has drifted.
        has_flattop = span.flattop_end >= span.flattop + self._shortest
        if bad_drive or not has_flattop:
            chain = unknown_chain(bad_drive)
        else:
            chain = self._forward_chain(drive, expected, waves, span, coupler)
        parts = self._attribute(chain.drift, reference, waves.receiver, coupler)

        # Whether the channels agree with each other.
        consistency = self._consistency.judge(waves, span, coupler, chain, decay, parts)
        misfit, refusal, measured, command, turned = consistency
        if refusal:
            return self._refuse_or_cut(awaited, refusal, False)
        consistency = Consistency(misfit, refusal, measured, bad_drive or command, turned)
        if not reference.why_unknown:
            self._oscillator = parts.phases.oscillator
        if not cut:
            self._monitors = coupler.monitors

        # A loss of Q, and when it began.
        waves, loss = waves_of_cut, self._losses.find(waves, span, decay)
        turn = parts.phases.forward_monitor + self._oscillator
        onset = self.onsets.find(waves, span, coupler, decay, loss, self.beam.tracker, turn)
        if cut:
            decay, onset = self._cuts.checked_loss(waves, end, decay, onset)
        driven, commanded, placed = waves, chain, not onset.why_unknown
        if placed or onset.corrupt_from is not None:
            driven, commanded, loss, decay = self._without_loss(waves, chain, loss, decay, onset)
        if onset.presumed:
            decay = bounded(decay)
        shown = Shown(waves, span, end, coupler.noise, drive, decay, onset, turn)
        if not has_flattop:
            sign = (
                self._causes.sign(shown, self.beam.tracker, CutBeam(0j, 0.0, 0)) if cut else NO_SIGN
            )
            return self._without_flattop(shown, misfit, sign)

        # The beam, and whether the detuning agrees with the decay's.
        suspect = placed or onset.presumed or bool(measured)
        disturbed = cut or suspect
        beam = self.beam.fit(driven, span, coupler, loss, turn, suspect, cut)
        beam_drift = self._beam_drift.update(beam)
        jump = self.decay_check.standing
        if not (disturbed or loss.varied or decay.why_unknown):
            jump = self.decay_check.update(driven, span, coupler.noise, loss, beam)

        # The observer gives the detuning. Its residual completes the receiver's phase, and so
        # bears on the monitors too.
        observed = self.observer.run(driven, span, commanded, loss, beam, traces)
        if coupler.apart:
            receiver = waves.receiver * cmath.exp(complex(0.0, observed.receiver))
            parts = self._attribute(chain.drift, reference, receiver, coupler)
        swing = self._swing.fit(driven, span, loss, beam)

        # What came before a cut, against what the other pulses show.
        sign = NO_SIGN
        if cut:
            its = CutBeam(self._usual.beam_of(span, loss, beam), beam.tan_variance, beam.gate_off)
            sign = self._causes.sign(shown, self.beam.tracker, its)
        elif not disturbed:
            self._usual.learn(span, loss, beam, observed.detuning, swing.value)
        return Readings(
            span,
            waves,
            coupler,
            decay,
            chain,
            consistency,
            parts,
            beam,
            beam_drift,
            observed,
            reference,
            swing,
            loss,
            onset,
            jump,
            self.decay_check.standing,
            end,
            sign,
        )

    @compilable
    def _fit_decay(self, waves: Waves, span: Span, coupler: CouplerFit) -> DecayFit:
        decay = self._decay.fit(waves, span.rf_end, coupler.noise)
        if coupler.excess:
            decay = self._decay.cross_checked(decay, waves, span.rf_end, coupler)
        return decay

    @compilable
    def _attribute(
        self, forward: complex, reference: ReferenceFit, receiver: complex, coupler: CouplerFit
    ) -> Parts:
        common = reference.drift
        if reference.why_unknown:
            # It must not turn a standing drift of the oscillator into a new fault by failing.
            forward, common = forward - complex(0.0, self._oscillator), 0.0
        return self._attribution.share(forward, receiver, coupler.apart, common)

    @compilable
    def _forward_chain(
        self,
        drive: ComplexArray,
        expected: ComplexArray,
        waves: Waves,
        span: Span,
        coupler: CouplerFit,
    ) -> ChainFit:
        if expected.size:
            return self._chain.fit(drive, expected, waves, span, coupler)
        if drive.size and not self._open_loop.configured:
            return unknown_chain(_DRIVE_UNCALIBRATED)
        return self._open_loop.fit(waves, span, coupler)

    @interpreted(_unchanged)
    def _without_loss(
        self, waves: Waves, chain: ChainFit, loss: CavityLoss, decay: DecayFit, onset: Onset
    ) -> tuple[Waves, ChainFit, CavityLoss, DecayFit]:
        if not onset.why_unknown:
            decay = onset.confirm(decay, self.cavity.bandwidth)
        return *without_loss(waves, chain, loss, onset, self._calibration.lead_samples), decay

    @interpreted(None)
    def _refuse(self, why: Reason) -> Diagnosis:
        return Diagnosis(Status.BAD_INPUT, why)

    @interpreted(None)
    def _refuse_or_cut(self, raw: ComplexArray, why: Reason, rf_off: bool) -> Diagnosis:
        """A cut is kept whatever else is wrong. What trips a station may overdrive a receiver."""
        refusal = Diagnosis(Status.RF_OFF if rf_off else Status.BAD_INPUT, why)
        if not self.screener.may_be_cut(raw):
            return refusal
        raw = np.where(np.abs(raw) < math.inf, raw, 0)
        channels = self._receivers.correct(raw)
        span = find_span(channels, self._calibration, self.cavity.windows)
        waves = unmix(channels, self._calibration, span, 1 + 0j)
        end = time_rf_end(waves.forward, span.first, span.rf_end)
        if not (waves.level > 0 and 0 < abs(waves.receiver) < math.inf):
            return refusal
        noise = self._coupler.fit(channels, span).noise
        if not (self._cuts.is_early(end) and self._cuts.field_follows(waves, end, noise)):
            return refusal
        # The channels of a pulse that has hardly begun are as weak as dead ones.
        weak = span.rf_end < span.flattop and (rf_off or set(why.codes) == {DEAD})
        if weak and self._cuts.has_field(waves, end, noise):
            why, drive = self.reporter.no_flattop(span, waves), raw[DRIVE:].ravel()
            refusal = Diagnosis(
                Status.OK, remark=why, **dict.fromkeys(COLUMN, Estimate(reason=why))
            )
            return self.reporter.with_end(refusal, end, self._causes.by_command(end, drive))
        if rf_off:
            return refusal
        decay = self._decay.fit(waves, span.rf_end, noise)
        decay = self._cuts.confirm(waves, end, noise, decay)[1]
        return self.reporter.with_end(refusal, end, self._causes.by_decay(end, decay))

    @interpreted(None)
    def _without_flattop(self, shown: Shown, misfit: float, sign: Sign) -> Diagnosis:
        found = self._decay_alone(shown.decay, shown.span, shown.waves, misfit, shown.onset)
        return self.reporter.with_end(found, shown.end, sign)

    @interpreted(None)
    def _refuse_period(self, factor: float) -> Diagnosis:
        return self._refuse(CHANGED_PERIOD(factor=factor))

    @interpreted(None)
    def _loss_alone(
        self, raw: ComplexArray, why: Reason, decay: DecayFit, span: Span, waves: Waves
    ) -> Diagnosis:
        of_decay = self._decay_alone(decay, span, waves, math.nan, Onset(why))
        found = loss_alone(why, of_decay, self._calibration)
        refused = self._refuse_or_cut(raw, why, False)
        return (
            found._replace(rf_end_s=refused.estimate("rf_end_s"), cut=refused.cut)
            if refused.cut
            else found
        )

    @interpreted(None)
    def _decay_alone(
        self, decay: DecayFit, span: Span, waves: Waves, misfit: float, onset: Onset
    ) -> Diagnosis:
        return self.reporter.report_decay(decay, span, waves, misfit, onset)
