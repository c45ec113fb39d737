"""Turns what the stages read from a pulse into a diagnosis: units, sigmas and reasons."""

import cmath
import functools
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration, ReferenceZero
from llrfdiag.estimator.model import Cavity, FloatArray
from llrfdiag.estimator.observer.run import Observed
from llrfdiag.estimator.result import (
    FROM_DECAY,
    JUDGED,
    SIGMA_OF,
    VALUES,
    Diagnosis,
    Status,
    Traces,
)
from llrfdiag.estimator.stages.attribution import Parts, Shares
from llrfdiag.estimator.stages.consistency.misfit import Doubts
from llrfdiag.estimator.stages.fits.amplifier import ChainFit
from llrfdiag.estimator.stages.fits.beam import BeamFit
from llrfdiag.estimator.stages.fits.coupler import CouplerFit
from llrfdiag.estimator.stages.fits.decay import DecayFit
from llrfdiag.estimator.stages.fits.loss import CavityLoss
from llrfdiag.estimator.stages.onset.finder import Onset
from llrfdiag.estimator.stages.reference import ReferenceFit
from llrfdiag.estimator.stages.swing import SwingFit
from llrfdiag.estimator.stages.waves import Span, Waves

__all__ = ["Readings", "Reporter"]

_DEG = 180 / math.pi
_DB = 20 / math.log(10)
_OK, _Q, _REFERENCE = Status.OK, "loaded_q_change_percent", "reference_drift_deg"
# In operation, monitors wander this many times as far as in the few seconds of a calibration.
_WANDER_GROWTH = 2.0
# The judged values that every station has. The reference's comes last.
_OWN = JUDGED[:-1]
# The values that are unknown whenever one of those is.
_FOLLOWERS: dict[str, tuple[str, ...]] = {name: (sigma,) for name, sigma in SIGMA_OF.items()}
_FOLLOWERS["detuning_hz"] += (
    "beam_loading",
    "beam_phase_deg",
    "detuning_swing_hz",
    "detuning_swing_sigma_hz",
)
_FOLLOWERS[_Q] = FROM_DECAY
_FOLLOWERS["beam_loading"] = ("beam_phase_deg",)

_HIDDEN_BEAM = "the forward wave's size is not known well enough to show a beam"
_NO_TRANSIENT = "the pulse has too little transient, for its noise, to check the monitors"
_VAGUE_REFERENCE = "the reference is too noisy, or scattered too much in the calibration"
_POOR_RECEIVER = "the pickup and the coupler's waves are too noisy, or fit too poorly"
_COUPLER_ALIKE = "the loaded Q changed, and a coupler fault looks the same"
_NO_DRIVE = "distortion needs the drive waveform, in the calibration too"
_POOR_DECAY = "the decay after RF off is too noisy, or not exponential"


class Readings(NamedTuple):
    """What each stage read from one pulse."""

    span: Span
    waves: Waves
    coupler: CouplerFit
    decay: DecayFit
    chain: ChainFit
    doubts: Doubts
    parts: Parts
    beam: BeamFit
    observed: Observed
    reference: ReferenceFit
    swing: SwingFit
    loss: CavityLoss
    onset: Onset
    # Of the `DecayCheck`: for this pulse, and what stands over the recent ones.
    jump: float
    standing_jump: float


@functools.lru_cache(maxsize=256)
def _unknown(**reasons: str) -> Mapping[str, str]:
    """The values that have a reason, with their sigmas. Nearly every pulse has the same ones."""
    given = {name: why for name, why in reasons.items() if why}
    return given | {SIGMA_OF[name]: why for name, why in given.items() if name in SIGMA_OF}


def _collapsed(readings: Readings) -> bool:
    onset = readings.onset
    return onset.time < readings.span.flattop_end and onset.extra_loss_sigma == math.inf


def _hidden(apart: float) -> float:
    """The sigma that two monitors leave in a chain's drift when they are so far apart.

    What both have in common cannot be seen, and they may wander as far as their dead zone. Which of
    them moved is plain only once that is well beyond a chain's own wander.
    """
    which = tuning.MISFIT_SHARE * apart / (1 + (apart / tuning.DRIFTED) ** 2)
    return math.hypot(tuning.MONITOR_DEAD_ZONE / tuning.COVERAGE, which)


def _without(diagnosis: Diagnosis, reasons: Iterable[tuple[str, str]]) -> Diagnosis:
    """With these values, and those that follow from them, unknown for these reasons."""
    unknown = {each: why for name, why in reasons for each in (name, *_FOLLOWERS.get(name, ()))}
    blanks = dict.fromkeys(unknown, math.nan)
    return diagnosis._replace(unknown={**diagnosis.unknown, **unknown}, **blanks)  # type: ignore[arg-type]


