"""Turns what the stages read from a pulse into a diagnosis: units, sigmas and reasons."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibration.record import Calibration
from llrfdiag.estimator.faults.attribution import Parts
from llrfdiag.estimator.faults.limits import Limits
from llrfdiag.estimator.fits.amplifier import ChainFit
from llrfdiag.estimator.fits.beam import BeamFit
from llrfdiag.estimator.fits.coupler import CouplerFit
from llrfdiag.estimator.fits.decay import DecayFit
from llrfdiag.estimator.model import Cavity
from llrfdiag.estimator.observer.run import Observed
from llrfdiag.estimator.result import SIGMA_OF, VALUES, Diagnosis, Status, Traces
from llrfdiag.estimator.screening.mixed import Signs
from llrfdiag.estimator.screening.trust import Doubts
from llrfdiag.estimator.waves import Span, Waves

__all__ = ["Readings", "Reporter"]

_DEG = 180 / math.pi
_DB = 20 / math.log(10)
# The values that are unknown whenever another is.
_FOLLOWERS = {name: (sigma,) for name, sigma in SIGMA_OF.items()}
_FOLLOWERS["detuning_hz"] += ("beam_loading", "beam_phase_deg")
_FOLLOWERS["loaded_q_change_percent"] = ("half_bandwidth_hz", "loaded_q", "decay_detuning_hz")

_UNSEEN_POWER = "the amplifier's compression at this drive level is not in the calibration"
_NO_TRANSIENT = (
    "the pulse has too little transient, for its noise and misfit, to check the monitors"
)
_NOISY = "the pickup and the coupler's waves are too noisy, or fit too poorly"


class Readings(NamedTuple):
    """What each stage read from one pulse."""

    span: Span
    waves: Waves
    coupler: CouplerFit
    decay: DecayFit
    chain: ChainFit
    signs: Signs
    doubts: Doubts
    parts: Parts
    beam: BeamFit
    observed: Observed


class _Values:
    """One pulse's values by name, and the reason for each that is left out."""

    def __init__(self, limits: Limits) -> None:
        self.known: dict[str, float] = {}
        self.unknown: dict[str, str] = {}
        self._limits = limits

    def judge(self, name: str, value: float, sigma: float, why: str, veto: str = "") -> bool:
        """Keep a value unless there is a veto, or its sigma is too wide for its limits."""
        doubt = tuning.COVERAGE * sigma
        if not veto and math.isfinite(value + doubt) and self._limits[name].resolves(value, doubt):
            self.known[name] = value
            if name in SIGMA_OF:
                self.known[SIGMA_OF[name]] = sigma
            return True
        for each in (name, *_FOLLOWERS.get(name, ())):
            self.unknown[each] = veto or why
        return False

    def diagnosis(self, remark: str, traces: Traces | None, open_loop: bool) -> Diagnosis:
        numbers = [self.known.get(name, math.nan) for name in VALUES]
        return Diagnosis._make((Status.OK, "", *numbers, self.unknown, remark, traces, open_loop))


