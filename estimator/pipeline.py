"""The analysis of one pulse, the same call live and offline. docs/method.md explains it."""

import cmath
import copy
import dataclasses
import math

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.checks import checks
from llrfdiag.estimator.calibrated.record import Calibration, TrackedPhase
from llrfdiag.estimator.model import Cavity, ComplexArray, Timing
from llrfdiag.estimator.observer.run import Observer
from llrfdiag.estimator.pulse import Pulse, PulseLike
from llrfdiag.estimator.reasons import Code
from llrfdiag.estimator.report import Readings, Reporter
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.stages.attribution import Parts, attribute
from llrfdiag.estimator.stages.consistency.misfit import ConsistencyCheck
from llrfdiag.estimator.stages.consistency.sample_period import changed_period
from llrfdiag.estimator.stages.fits.amplifier import ChainFit, DriveChain
from llrfdiag.estimator.stages.fits.beam import BeamFitter
from llrfdiag.estimator.stages.fits.continuity import DecayCheck
from llrfdiag.estimator.stages.fits.coupler import Coupler, CouplerFit
from llrfdiag.estimator.stages.fits.decay import Decay
from llrfdiag.estimator.stages.fits.loss import find_loss
from llrfdiag.estimator.stages.fits.open_loop import fit_open_loop
from llrfdiag.estimator.stages.onset.finder import Onset, OnsetFinder, without_loss
from llrfdiag.estimator.stages.reference import ReferenceFit, ReferenceReader
from llrfdiag.estimator.stages.screening.pulse import LENGTHEN, bad_input
from llrfdiag.estimator.stages.screening.screener import Screener
from llrfdiag.estimator.stages.screening.unsupported import loss_alone
from llrfdiag.estimator.stages.swing import NO_SWING, Swing
from llrfdiag.estimator.stages.waves import Receivers, Span, Waves, find_span, unmix
from llrfdiag.estimator.traces import half_bandwidth_trace

_SHORT_FOR_DELAYS = Code(
    "short_for_delays", "the record is too short for the delays between its channels", LENGTHEN
)
_NO_FIELD = Code(
    "no_field",
    "there is no field where timing_s puts the flattop",
    "Move timing_s.flattop to where the pickup has its field",
)
_DRIVE_UNCALIBRATED = Code(
    "drive_uncalibrated", "the calibration had no drive waveform that it could use"
)()