def _unknowable(diagnosis: Diagnosis, doubts: Doubts) -> Iterable[tuple[str, str]]:
    """Each value that is vetoed, or that has no finite number or sigma, with the reason."""
    if doubts.measured:
        # It has no sigma that the misfit could widen.
        yield "beam_loading", doubts.measured
    for name, sigma, cause in zip(_OWN, diagnosis.sigmas, diagnosis.sigma_causes, strict=False):
        veto = doubts.measured if "monitor" in name or "receiver" in name else ""
        veto = veto or (
            doubts.command if name.startswith("forward") and "monitor" not in name else ""
        )
        if veto or not math.isfinite(getattr(diagnosis, name) + sigma):
            yield name, veto or cause


def _with_reference(diagnosis: Diagnosis, phases: Shares, forward_sigma: float) -> Diagnosis:
    """The cause is named if it leaves the forward chain at rest, and the other would not.

    If the two are about as likely, the forward drift of the other is given too.
    """
    drift, sigma = diagnosis.reference_drift_deg, diagnosis.reference_drift_sigma_deg
    if not math.isfinite(drift + sigma):
        return _without(diagnosis, [(_REFERENCE, _VAGUE_REFERENCE)])
    forward = phases.forward_chain * _DEG
    other = math.remainder(forward + (phases.oscillator - phases.reference_cable) * _DEG, 360)
    if not abs(other) > tuning.COVERAGE * (abs(forward) + forward_sigma):
        return diagnosis._replace(other_forward_drift_deg=other) if other == other else diagnosis
    least = abs(forward) - tuning.COVERAGE * forward_sigma
    if least < tuning.DRIFTED * _DEG <= abs(other) and abs(drift) > tuning.COVERAGE * sigma:
        return diagnosis._replace(reference_cause="oscillator" if phases.oscillator else "cable")
    return diagnosis


