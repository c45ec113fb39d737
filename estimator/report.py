"""Turns what the stages read from a pulse into a diagnosis: units, sigmas and reasons."""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration, NoiseModel, ReferenceZero
from llrfdiag.estimator.compilable import compilable, mirrored
from llrfdiag.estimator.detuning_power import mistuning
from llrfdiag.estimator.model import Cavity, FloatArray
from llrfdiag.estimator.observer.run import Observed
from llrfdiag.estimator.phasor import root_sum_square, wave_sum, wrapped
from llrfdiag.estimator.reasons import NO_REASON, Code, Reason
from llrfdiag.estimator.result import (
    ALL_DECIDED,
    CAUSES,
    COLUMN,
    Diagnosis,
    Estimate,
    Estimates,
    Notes,
    Report,
    Status,
    Traces,
)
from llrfdiag.estimator.stages.attribution import Parts, Shares
from llrfdiag.estimator.stages.consistency.misfit import Consistency
from llrfdiag.estimator.stages.cut.sign import DISTURBED_DRIVE, Sign, moves_drive
from llrfdiag.estimator.stages.fits.amplifier import ChainFit
from llrfdiag.estimator.stages.fits.beam import BeamFit
from llrfdiag.estimator.stages.fits.coupler import CouplerFit
from llrfdiag.estimator.stages.fits.decay import DecayFit
from llrfdiag.estimator.stages.fits.loss import CavityLoss
from llrfdiag.estimator.stages.onset.finder import Onset
from llrfdiag.estimator.stages.reference import ReferenceFit
from llrfdiag.estimator.stages.rf_end import RfEnd
from llrfdiag.estimator.stages.waves import Span, Waves
from llrfdiag.estimator.trips import Cut, TripCause

_DEG = 180 / math.pi
_DB = 20 / math.log(10)
_NAN = math.nan
_UNNAMED, _OSCILLATOR, _CABLE = map(CAUSES.index, ("", "oscillator", "cable"))
_RF_END = COLUMN["rf_end_s"]
# In operation, monitors wander this many times as far as in the few seconds of a calibration.
_WANDER_GROWTH = 2.0

_NO_FLATTOP = Code("no_flattop", "no flattop: {why}", "Try again while the station runs steadily")
_NO_END = Code("no_rf_end", "the RF does not end within the record")()
_NO_FREQUENCY = Code("no_frequency", "frequency_hz is not configured")()
_NO_BEAM = Code("no_beam", "no beam in this pulse")()
_HIDDEN_BEAM = Code(
    "hidden_beam", "the forward wave's size is not known well enough to show a beam"
)()
_NO_TRANSIENT = Code(
    "no_transient", "the pulse has too little transient, for its noise, to check the monitors"
)()
_NOISY_REFERENCE = Code(
    "noisy_reference", "the reference is too noisy, or scattered too much in the calibration"
)()
_NOISY_RECEIVER = Code(
    "noisy_receiver", "the pickup and the coupler's waves are too noisy, or fit too poorly"
)()
_NOISY_DECAY = Code("noisy_decay", "the decay after RF off is too noisy, or not exponential")()
_COUPLER_ALIKE = Code("coupler_alike", "the loaded Q changed, and a coupler fault looks the same")()
_NO_DRIVE = Code(
    "distortion_needs_drive", "distortion needs the drive waveform, in the calibration too"
)()
_UNSETTLED = Code("observer_unsettled", "the flattop ends before the observer has settled")()
_FEW_STEPS = Code("too_short_for_power", "the flattop is too short to measure its power")()
_COLLAPSED = Code("flattop_collapsed", "the field collapsed on the flattop")()
_CUT_FLATTOP = Code("cut_flattop", "the flattop was cut, and the detuning varies along it")()
_DIVERGED = Code(
    "observer_diverged", "the load cannot be told from a beam at right angles to the field"
)()
_JUMP = Code("detuning_jump", "the detuning before RF off does not agree with the decay's")()
_NO_CIRCULATOR = Code(
    "no_circulator", "without a circulator, the coupler's cross-talk cannot be measured"
)()
_UNCERTAIN_OSCILLATOR = Code(
    "uncertain_oscillator",
    "the oscillator's drift, which is taken out of it, is not known well enough",
)()
_UNCERTAIN_ZERO = Code(
    "uncertain_forward_zero",
    "the calibration's pulses scattered too much to fix the forward chain's zero",
)()