class Reporter:
    """For one cavity, which has the calibrated half-bandwidth."""

    def __init__(self, cavity: Cavity, calibration: Calibration) -> None:
        self._cavity, self._healthy = cavity, calibration.noise

    def report(self, readings: Readings, limits: Limits, samples: int) -> Diagnosis:
        """For a pulse that had a flattop. It gets traces of this length, unless that is 0."""
        values = _Values(limits)
        values.known["misfit"] = readings.doubts.misfit
        self._decay(values, readings.decay)
        self._detuning(values, readings)
        self._chains(values, readings)
        self._monitors(values, readings)
        traces = self._traces(values, readings, samples) if samples else None
        remark = self._remark(readings.span, readings.waves)
        return values.diagnosis(remark, traces, open_loop=not readings.chain.ratio)

    def report_decay(
        self, decay: DecayFit, span: Span, waves: Waves, doubts: Doubts, limits: Limits
    ) -> Diagnosis:
        """For a pulse that ended before its flattop. An arc does that, and shows in the decay."""
        values = _Values(limits)
        values.known["misfit"] = doubts.misfit
        self._decay(values, decay)
        why = f"no flattop: {self._remark(span, waves) or 'the record ends where it begins'}"
        for name in VALUES:
            if name not in values.known:
                values.unknown.setdefault(name, why)
        return values.diagnosis(why, None, open_loop=False)

    def _remark(self, span: Span, waves: Waves) -> str:
        windows = self._cavity.windows
        if span.rf_end < min(windows.off - windows.block, waves.pickup.size):
            return f"RF ended early, at sample {span.rf_end} of {windows.off}"
        return ""

    def _decay(self, values: _Values, decay: DecayFit) -> None:
        cavity, bandwidth = self._cavity, self._cavity.bandwidth
        # Q goes as 1 / loss, so its doubt is taken on the side of the calibration.
        doubt = tuning.COVERAGE * decay.loss_sigma
        nearer = decay.loss + (doubt if decay.loss < bandwidth else -doubt)
        change = 100 * (bandwidth / decay.loss - 1)
        sigma = abs(100 * (bandwidth / nearer - 1) - change) if nearer > 0 else math.inf
        why = decay.why_unknown or "the decay after RF off is too noisy, or not exponential"
        if not values.judge("loaded_q_change_percent", change, sigma / tuning.COVERAGE, why):
            return
        values.known["half_bandwidth_hz"] = hz = decay.loss / cavity.radians_per_hz
        if cavity.frequency_hz:
            values.known["loaded_q"] = cavity.frequency_hz / (2 * hz)
        else:
            values.unknown["loaded_q"] = "frequency_hz is not configured"
        if decay.why_unknown:
            values.unknown["decay_detuning_hz"] = decay.why_unknown
        else:
            values.known["decay_detuning_hz"] = decay.detuning / cavity.radians_per_hz

    def _detuning(self, values: _Values, readings: Readings) -> None:
        beam, doubts = readings.beam, readings.doubts
        hz = readings.observed.detuning / self._cavity.radians_per_hz
        relative = math.hypot(beam.detuning_sigma, doubts.turned)
        if doubts.measured:
            # Any one of the channels may be wrong by the whole misfit, and by what the fit hid.
            relative = math.hypot(relative, readings.coupler.excess / tuning.MISFIT_SHARE)
        scale = math.hypot(self._healthy.bandwidth_sigma, self._healthy.model_error)
        sigma = math.hypot(relative * self._cavity.half_bandwidth_hz, hz * scale)
        why = doubts.measured or beam.why_vague
        if hz != hz:
            why = "the flattop ends before the observer has settled"
        if values.judge("detuning_hz", hz, sigma, why):
            values.known["beam_loading"] = abs(beam.phasor)
            if beam.phasor:
                values.known["beam_phase_deg"] = cmath.phase(beam.phasor) * _DEG
            else:
                values.unknown["beam_phase_deg"] = "no beam in this pulse"

    def _chains(self, values: _Values, readings: Readings) -> None:
        span, coupler, chain, doubts = (
            readings.span,
            readings.coupler,
            readings.chain,
            readings.doubts,
        )
        (gains, phases), observed, healthy = readings.parts, readings.observed, self._healthy
        # A monitor's drift is taken out as it was measured, noise and all.
        monitors = coupler.monitor_sigma if coupler.apart else 0.0

        common = math.hypot(healthy.forward_zero_sigma, monitors)
        phase = phases.forward_chain + (observed.forward if chain.ratio else 0.0)
        why, veto = chain.why_unknown or _UNSEEN_POWER, doubts.command
        sigma = math.hypot(chain.sigma.imag, common)
        if common > abs(chain.sigma):
            why = "the calibration's pulses scattered too much to fix the forward chain's zero"
        values.judge("forward_drift_deg", phase * _DEG, sigma * _DEG, why, veto)
        sigma = math.hypot(chain.sigma.real, monitors)
        values.judge("forward_gain_db", gains.forward_chain * _DB, sigma * _DB, why, veto)
        why = _UNSEEN_POWER if chain.ratio else "distortion needs the drive waveform, calibrated"
        percent, sigma = 100 * chain.distortion, 100 * chain.distortion_sigma
        values.judge("forward_distortion_percent", percent, sigma, why, veto)

        noise = coupler.noise / math.sqrt(span.flattop_end - span.flattop)
        misfit = tuning.MISFIT_SHARE * coupler.excess
        sigma = math.hypot(noise, misfit, coupler.doubt, monitors, healthy.receiver_zero_sigma)
        phase, veto = phases.receiver_chain + observed.receiver, doubts.measured
        values.judge("receiver_drift_deg", phase * _DEG, sigma * _DEG, _NOISY, veto)
        gain, why = gains.receiver_chain, _NOISY
        if (hidden := self._coupler_could_explain(readings.decay, gain)) > sigma:
            sigma, why = hidden, "the loaded Q changed, and a coupler fault looks the same"
        values.judge("receiver_gain_db", gain * _DB, sigma * _DB, why, veto)

    def _coupler_could_explain(self, decay: DecayFit, gain: float) -> float:
        """A coupler that changes the loaded Q also changes how much field the monitors see.

        Returns the sigma that this leaves in a receiver gain, in nepers.
        """
        extra = decay.loss / self._cavity.bandwidth - 1
        if not abs(extra) > tuning.COVERAGE * decay.loss_sigma / self._cavity.bandwidth:
            return 0.0
        coupling = 1 + extra * 2 / self._cavity.kappa
        reach = abs(math.log(coupling)) / 2 if coupling > 0 else math.inf
        return min(abs(gain), reach) / 2

    def _monitors(self, values: _Values, readings: Readings) -> None:
        (gains, phases), veto = readings.parts, readings.doubts.measured
        # They read 0 anywhere in the dead zone.
        sigma = readings.coupler.dead_zone / tuning.COVERAGE
        for name, value, unit in (
            ("forward_monitor_drift_deg", phases.forward_monitor, _DEG),
            ("reflected_monitor_drift_deg", phases.reflected_monitor, _DEG),
            ("forward_monitor_gain_db", gains.forward_monitor, _DB),
            ("reflected_monitor_gain_db", gains.reflected_monitor, _DB),
        ):
            own = readings.coupler.monitor_sigma if value else sigma
            values.judge(name, value * unit, own * unit, _NO_TRANSIENT, veto)

    def _traces(self, values: _Values, readings: Readings, samples: int) -> Traces:
        """The observer's traces, each about its headline value, and NaN if that is unknown."""
        observed, known = readings.observed, values.known
        detuning, forward, receiver = observed.traces
        detuning = detuning / self._cavity.radians_per_hz + 0 * known.get("detuning_hz", math.nan)
        forward = (forward - observed.forward) * _DEG + known.get("forward_drift_deg", math.nan)
        if not readings.chain.ratio:
            pulse = slice(self._cavity.windows.on, readings.span.flattop_end)
            forward[pulse] = known.get("forward_drift_deg", math.nan)
        receiver = (receiver - observed.receiver) * _DEG + known.get("receiver_drift_deg", math.nan)
        # A tail without data may have been cut off the record.
        rows = (detuning, forward, receiver, *observed.states)
        return Traces(*(np.append(row, np.full(samples - row.size, np.nan)) for row in rows))