class Reporter:
    """For one cavity, which has the calibrated half-bandwidth."""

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
        self._why_no_q = "" if cavity.frequency_hz else "frequency_hz is not configured"
        self._reference_zero = calibration.reference or ReferenceZero()

    def report(self, readings: Readings) -> Diagnosis:
        """For a pulse that had a flattop."""
        span, waves, coupler, decay, chain, doubts, (gains, phases), beam = readings[:8]
        observed, reference, swing, _, onset = readings[8:13]
        # What the source returns drives the cavity as strongly as the forward wave does.
        pull = self._pull * readings.loss.coupling
        detuning_hz, sigmas = (
            (observed.detuning - pull.imag) * self._hz,
            self._sigmas(readings),
        )
        detuning_sigma, forward_sigma, _, _, receiver_sigma, *_ = sigmas
        unknown = _unknown(
            loaded_q=self._why_no_q,
            decay_detuning_hz=decay.why_unknown,
            beam_phase_deg="" if beam.phasor else "no beam in this pulse",
            reference_drift_deg=reference.why_unknown,
            loss_onset_s=onset.why_unknown,
            detuning_swing_hz=swing.why_unknown,
        )
        # In the order of the fields, which is several times faster than by name.
        diagnosis = Diagnosis(
            _OK,
            "",
            detuning_hz,
            phases.forward_chain * _DEG,
            (phases.receiver_chain + (0.0 if coupler.apart else observed.receiver)) * _DEG,
            phases.forward_monitor * _DEG,
            phases.reflected_monitor * _DEG,
            gains.forward_chain * _DB,
            gains.receiver_chain * _DB,
            gains.forward_monitor * _DB,
            gains.reflected_monitor * _DB,
            *self._decay_values(decay, pull),
            abs(beam.phasor) * self._bandwidth / self._own_bandwidth,
            cmath.phase(beam.phasor) * _DEG if beam.phasor else math.nan,
            100 * chain.distortion,
            detuning_sigma,
            forward_sigma,
            receiver_sigma,
            doubts.misfit,
            reference.drift * _DEG,
            sigmas[-1],
            onset.time * self._period_s,
            onset.sigma * self._period_s,
            swing.hz,
            swing.sigma_hz,
            unknown,
            self._remark(span, waves),
            None,
            not chain.ratio,
            sigmas,
            "",
            bool(phases.oscillator),
            onset.kind,
            self._reference_zero.added,
            self._sigma_causes(readings),
            readings.standing_jump,
        )
        # Nearly every pulse has nothing to withhold.
        finite = math.isfinite(
            detuning_hz + sum(gains) + sum(phases) + observed.receiver + chain.distortion
        )
        if not (finite and math.isfinite(sum(sigmas[: len(_OWN)]))) or doubts.command:
            diagnosis = _without(diagnosis, _unknowable(diagnosis, doubts))
        if beam.hidden:
            diagnosis = _without(diagnosis, [("beam_loading", _HIDDEN_BEAM)])
        if not reference.why_unknown:
            forward_sigma = math.inf if doubts.command else forward_sigma
            diagnosis = _with_reference(diagnosis, phases, forward_sigma)
        return diagnosis

    def report_decay(
        self, decay: DecayFit, span: Span, waves: Waves, misfit: float, onset: Onset
    ) -> Diagnosis:
        """For a pulse that ended before its flattop. An arc does that, and shows in the decay."""
        why = f"no flattop: {self._remark(span, waves) or 'the record ends where it begins'}"
        names = ("half_bandwidth_hz", "loaded_q", _Q, "decay_detuning_hz")
        known = dict(zip(names, self._decay_values(decay, self._pull), strict=True), misfit=misfit)
        known["loss_onset_s"] = onset.time * self._period_s
        known["loss_onset_sigma_s"] = onset.sigma * self._period_s
        unknown = {name: why for name in VALUES if name not in known}
        unknown |= _unknown(
            loaded_q=self._why_no_q,
            decay_detuning_hz=decay.why_unknown,
            loss_onset_s=onset.why_unknown,
        )
        sigma, cause = self._q_sigma(decay), decay.why_unknown or _POOR_DECAY
        diagnosis = Diagnosis(_OK, **known)._replace(  # type: ignore[arg-type]
            unknown=unknown,
            remark=why,
            loss_kind=onset.kind,
            sigmas=tuple(sigma if name == _Q else math.nan for name in JUDGED),
            sigma_causes=tuple(cause if name == _Q else why for name in JUDGED),
        )
        return diagnosis if math.isfinite(known[_Q] + sigma) else _without(diagnosis, [(_Q, cause)])

    def _remark(self, span: Span, waves: Waves) -> str:
        windows = self._cavity.windows
        if span.rf_end < windows.off - windows.block and span.rf_end < waves.pickup.size:
            return f"RF ended early, at sample {span.rf_end} of {windows.off}"
        return ""

    def _decay_values(self, decay: DecayFit, pull: complex) -> tuple[float, float, float, float]:
        loss, detuning = decay.loss + pull.real, decay.detuning - pull.imag
        hz = loss * self._hz
        loaded_q = (self._cavity.frequency_hz or math.nan) / (2 * hz)
        return hz, loaded_q, 100 * (self._own_bandwidth / loss - 1), detuning * self._hz

    def _q_sigma(self, decay: DecayFit) -> float:
        """Q goes as 1 / loss, so its doubt is taken on the side of the calibration."""
        doubt = tuning.COVERAGE * decay.loss_sigma
        loss, usual = decay.loss + self._pull.real, self._own_bandwidth
        nearer = loss + (doubt if loss < usual else -doubt)
        return (
            100 * usual * decay.loss_sigma / (loss * nearer) if min(loss, nearer) > 0 else math.inf
        )

    def _sigmas(self, readings: Readings) -> tuple[float, ...]:
        """Of the `JUDGED` values, in their own units."""
        span, _, coupler, decay, chain, doubts, parts, beam, observed, reference = readings[:10]
        healthy, zero = self._healthy, self._reference_zero
        # Where the oscillator is not taken out, its scatter stays in the forward drift.
        oscillator = zero.oscillator_scatter
        if not reference.why_unknown:
            left = min(oscillator, abs(reference.drift))
            oscillator = reference.sigma if parts.phases.oscillator else left
        # Any one of the channels may be wrong by the whole misfit, and by what the fit hid.
        spoiled = coupler.excess / tuning.MISFIT_SHARE if doubts.measured else 0.0
        detuning = math.hypot(beam.detuning_sigma, doubts.turned, spoiled)
        detuning = math.hypot(self._bandwidth * max(detuning, abs(readings.jump)), self._pull_sigma)
        if _collapsed(readings) or self._ran_away(readings):
            detuning = math.inf
        # A monitor's drift is taken out as it was measured, noise and all. Otherwise the monitors
        # read 0 anywhere in their dead zone.
        apart = coupler.monitor_sigma if coupler.apart else 0.0
        monitors = apart or coupler.dead_zone / tuning.COVERAGE
        noise = coupler.noise / math.sqrt(span.flattop_end - span.flattop)
        misfit = tuning.MISFIT_SHARE * coupler.excess
        gain, phase = (
            math.hypot(apart, _hidden(d), _WANDER_GROWTH * healthy.monitor_wander)
            for d in (coupler.monitors.real, coupler.monitors.imag)
        )
        receiver = math.hypot(noise, misfit, coupler.field_sigma, healthy.receiver_zero_sigma)
        return (
            math.hypot(detuning, observed.detuning * self._scale_sigma) * self._hz,
            math.hypot(chain.sigma.imag, healthy.forward_zero_sigma, phase, oscillator) * _DEG,
            math.hypot(chain.sigma.real, gain) * _DB,
            100 * chain.distortion_sigma,
            math.hypot(receiver, phase, tuning.MISFIT_SHARE * doubts.turned) * _DEG,
            math.hypot(
                receiver, gain, self._coupler_could_explain(decay, parts.gains.receiver_chain)
            )
            * _DB,
            monitors * _DEG,
            monitors * _DEG,
            monitors * _DB,
            monitors * _DB,
            self._q_sigma(decay),
            math.hypot(reference.sigma, zero.sigma) * _DEG,
        )

    def _ran_away(self, readings: Readings) -> bool:
        """The observer may, if a load is taken for beam at right angles to the field.

        It then misses the `cavity_residual`'s detuning by over 100 %, and over a half-bandwidth.
        """
        span, beam, windows = readings.span, readings.beam, self._cavity.windows
        observed = readings.observed.detuning / self._bandwidth
        if not (abs(observed) > 1 and beam.tan_phase):
            return False
        flattop = span.flattop, span.flattop_end
        first, stop = ((at - windows.on) // windows.block for at in flattop)
        # Step j is centred on the start of block j + 1.
        steps = beam.steps[0, max(0, first - 1) : max(first, stop - 1)]
        mean = complex(steps.sum()) / max(1, steps.size)
        direct = mean.imag - beam.tan_phase * (mean.real + readings.loss.extra)
        return not abs(observed - direct) <= max(1.0, abs(direct))

    def _coupler_could_explain(self, decay: DecayFit, gain: float) -> float:
        """A coupler that changes the loaded Q also changes how much field the monitors see.

        Returns the sigma that this leaves in a receiver gain, in nepers.
        """
        extra = decay.loss - self._bandwidth
        if not abs(extra) > tuning.COVERAGE * decay.loss_sigma:
            return 0.0
        coupling = 1 + extra / self._bandwidth * 2 / self._cavity.kappa
        reach = abs(math.log(coupling)) / 2 if coupling > 0 else math.inf
        return min(abs(gain), reach) * tuning.MISFIT_SHARE

    def _sigma_causes(self, readings: Readings) -> tuple[str, ...]:
        """What contributes most to each of `_sigmas`, and so is to blame if one is too wide."""
        chain, decay = readings.chain, readings.decay
        return (
            self._detuning_sigma_cause(readings),
            self._forward_sigma_cause(readings),
            chain.why_unknown,
            chain.why_unknown if chain.ratio else _NO_DRIVE,
            _POOR_RECEIVER,
            _COUPLER_ALIKE if self._coupler_could_explain(decay, 1.0) else _POOR_RECEIVER,
            _NO_TRANSIENT,
            _NO_TRANSIENT,
            _NO_TRANSIENT,
            _NO_TRANSIENT,
            decay.why_unknown or _POOR_DECAY,
            _VAGUE_REFERENCE,
        )

    def _detuning_sigma_cause(self, readings: Readings) -> str:
        if math.isnan(readings.observed.detuning):
            return "the flattop ends before the observer has settled"
        if _collapsed(readings):
            return "the field collapsed on the flattop"
        if self._ran_away(readings):
            return "the load cannot be told from a beam at right angles to the field"
        if abs(readings.jump) > readings.beam.detuning_sigma:
            return "the detuning before RF off does not agree with the decay's"
        if self._pull_sigma > self._bandwidth * readings.beam.detuning_sigma:
            return "without a circulator, the coupler's cross-talk cannot be measured"
        return readings.doubts.measured or readings.beam.why_uncertain

    def _forward_sigma_cause(self, readings: Readings) -> str:
        chain = readings.chain
        taken_out = readings.reference.sigma if readings.parts.phases.oscillator else 0.0
        if taken_out > abs(chain.sigma):
            return "the oscillator's drift, which is taken out of it, is not known well enough"
        if self._healthy.forward_zero_sigma > abs(chain.sigma):
            return "the calibration's pulses scattered too much to fix the forward chain's zero"
        return chain.why_unknown

    def with_traces(
        self, diagnosis: Diagnosis, readings: Readings, losses_hz: FloatArray, samples: int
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
        traces = Traces(*(np.append(row, np.full(samples - row.size, np.nan)) for row in rows))
        return diagnosis._replace(traces=traces)
