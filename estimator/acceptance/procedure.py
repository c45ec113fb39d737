"""Measures a part in some pulses, gives it that zero, and checks that nothing else has moved."""

import cmath
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.acceptance.conditions import (
    NOT_TOLD_APART,
    departures,
    negligible,
    steady_error,
    values_of,
    why_confusable,
    why_unmeasured,
)
from llrfdiag.estimator.acceptance.new_zero import Shift, shifted
from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.calibrated.record import Calibration, MeanSigma
from llrfdiag.estimator.calibration.amplifier import fit_amplifier
from llrfdiag.estimator.calibration.selection import CalibrationError, refuse_if_most_failed
from llrfdiag.estimator.model import Cavity
from llrfdiag.estimator.pipeline import Stages
from llrfdiag.estimator.pulse import Pulse, PulseLike, rows_of
from llrfdiag.estimator.quantities import ALARMED, Location
from llrfdiag.estimator.reasons import Code, Reason
from llrfdiag.estimator.report import Readings
from llrfdiag.estimator.result import Diagnosis, Status
from llrfdiag.estimator.stages.fits.coupler import Coupler
from llrfdiag.estimator.stages.waves import Receivers
from llrfdiag.estimator.supervision.averages import mean_diagnosis
from llrfdiag.estimator.supervision.limits import Limits, judge
from llrfdiag.estimator.supervision.losses import loss_began

_Q, _DISTORTION = "loaded_q_change_percent", "forward_distortion_percent"
_GAIN = "receiver_gain_db"
_CHAINS = ("forward_drift_deg", "receiver_drift_deg")
_MONITORS = (Location.FORWARD_MONITOR, Location.REFLECTED_MONITOR)
# The field of `Shift` for each part that has a phase and a gain.
_FACTORS = {
    Location.FORWARD_CHAIN: "forward_chain",
    Location.RECEIVER_CHAIN: "receiver",
    Location.FORWARD_MONITOR: "forward_monitor",
    Location.REFLECTED_MONITOR: "reflected_monitor",
}

_DISTURBED = Code("disturbed_pulse", "the pulses are cut, or lose loaded Q part of the way")()
_STILL_UNCERTAIN = Code("still_uncertain", "it is not measured well enough, and would be {why}")
_AT_ZERO = Code("at_zero", "it reads 0 already")()
_WOULD_READ = Code(
    "would_read", "{value} would then read {after:+.3g} in place of {due:+.3g} {unit}"
)


class Present(NamedTuple):
    """What is known of a station when a part is to be accepted."""

    # Consecutive pulses, and the time from one to the next.
    pulses: Sequence[PulseLike]
    period_s: float
    limits: Limits
    # The judged means of the last seconds.
    seconds: Sequence[Diagnosis] = ()


class Accepted(NamedTuple):
    """A calibration with one part's new zero."""

    calibration: Calibration
    # What each value of the part read. One that was not measured keeps its zero, and is not here.
    zeroed: dict[str, float]
    # How the zeros moved. That is all unless the drive chain was `reshaped`, which is bound to
    # the timing of the pulses.
    shift: Shift
    reshaped: bool


def _diagnosed(
    cavity: Cavity, calibration: Calibration, pulses: Sequence[Pulse], limits: Limits
) -> tuple[list[Pulse], list[Diagnosis]]:
    """The undisturbed pulses, with their judged diagnoses. Raises CalibrationError."""
    analyzer, kept, found, flaws = Analyzer(cavity, calibration), [], [], []
    for pulse in pulses:
        diagnosis = judge(analyzer.analyze(pulse), limits)
        if diagnosis.status is not Status.OK:
            flaws.append(Reason.of(diagnosis.reason))
        elif diagnosis.cut or loss_began(diagnosis):
            flaws.append(_DISTURBED)
        else:
            kept.append(pulse)
            found.append(diagnosis)
    refuse_if_most_failed(len(kept), flaws)
    return kept, found


def _read(
    cavity: Cavity, calibration: Calibration, pulses: Sequence[Pulse]
) -> list[tuple[Pulse, Readings]]:
    stages = Stages(cavity, calibration)
    read = ((it, stages.read(it.samples, rows_of(it.names), traces=False)) for it in pulses)
    return [(pulse, found) for pulse, found in read if isinstance(found, Readings)]