class Analyzer:
    """Diagnoses one cavity's pulses in their order, for one thread at a time.

    It remembers five things from pulse to pulse: the beam's phase, the oscillator's, whether a
    misfit persists, how the detuning agrees with the decay's, and enough of each channel to notice
    that it is frozen.
    """

    def __init__(self, cavity: Cavity, calibration: Calibration) -> None:
        self.calibration = calibration
        self.checks = checks(cavity, calibration)
        # From here on, nothing depends on the configured half-bandwidth.
        self.cavity = cavity = calibration.measured(cavity)
        windows = cavity.windows
        self._shortest = max(tuning.FEWEST_SAMPLES, 3 * windows.block)
        self._screen = Screener(cavity, calibration)
        self._receivers = Receivers(calibration, windows)
        self._coupler = Coupler(calibration, windows)
        self._decay = Decay(cavity, calibration)
        self._chain = calibration.amplifier and DriveChain(
            calibration.amplifier, windows, calibration.noise
        )
        self._reference = ReferenceReader(calibration, self._chain or None, windows)
        self._oscillator = 0.0
        self._consistency = ConsistencyCheck(cavity, calibration)
        self._beam = BeamFitter(cavity, calibration, self.checks)
        self.decay_check = DecayCheck(cavity, calibration)
        self._observer = Observer(cavity, calibration.lead_samples, calibration.beam_rise_s)
        self._onsets = OnsetFinder(cavity, calibration)
        self._swing = Swing(cavity, calibration)
        self._reporter = Reporter(cavity, calibration)

    def analyze(self, pulse: PulseLike, traces: bool = False) -> Diagnosis:
        """Diagnose the next pulse."""
        pulse = Pulse.of(pulse)
        readings = self.read(pulse, traces)
        if isinstance(readings, Diagnosis):
            return readings
        diagnosis = self._reporter.report(readings)
        if not traces:
            return diagnosis
        losses_hz = half_bandwidth_trace(self.cavity, self.calibration, readings)
        return self._reporter.with_traces(diagnosis, readings, losses_hz, pulse.length)

    def read(self, pulse: Pulse, traces: bool = False) -> Readings | Diagnosis:
        """Run the stages in order, or give the verdict on a pulse that stops short of them."""
        cavity, calibration = self.cavity, self.calibration

        # Screen the raw channels, and take the oscillator and the receivers out of them.
        if isinstance(screened := self._screen(pulse), Diagnosis):
            return screened
        raw, bad_drive, unsupported = screened
        raw, reference = self._reference.take_out(raw, pulse.get(ReferenceReader.needs))
        channels = self._receivers(raw.samples)
        if channels.samples.shape[1] < channels.first + self._shortest:
            return bad_input(_SHORT_FOR_DELAYS())

        # The coupler gives the model's waves.
        span = find_span(channels, calibration, cavity.windows)
        coupler = self._coupler.fit(channels, span)
        waves = unmix(channels, calibration, span, cmath.exp(-coupler.apart))
        if not (waves.level > 0 and abs(waves.receiver) > 0 and coupler.noise < math.inf):
            return bad_input(unsupported or _NO_FIELD())

        # The decay gives the loaded Q, and shows a changed sample period.
        decay = self._decay.fit(waves, span.rf_end, coupler.noise)
        if coupler.excess:
            decay = self._decay.cross_checked(decay, waves, span.rf_end, coupler)
        if unsupported:
            of_decay = self._reporter.report_decay(decay, span, waves, math.nan, Onset(unsupported))
            return loss_alone(unsupported, of_decay, calibration)
        if why := changed_period(cavity, calibration, waves, span, decay):
            return bad_input(why)

        # The forward chain, and which part has drifted.
        has_flattop = span.flattop_end >= span.flattop + self._shortest
        chain = (
            ChainFit(why_unknown=bad_drive)
            if bad_drive or not has_flattop
            else self._forward_chain(raw.get(DriveChain.needs), waves, span, coupler)
        )
        parts = self._attribute(chain, reference, waves.receiver, coupler)

        # Whether the channels agree with each other.
        consistency = self._consistency.judge(waves, span, coupler, chain, decay, parts)
        if consistency.refusal:
            return bad_input(consistency.refusal)
        if bad_drive:
            consistency = consistency._replace(command=bad_drive)
        if not reference.why_unknown:
            self._oscillator = parts.phases.oscillator

        # A loss of Q, and when it began.
        loss = find_loss(cavity, calibration, waves, span, decay)
        turn = parts.phases.forward_monitor + self._oscillator
        onset = self._onsets.find(waves, span, coupler, decay, loss, self._beam.tracker, turn)
        if placed := not onset.why_unknown:
            decay = onset.confirm(decay, cavity.bandwidth)
        if not has_flattop:
            return self._reporter.report_decay(decay, span, waves, consistency.misfit, onset)
        driven, commanded, loss = without_loss(waves, chain, loss, onset, calibration.lead_samples)

        # The beam, and whether the detuning agrees with the decay's.
        disturbed = placed or bool(consistency.measured)
        beam = self._beam.fit(driven, span, coupler, loss, turn, disturbed)
        jump = self.decay_check.standing
        if not (disturbed or loss.varied or decay.why_unknown):
            jump = self.decay_check.update(driven, span, coupler.noise, loss, beam)

        # The observer gives the detuning. Its residual completes the receiver's phase, and so
        # bears on the monitors too.
        observed = self._observer.run(driven, span, commanded, loss, beam, traces)
        if coupler.apart:
            receiver = waves.receiver * cmath.exp(1j * observed.receiver)
            parts = self._attribute(chain, reference, receiver, coupler)
        swing = self._swing.fit(driven, span, loss, beam) if self._swing.applies else NO_SWING
        return Readings(
            span,
            waves,
            coupler,
            decay,
            chain,
            consistency,
            parts,
            beam,
            observed,
            reference,
            swing,
            loss,
            onset,
            jump,
            self.decay_check.standing,
        )

    def again(self, pulse: PulseLike) -> Diagnosis:
        """The last pulse's diagnosis with its traces. What is remembered stays as it is."""
        twin = copy.copy(self)
        twin._screen = Screener(self.cavity, self.calibration)
        twin._reference = self._reference.before_last_pulse()
        twin._consistency, twin._beam = copy.copy(self._consistency), copy.copy(self._beam)
        twin.decay_check = copy.copy(self.decay_check)
        twin.decay_check.repeats = True
        twin._beam.tracker = copy.copy(self._beam.tracker)
        return twin.analyze(pulse, traces=True)

    @property
    def tracked(self) -> TrackedPhase | None:
        """The beam's phase as it stands. As `Calibration.tracked`, it lets a replay start alike."""
        return self._beam.tracker.now

    def _attribute(
        self, chain: ChainFit, reference: ReferenceFit, receiver: complex, coupler: CouplerFit
    ) -> Parts:
        forward, common = chain.drift, reference.drift
        if reference.why_unknown:
            # It must not turn a standing drift of the oscillator into a new fault by failing.
            forward, common = forward - 1j * self._oscillator, 0.0
        return attribute(self.calibration, forward, receiver, coupler.apart, common)

    def _forward_chain(
        self, drive: ComplexArray | None, waves: Waves, span: Span, coupler: CouplerFit
    ) -> ChainFit:
        if drive is not None and self._chain:
            return self._chain.fit(drive, waves, span, coupler)
        if drive is not None and self.cavity.open_loop_s is None:
            return ChainFit(why_unknown=_DRIVE_UNCALIBRATED)
        return fit_open_loop(self.cavity, self.calibration, waves, span, coupler)