class Readings(NamedTuple):
    """What each stage read from one pulse."""

    span: Span
    waves: Waves
    coupler: CouplerFit
    decay: DecayFit
    chain: ChainFit
    consistency: Consistency
    parts: Parts
    beam: BeamFit
    # In radians.
    beam_drift: Estimate
    observed: Observed
    reference: ReferenceFit
    swing: Estimate
    loss: CavityLoss
    onset: Onset
    # Of the `DecayCheck`: for this pulse, and what stands over the recent ones.
    jump: float
    standing_jump: float
    end: RfEnd
    sign: Sign


class _OfDecay(NamedTuple):
    half_bandwidth_hz: Estimate
    loaded_q: Estimate
    loaded_q_change_percent: Estimate
    decay_detuning_hz: Estimate
    loss_onset_s: Estimate


class _Drifts(NamedTuple):
    forward: Estimate
    forward_gain: Estimate
    distortion: Estimate
    receiver: Estimate
    receiver_gain: Estimate
    forward_monitor: Estimate
    forward_monitor_gain: Estimate
    reflected_monitor: Estimate
    reflected_monitor_gain: Estimate
    reference: Estimate


@compilable
def _plain(value: float) -> Estimate:
    """A value without a sigma."""
    return Estimate(value, _NAN, NO_REASON)


@compilable
def _judged(value: float, sigma: float, cause: Reason, veto: Reason = NO_REASON) -> Estimate:
    """A value with limits. It is unknown with a `veto`, or without a finite number and sigma."""
    if veto or not math.isfinite(value + sigma):
        return Estimate(_NAN, _NAN, veto or cause)
    return Estimate(value, sigma, cause)


@compilable
def _beside(lead: Estimate, estimate: Estimate, veto: Reason = NO_REASON) -> Estimate:
    """A value that is unknown whenever `lead` is, or with a `veto`."""
    if math.isnan(lead.value):
        return lead
    return Estimate(_NAN, _NAN, veto) if veto else estimate


@compilable
def _common_sigma(apart: float) -> float:
    """The sigma that the two monitors leave in a chain's drift, in radians or nepers.

        sigma^2 = (MONITOR_DEAD_ZONE / COVERAGE)^2 + (MISFIT_SHARE d / (1 + (d / DRIFTED)^2))^2

    where d is `apart`, the reflected monitor against the forward one, in the same unit. What both
    have in common cannot be seen, and they may wander as far as their dead zone. Which of them
    moved is plain only once d is well beyond a chain's own wander.
    """
    which = tuning.MISFIT_SHARE * apart / (1 + (apart / tuning.DRIFTED) ** 2)
    return root_sum_square(tuning.MONITOR_DEAD_ZONE / tuning.COVERAGE, which)


@compilable
def _reference_cause(
    phases: Shares, drift: float, sigma: float, forward_sigma: float
) -> tuple[int, float]:
    """`Notes.reference_cause` and `other_forward_drift_deg`.

    The cause is named if it leaves the forward chain at rest, and the other would not. If the two
    are about as likely, the forward drift of the other is given: forward + oscillator - cable.

    Args:
        phases: each part's drift in radians.
        drift, sigma: of the reference in degrees, or NaN.
        forward_sigma: of the forward drift, in degrees.
    """
    if math.isnan(drift):
        return _UNNAMED, _NAN
    forward = phases.forward_chain * _DEG
    other = wrapped(forward + (phases.oscillator - phases.reference_cable) * _DEG, 360.0)
    if not abs(other) > tuning.COVERAGE * (abs(forward) + forward_sigma):
        return _UNNAMED, other
    least = abs(forward) - tuning.COVERAGE * forward_sigma
    if least < tuning.DRIFTED * _DEG <= abs(other) and abs(drift) > tuning.COVERAGE * sigma:
        return _OSCILLATOR if phases.oscillator else _CABLE, _NAN
    return _UNNAMED, _NAN