def _reshaped(cavity: Cavity, calibration: Calibration, pulses: Sequence[Pulse]) -> Calibration:
    """With the drive chain's droop, ripple and compression fitted anew, and its drift as it was."""
    before = calibration.amplifier
    assert before is not None
    read = [pair for pair in _read(cavity, calibration, pulses) if pair[1].chain.ratio]
    span, samples = read[0][1].span, min(it.waves.forward.size for _, it in read)
    commands = np.array([pulse["drive"][:samples] for pulse, _ in read])
    forwards = np.array([it.waves.forward[:samples] for _, it in read])
    fields = np.array([it.waves.port[: span.rf_end] for _, it in read])
    forwards[:, : span.rf_end] -= before.reflection * fields
    # As each would be without its drift.
    forwards *= np.c_[[it.waves.level * cmath.exp(-it.chain.drift) for _, it in read]]
    windows, noise = calibration.measured(cavity).windows, calibration.noise.coupler_noise
    amplifier = replace(
        fit_amplifier(commands, forwards, windows, span.first, noise),
        reflection=before.reflection,
        reflection_sigma=before.reflection_sigma,
    )
    fitted = replace(calibration, amplifier=amplifier)
    squares = [it.chain.mean_square for _, it in _read(cavity, fitted, [p for p, _ in read])]
    usual = MeanSigma(float(np.nanmean(squares)), float(np.nanstd(squares, ddof=1)))
    return replace(fitted, noise=replace(fitted.noise, distortion=usual))


def _new_working_point(
    cavity: Cavity, calibration: Calibration, pulses: Sequence[Pulse], part: Location
) -> Shift:
    """Where a new cable has turned the signals in their receivers.

    What the receivers' flaws do to the coupler's relation is known only at the calibration's
    phases. Elsewhere it has a sigma s, which would leave the receiver and the monitors undecided
    for good. The part's new zero takes up that error, so s counts from these pulses, and only this
    is left in the other parts, and never more than s:

        a monitor is accepted   in the chains     good s (+) GOOD_RECEIVER_FLAW |1 - exp(j turn)|
        the receiver            in the monitors   good s (+) MISFIT_SHARE hidden (+) s / COVERAGE

    good is GOOD_RECEIVER_FLAW / RECEIVER_FLAW, and hidden what the monitors differ by within their
    dead zone. The last term counts only while one has drifted, so that they cannot vouch for each
    other. It is as large as the error of receivers whose flaws are a third of RECEIVER_FLAW.
    """
    if not calibration.noise.coupler_terms:
        return Shift()
    windows = calibration.measured(cavity).windows
    coupler, receivers = Coupler(calibration, windows), Receivers(calibration, windows)
    read = _read(cavity, calibration, pulses)
    fits = [it.coupler for _, it in read]
    terms = [coupler.in_detail(receivers.correct(p.awaited.samples), it.span)[1] for p, it in read]
    shift = Shift(terms=tuple(np.mean(terms, axis=0).tolist()))
    sigma = float(np.median([it.field_sigma for it in fits]))
    left = sigma * tuning.GOOD_RECEIVER_FLAW / tuning.RECEIVER_FLAW
    if part in _MONITORS:
        turn = float(np.median([abs(it.apart.imag) for it in fits]))
        left = math.hypot(left, tuning.GOOD_RECEIVER_FLAW * 2 * math.sin(turn / 2))
        return shift._replace(sigmas=dict.fromkeys(_CHAINS, left))
    hidden = tuning.MISFIT_SHARE * abs(np.mean([it.monitors - it.apart for it in fits]))
    unvouched = sigma / tuning.COVERAGE * any(it.apart for it in fits)
    return shift._replace(monitor_sigma=min(sigma, math.hypot(left, hidden, unvouched)))


def _of_cavity(cavity: Cavity, calibration: Calibration, pulses: Sequence[Pulse]) -> Shift:
    """The loss by the decay, and the coupling c by the fill, which tells coupler from walls.

    A coupler that passes c times the power shows sqrt(c) times the field to the monitors. That
    reads as a gain of the receiver, and belongs to the cavity's zero. With e the extra loss:

        receiver = 1 / sqrt(c),    sigma(log receiver) = sigma(e) / (kappa c)
    """
    read, measured = (
        [it for _, it in _read(cavity, calibration, pulses)],
        calibration.measured(cavity),
    )
    loss = float(np.nanmean([it.decay.loss for it in read])) / measured.bandwidth
    coupling, sigma = np.median([(it.loss.coupling, it.loss.sigma) for it in read], axis=0).tolist()
    sigmas = {"receiver_drift_deg": sigma / (measured.kappa * coupling)} if coupling != 1 else {}
    return Shift(receiver=coupling**-0.5, loss=loss, coupling=coupling, sigmas=sigmas)


def _coupler_gain_db(cavity: Cavity, calibration: Calibration, pulses: Sequence[Pulse]) -> float:
    """The part of the receiver's gain that is a changed coupler's; see `_of_cavity`."""
    couplings = [it.loss.coupling for _, it in _read(cavity, calibration, pulses)]
    return -10 * math.log10(np.median(couplings))