def warm_up() -> None:
    """Load or compile the machine code, so that no real pulse has to wait for it."""
    cavity = Cavity(8e3, 1.0, 1e-6, Timing(0, 100e-6, 300e-6, 150e-6, 300e-6))
    sample = np.arange(400)
    forward = np.where(sample < 300, 1 + 0j, 0)
    # The wrong bandwidth and a flawed receiver reach the code that a healthy pulse may not need.
    field = np.convolve(forward - 0.03 * (abs(sample - 200) < 25), 0.06 * 0.94**sample)[:400]
    identity = Calibration.identity(cavity)
    flawed = dataclasses.replace(identity.receivers[0], offset=1e-9)
    calibration = dataclasses.replace(identity, receivers=(flawed, flawed, flawed), spurs=(0.3,))
    pulse = np.array([field, forward, forward - field, forward, np.ones(400)])
    Analyzer(cavity, calibration).analyze(pulse * np.c_[[1.1j, 1, 1, 1, 1]])
    # And this one arcs: the drive steps up to hold the field, which then decays twice as fast.
    forward = forward * (1 + (sample >= 200))
    field = np.minimum(
        1 - np.exp(-cavity.bandwidth * sample), np.exp(2 * cavity.bandwidth * (300 - sample))
    )
    Analyzer(cavity, identity).analyze(np.array([field, forward, forward - field]), traces=True)
    # Only a superconducting cavity has a swing.
    cold = dataclasses.replace(cavity, coupling_beta=1e3)
    pulse = np.array([field, forward, forward - cold.kappa * field])
    Analyzer(cold, Calibration.identity(cold)).analyze(pulse)