def _cut(sign: Sequence[float], end_s: float, sigma_s: float) -> Cut:
    """From the last four of the `Notes`."""
    return Cut(list(TripCause)[int(sign[0]) - 1], end_s, sigma_s, *map(float, sign[1:]))


@mirrored
class Reporter:
    """For one cavity, which has the calibrated half-bandwidth.

    The stages give rates in radians a sample, phases in radians and gains in nepers. Below, w is
    that half-bandwidth as a rate, and sigmas that are joined by (+) add in squares.
    """

    _cavity: Cavity
    _healthy: NoiseModel
    _bandwidth: float
    _hz: float
    _scale_sigma: float
    _pull: complex
    _own_bandwidth: float
    _pull_sigma: float
    _period_s: float
    _frequency_hz: float
    _reference_zero: ReferenceZero

    def __init__(self, cavity: Cavity, calibration: Calibration) -> None:
        self._cavity, self._healthy = cavity, calibration.noise
        self._bandwidth, self._hz = cavity.bandwidth, 1 / cavity.radians_per_hz
        self._scale_sigma = math.hypot(self._healthy.bandwidth_sigma, self._healthy.model_error)
        # Without a circulator, the values are the cavity's own. The coupler's cross-talk is then
        # taken for a wave that the source returns.
        reflects = cavity.circulator is False
        self._pull = calibration.pull * cavity.bandwidth * reflects
        self._own_bandwidth = cavity.bandwidth + self._pull.real
        self._pull_sigma = (
            reflects
            * cavity.bandwidth
            * abs(calibration.forward_mix[0] / calibration.field_mix[0] + calibration.pull)
            * tuning.DIRECTIVITY
            / math.sqrt(2)
        )
        self._period_s = cavity.sample_period_s
        self._frequency_hz = cavity.frequency_hz or _NAN
        self._reference_zero = calibration.reference or ReferenceZero()

    @compilable
    def report(self, readings: Readings) -> Report:
        """For a pulse that had a flattop."""
        beam, consistency, phases = readings.beam, readings.consistency, readings.parts.phases
        # What the source returns drives the cavity as strongly as the forward wave does.
        pull = self._pull * readings.loss.coupling
        detuning = self._detuning(readings, pull)
        drifts, forward_sigma = self._drifts(readings)
        decay = self._of_decay(readings.decay, pull, readings.onset)
        loading, beam_phase = self._beam(beam, detuning, consistency.measured)
        power, best = self._tuning(readings, detuning)
        estimates = Estimates(
            detuning_hz=detuning,
            forward_drift_deg=drifts.forward,
            receiver_drift_deg=drifts.receiver,
            forward_monitor_drift_deg=drifts.forward_monitor,
            reflected_monitor_drift_deg=drifts.reflected_monitor,
            forward_gain_db=drifts.forward_gain,
            receiver_gain_db=drifts.receiver_gain,
            forward_monitor_gain_db=drifts.forward_monitor_gain,
            reflected_monitor_gain_db=drifts.reflected_monitor_gain,
            half_bandwidth_hz=decay.half_bandwidth_hz,
            loaded_q=decay.loaded_q,
            loaded_q_change_percent=decay.loaded_q_change_percent,
            decay_detuning_hz=decay.decay_detuning_hz,
            beam_loading=loading,
            beam_phase_deg=beam_phase,
            forward_distortion_percent=drifts.distortion,
            misfit=_plain(consistency.misfit),
            reference_drift_deg=drifts.reference,
            detuning_swing_hz=_beside(detuning, readings.swing),
            beam_phase_drift_deg=_beside(beam_phase, self._beam_drift(readings)),
            detuning_power_percent=_beside(detuning, power),
            best_detuning_hz=_beside(beam_phase, best),
            loss_onset_s=decay.loss_onset_s,
            rf_end_s=self._rf_end(readings.end),
        )
        drift, sigma, _ = drifts.reference
        cause, other = _reference_cause(phases, drift, sigma, forward_sigma)
        cut = self._in_units(readings.sign)
        notes = Notes(
            float(self._ended_early(readings.span, readings.waves)),
            0.0 if readings.chain.ratio else 1.0,
            float(cause),
            1.0 if phases.oscillator else 0.0,
            readings.standing_jump,
            other,
            *cut,
        )
        return Report(estimates, notes)

    def diagnosis(
        self,
        values: tuple[float, ...],
        sigmas: tuple[float, ...],
        reasons: tuple[Reason, ...],
        notes: Sequence[float],
        loss_kind: str = "",
    ) -> Diagnosis:
        """From the rows of a `Report`'s estimates, and its notes."""
        end, open_loop, cause, taken_out, jump, other, cut, _, _, _ = notes
        # By position, which is several times faster than by name.
        fields = (
            Status.OK,
            NO_REASON,
            values,
            sigmas,
            reasons,
            ALL_DECIDED,
            self._remark(int(end)) if end else "",
            None,
            bool(open_loop),
            CAUSES[int(cause)],
            bool(taken_out),
            loss_kind,
            self._reference_zero.added,
            jump,
            other if other == other else None,
            _cut(notes[-4:], values[_RF_END], sigmas[_RF_END]) if cut else None,
        )
        return tuple.__new__(Diagnosis, fields)

    def report_decay(
        self, decay: DecayFit, span: Span, waves: Waves, misfit: float, onset: Onset
    ) -> Diagnosis:
        """For a pulse that ended before its flattop. An arc does that, and shows in the decay."""
        why = self.no_flattop(span, waves)
        estimates = dict.fromkeys(COLUMN, Estimate(reason=why)) | {"misfit": Estimate(misfit)}
        estimates |= self._of_decay(decay, self._pull, onset)._asdict()
        return Diagnosis(Status.OK, remark=why, loss_kind=onset.kind, **estimates)

    def no_flattop(self, span: Span, waves: Waves) -> Reason:
        """Why a pulse has none."""
        end = self._ended_early(span, waves)
        return _NO_FLATTOP(why=self._remark(end) if end else "the record ends where it begins")

    def with_end(self, diagnosis: Diagnosis, end: RfEnd, sign: Sign) -> Diagnosis:
        """For a pulse that has no `report`."""
        rf_end = self._rf_end(end)
        cut = _cut(self._in_units(sign), *rf_end[:2]) if sign.cause else None
        return diagnosis._replace(rf_end_s=rf_end, cut=cut)

    @compilable
    def _rf_end(self, end: RfEnd) -> Estimate:
        why = _NO_END if math.isnan(end.time) else NO_REASON
        return Estimate(end.time * self._period_s, end.sigma * self._period_s, why)

    @compilable
    def _in_units(self, sign: Sign) -> tuple[float, float, float, float]:
        period_s, detuning = self._period_s, sign.detuning * self._bandwidth - self._pull.imag
        began_s, sigma_s = sign.began * period_s, sign.began_sigma * period_s
        return float(sign.cause), began_s, sigma_s, detuning * self._hz

    @compilable
    def _ended_early(self, span: Span, waves: Waves) -> int:
        windows = self._cavity.windows
        return span.rf_end * (span.rf_end < min(windows.off - windows.block, waves.pickup.size))

    def _remark(self, end: int) -> str:
        return f"RF ended early, at sample {end} of {self._cavity.windows.off}"

    @compilable
    def _beam(self, beam: BeamFit, detuning: Estimate, veto: Reason) -> tuple[Estimate, Estimate]:
        """Its loading and phase. They have no sigma that a misfit could widen."""
        if beam.hidden:
            return Estimate(_NAN, _NAN, _HIDDEN_BEAM), Estimate(_NAN, _NAN, _HIDDEN_BEAM)
        loading = _plain(abs(beam.phasor) * self._bandwidth / self._own_bandwidth)
        phase = _plain(cmath.phase(beam.phasor) * _DEG)
        no_phase = veto or (NO_REASON if beam.phasor else _NO_BEAM)
        return _beside(detuning, loading, veto), _beside(detuning, phase, no_phase)

    @compilable
    def _beam_drift(self, readings: Readings) -> Estimate:
        """In degrees. The field that it is measured against is the monitors', with their sigma."""
        drift, sigma, reason = readings.beam_drift
        coupler = readings.coupler
        apart = coupler.monitor_sigma if coupler.apart else 0.0
        sigma = root_sum_square(sigma, apart, _common_sigma(coupler.monitors.imag))
        return _judged(drift * _DEG, sigma * _DEG, reason)

    @compilable
    def _of_decay(self, decay: DecayFit, pull: complex, onset: Onset) -> _OfDecay:
        """What the decay gives, and the onset of a loss. `pull` is the source's, as a rate.

        With the cavity's own rates, loss = decay.loss + Re pull and w0 = w + Re pull:

            Q = f / (2 half-bandwidth),   change of Q = w0 / loss - 1
        """
        loss, detuning = decay.loss + pull.real, decay.detuning - pull.imag
        hz, period_s = loss * self._hz, self._period_s
        percent = 100 * (self._own_bandwidth / loss - 1)
        why = decay.why_unknown
        change = _judged(percent, self._q_sigma(decay), why or _NOISY_DECAY)
        no_frequency = _NO_FREQUENCY if math.isnan(self._frequency_hz) else NO_REASON
        return _OfDecay(
            _beside(change, _plain(hz)),
            _beside(change, _plain(self._frequency_hz / (2 * hz)), no_frequency),
            change,
            _beside(change, Estimate(detuning * self._hz, _NAN, why)),
            Estimate(onset.time * period_s, onset.sigma * period_s, onset.why_unknown),
        )

    @compilable
    def _q_sigma(self, decay: DecayFit) -> float:
        """The sigma of the change of Q, in percent: 100 w0 sigma(loss) / (loss nearer).

        Q goes as 1 / loss, so its slope is taken on the side of the calibration: `nearer` is the
        loss, moved by COVERAGE sigmas towards w0.
        """
        margin = tuning.COVERAGE * decay.loss_sigma
        loss, usual = decay.loss + self._pull.real, self._own_bandwidth
        nearer = loss + (margin if loss < usual else -margin)
        return (
            100 * usual * decay.loss_sigma / (loss * nearer) if min(loss, nearer) > 0 else math.inf
        )

    @compilable
    def _detuning(self, readings: Readings, pull: complex) -> Estimate:
        """The observer's detuning less Im `pull`, in Hz.

            sigma = w max(beam (+) turned (+) misfit, |jump|) (+) sigma(pull) (+) scale detuning

        The terms within max are in half-bandwidths, and scale is the relative sigma of w.
        """
        beam, consistency, observed = (
            readings.beam,
            readings.consistency,
            readings.observed.detuning,
        )
        # Any one of the channels may be wrong by the whole misfit, and by what the fit hid.
        misfit = readings.coupler.excess / tuning.MISFIT_SHARE if consistency.measured else 0.0
        share = max(
            root_sum_square(beam.detuning_sigma, consistency.turned, misfit), abs(readings.jump)
        )
        sigma = root_sum_square(self._bandwidth * share, self._pull_sigma)
        partial = self._bandwidth * readings.sign.partial_sigma
        sigma = root_sum_square(sigma, observed * self._scale_sigma, partial)
        onset = readings.onset
        if math.isnan(observed):
            reason = _UNSETTLED
        elif onset.time < readings.span.flattop_end and onset.extra_loss_sigma == math.inf:
            sigma, reason = math.inf, _COLLAPSED
        elif self._diverged(readings):
            sigma, reason = math.inf, _DIVERGED
        elif readings.sign.partial_sigma > share:
            reason = _CUT_FLATTOP
        elif abs(readings.jump) > beam.detuning_sigma:
            reason = _JUMP
        elif self._pull_sigma > self._bandwidth * beam.detuning_sigma:
            reason = _NO_CIRCULATOR
        else:
            reason = consistency.measured or beam.why_uncertain
        return _judged((observed - pull.imag) * self._hz, sigma * self._hz, reason)

    @compilable
    def _tuning(self, readings: Readings, detuning: Estimate) -> tuple[Estimate, Estimate]:
        """The detuning's cost in percent of forward power, and the detuning that has none in Hz."""
        span, windows, hz = readings.span, self._cavity.windows, self._bandwidth * self._hz
        # Step j is centred on the start of block j + 1.
        first = (span.flattop - windows.on + windows.block // 2) // windows.block
        stop = (span.flattop_end - windows.on) // windows.block - 1
        size_sigma = root_sum_square(self._healthy.scale_sigma[0], self._scale_sigma)
        waves = readings.waves
        drive = readings.loss.coupling * waves.mean_forward / (waves.mean_field or 1 + 0j)
        found = mistuning(readings.beam.steps, first, stop, drive, detuning.sigma / hz, size_sigma)
        why = _FEW_STEPS if math.isnan(found.offset) else detuning.reason
        return (
            _judged(100 * found.cost, 100 * found.cost_sigma, why),
            _judged(detuning.value - found.offset * hz, found.offset_sigma * hz, why),
        )

    @compilable
    def _diverged(self, readings: Readings) -> bool:
        """The observer may, if a load is taken for beam at right angles to the field.

        The flattop's mean residual r of the cavity equation gives the detuning directly, in
        half-bandwidths: Im r - tan(beam phase) (Re r + extra loss). An observer that has diverged
        misses that by over 100 %, and by over a half-bandwidth.
        """
        span, beam, windows = readings.span, readings.beam, self._cavity.windows
        observed = readings.observed.detuning / self._bandwidth
        if not (abs(observed) > 1 and beam.tan_phase):
            return False
        first = (span.flattop - windows.on) // windows.block
        stop = (span.flattop_end - windows.on) // windows.block
        # Step j is centred on the start of block j + 1.
        steps = beam.steps[0, max(0, first - 1) : max(first, stop - 1)]
        mean = wave_sum(steps) / max(1, steps.size)
        direct = mean.imag - beam.tan_phase * (mean.real + readings.loss.extra)
        return not abs(observed - direct) <= max(1.0, abs(direct))

    @compilable
    def _drifts(self, readings: Readings) -> tuple[_Drifts, float]:
        """Of both chains, both monitors and the reference, in degrees, dB and percent.

        A chain's sigma is its fit's (+) its zero's (+) what the monitors leave in it. The
        receiver's fit has noise / sqrt(samples of the flattop) (+) misfit (+) sigma of the field.
        Also returns the sigma of the forward drift, even if that is unknown.
        """
        span, coupler, chain = readings.span, readings.coupler, readings.chain
        (gains, phases), reference = readings.parts, readings.reference
        healthy, zero = self._healthy, self._reference_zero
        # A monitor's drift is taken out as it was measured, noise and all. Otherwise the monitors
        # read 0 anywhere in their dead zone.
        apart = coupler.monitor_sigma if coupler.apart else 0.0
        monitors = apart or coupler.dead_zone / tuning.COVERAGE
        wander = _WANDER_GROWTH * healthy.monitor_wander
        gain = root_sum_square(apart, _common_sigma(coupler.monitors.real), wander)
        phase = root_sum_square(apart, _common_sigma(coupler.monitors.imag), wander)

        # Where the oscillator is not taken out, its scatter stays in the forward drift.
        oscillator = zero.oscillator_scatter
        if not reference.why_unknown:
            left = min(oscillator, abs(reference.drift))
            oscillator = reference.sigma if phases.oscillator else left

        noise = coupler.noise / math.sqrt(span.flattop_end - span.flattop)
        misfit = tuning.MISFIT_SHARE * coupler.excess
        receiver = root_sum_square(noise, misfit, coupler.field_sigma, healthy.receiver_zero_sigma)
        turned = tuning.MISFIT_SHARE * readings.consistency.turned
        by_coupler = self._coupler_gain(readings.decay)
        coupling = tuning.MISFIT_SHARE * min(abs(gains.receiver_chain), by_coupler)
        # Values that rest on channels which contradict each other are unknown.
        measured, command = readings.consistency.measured, readings.consistency.command
        if moves_drive(readings.sign):
            command = DISTURBED_DRIVE
        forward_sigma = root_sum_square(
            chain.sigma.imag, healthy.forward_zero_sigma, phase, oscillator
        )
        observed = 0.0 if coupler.apart else readings.observed.receiver
        drifts = _Drifts(
            _judged(
                phases.forward_chain * _DEG,
                forward_sigma * _DEG,
                self._forward_reason(readings),
                command,
            ),
            _judged(
                gains.forward_chain * _DB,
                root_sum_square(chain.sigma.real, gain) * _DB,
                chain.why_unknown,
                command,
            ),
            _judged(
                100 * chain.distortion,
                100 * chain.distortion_sigma,
                chain.why_unknown if chain.ratio else _NO_DRIVE,
                command,
            ),
            _judged(
                (phases.receiver_chain + observed) * _DEG,
                root_sum_square(receiver, phase, turned) * _DEG,
                _NOISY_RECEIVER,
                measured,
            ),
            _judged(
                gains.receiver_chain * _DB,
                root_sum_square(receiver, gain, coupling) * _DB,
                _COUPLER_ALIKE if by_coupler else _NOISY_RECEIVER,
                measured,
            ),
            _judged(phases.forward_monitor * _DEG, monitors * _DEG, _NO_TRANSIENT, measured),
            _judged(gains.forward_monitor * _DB, monitors * _DB, _NO_TRANSIENT, measured),
            _judged(phases.reflected_monitor * _DEG, monitors * _DEG, _NO_TRANSIENT, measured),
            _judged(gains.reflected_monitor * _DB, monitors * _DB, _NO_TRANSIENT, measured),
            _judged(
                reference.drift * _DEG,
                root_sum_square(reference.sigma, zero.sigma) * _DEG,
                reference.why_unknown or _NOISY_REFERENCE,
            ),
        )
        return drifts, math.inf if command else forward_sigma * _DEG

    @compilable
    def _coupler_gain(self, decay: DecayFit) -> float:
        """The receiver gain that a coupler fault would feign, in nepers; 0 if Q has not changed.

        A coupler that changes the loaded Q also changes how much field the monitors see:

            gain = |ln(1 + (loss - w) / w * 2 / kappa)| / 2
        """
        extra = decay.loss - self._bandwidth
        if not abs(extra) > tuning.COVERAGE * decay.loss_sigma:
            return 0.0
        coupling = 1 + extra / self._bandwidth * 2 / self._cavity.kappa
        return abs(math.log(coupling)) / 2 if coupling > 0 else math.inf

    @compilable
    def _forward_reason(self, readings: Readings) -> Reason:
        chain = readings.chain
        taken_out = readings.reference.sigma if readings.parts.phases.oscillator else 0.0
        if taken_out > abs(chain.sigma):
            return _UNCERTAIN_OSCILLATOR
        if self._healthy.forward_zero_sigma > abs(chain.sigma):
            return _UNCERTAIN_ZERO
        return chain.why_unknown

    def pull_hz(self, readings: Readings) -> complex:
        """The source's, in this pulse."""
        return self._pull * readings.loss.coupling * self._hz

    def with_traces(
        self,
        diagnosis: Diagnosis,
        readings: Readings,
        losses_hz: FloatArray,
        samples: int,
        basis: object,
    ) -> Diagnosis:
        """The observer's traces, each about its headline value, and NaN if that is unknown.

        `losses_hz` is the half-bandwidth at each sample.
        """
        observed, pull = readings.observed, self._pull * readings.loss.coupling
        detuning, forward, receiver = observed.traces
        detuning = (detuning - pull.imag) * (
            math.nan if math.isnan(diagnosis.detuning_hz) else self._hz
        )
        forward = (forward - observed.forward) * _DEG + diagnosis.forward_drift_deg
        if not readings.chain.ratio:
            pulse = slice(self._cavity.windows.on, readings.span.flattop_end)
            forward[pulse] = diagnosis.forward_drift_deg
        receiver = (receiver - observed.receiver) * _DEG + diagnosis.receiver_drift_deg
        # A tail without data may have been cut off the record.
        rows = (
            detuning,
            forward,
            receiver,
            *observed.states,
            losses_hz + pull.real * self._hz,
        )
        whole = [np.append(row, np.full(samples - row.size, np.nan)) for row in rows]
        return diagnosis._replace(traces=Traces._make([*whole, basis]))