def _of_drifts(
    shift: Shift, part: Location, zeroed: Mapping[str, float], oscillator: bool
) -> Shift:
    phase_key, *others = (it.key for it in values_of(part))
    phase = math.radians(zeroed[phase_key])
    if part is Location.REFERENCE:
        return shift._replace(reference=phase, oscillator=phase * oscillator)
    if part is Location.BEAM_PHASE:
        return shift._replace(beam=phase)
    factor = cmath.rect(10 ** (zeroed.get(others[0], 0.0) / 20), phase)
    return Shift._make({**shift._asdict(), _FACTORS[part]: factor}.values())


def _check_result(
    before: Diagnosis, after: Diagnosis, due: Mapping[str, float], limits: Limits
) -> None:
    """Raise CalibrationError unless each value reads what is `due`, or else what it read before.

    Of several faults the fewest are blamed, so another zero can shift the blame.
    """
    for it in ALARMED:
        expected, found = due.get(it.key, getattr(before, it.key)), after.number(it.key)
        bar = max(negligible(it.key, limits), tuning.COVERAGE * after.sigma(it.key))
        if any(abs(miss) > bar for miss in departures(it.key, [expected], found)):
            how = _WOULD_READ(value=it.pv, after=found, due=expected, unit=it.unit)
            raise CalibrationError(NOT_TOLD_APART(how=how))


def _with_sigmas(
    shift: Shift, before: Diagnosis, after: Diagnosis, key: str, error: float
) -> Shift:
    """`error` is that of the new zero of the value `key`, in its unit.

    A chain's sigma holds that of a drift which was taken out of it. Its zero now has to hold that:

        sigma^2 = max(0, before^2 - after^2)
    """
    sigmas = {}
    for chain in _CHAINS:
        lost = before.sigma(chain) ** 2 - after.sigma(chain) ** 2
        added = math.radians(math.sqrt(lost)) if 0 < lost < math.inf else 0.0
        sigmas[chain] = math.hypot(shift.sigmas.get(chain, 0.0), added)
    sigmas[key] = error / (100 + before.number(key)) if key == _Q else math.radians(error)
    return shift._replace(sigmas=sigmas, renewed=key if key in _CHAINS else "")


def accept(cavity: Cavity, calibration: Calibration, part: Location, present: Present) -> Accepted:
    """Take a part's state in these pulses as its zero. Raises CalibrationError, with the reason."""
    limits, offered = present.limits, list(map(Pulse.of, present.pulses))
    pulses, found = _diagnosed(cavity, calibration, offered, limits)
    has_reference = bool(calibration.reference) and "reference" in pulses[0]

    def mean_with(made: Calibration) -> Diagnosis:
        return mean_diagnosis(_diagnosed(cavity, made, pulses, limits)[1])

    mean = mean_diagnosis(found)
    if why := why_unmeasured(part, mean):
        raise CalibrationError(why)
    shift, seconds = Shift(), present.seconds
    errors = {
        it.key: steady_error(it.key, found, seconds, present.period_s, limits)
        for it in values_of(part)
        if math.isfinite(mean.number(it.key))
    }
    if part is Location.RECEIVER_CHAIN or part in _MONITORS:
        shift = _new_working_point(cavity, calibration, pulses, part)
    before, lead = mean_with(shifted(calibration, shift)), values_of(part)[0].key
    if why := why_confusable(part, before, limits, has_reference=has_reference):
        raise CalibrationError(why)

    # A new fit knows only the drive levels of these pulses, so one that still holds is kept.
    reshaped = _DISTORTION in errors and (
        before.number(_DISTORTION) > negligible(_DISTORTION, limits)
        or not before.undecided.keys().isdisjoint(errors)
    )
    if reshaped:
        calibration = _reshaped(cavity, calibration, pulses)
    zeroed = {key: float(before.number(key)) for key in errors if reshaped or key != _DISTORTION}
    if not any(zeroed.values()):
        raise CalibrationError(_AT_ZERO)

    due = dict.fromkeys(zeroed, 0.0)
    if _GAIN in zeroed:
        due[_GAIN] = _coupler_gain_db(cavity, calibration, pulses)
        zeroed[_GAIN] -= due[_GAIN]
    if part is Location.LOADED_Q:
        shift = _of_cavity(cavity, calibration, pulses)
        due[_GAIN] = before.receiver_gain_db - _coupler_gain_db(cavity, calibration, pulses)
    else:
        shift = _of_drifts(shift, part, zeroed, before.oscillator_taken_out)
    after = mean_with(shifted(calibration, shift))
    shift = _with_sigmas(shift, before, after, lead, errors[lead])
    made = shifted(calibration, shift)
    after = mean_with(made)
    _check_result(before, after, due, limits)
    # An undecided value would not end the part's alarm.
    if why := after.why_unknown(lead):
        raise CalibrationError(_STILL_UNCERTAIN(why=why))
    return Accepted(made, zeroed, shift, reshaped)
