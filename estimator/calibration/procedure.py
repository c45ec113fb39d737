"""Self-calibration from ordinary raw pulses."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration, MeanSigma
from llrfdiag.estimator.calibration.amplifier import fit_amplifier, fit_reflection
from llrfdiag.estimator.calibration.cavity_fit import fit_cavity
from llrfdiag.estimator.calibration.draft import Draft
from llrfdiag.estimator.calibration.noise import learn_pulses
from llrfdiag.estimator.calibration.open_loop import loop_acts, regulated_pickup
from llrfdiag.estimator.calibration.reference import refer
from llrfdiag.estimator.calibration.selection import (
    CalibrationError,
    Chosen,
    choose_pulses,
    refuse_if_most_failed,
)
from llrfdiag.estimator.calibration.setup import describe_miss
from llrfdiag.estimator.calibration.warnings import find_warnings
from llrfdiag.estimator.model import Cavity, ComplexArray
from llrfdiag.estimator.pipeline import Stages
from llrfdiag.estimator.pulse import Pulse, PulseLike, rows_of
from llrfdiag.estimator.reasons import Code, Reason
from llrfdiag.estimator.report import Readings
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.stages.fits.open_loop import window_mean
from llrfdiag.estimator.stages.screening.edges import timing_slack
from llrfdiag.estimator.stages.screening.pulse import NAME_DAC
from llrfdiag.estimator.stages.spurs import find_spurs

CALIBRATION_PULSES = 64
# Spurs are looked for in so many pulses.
_SPUR_PULSES = 8
_ONLY_A_TABLE = Code(
    "only_a_table",
    "drive is the same in every pulse although feedback acts, so it is not the whole command and "
    "is not used",
    "For forward drift, give the DAC's waveform as drive, or set open_loop_s",
    inline=True,
)
_ZERO_DRIVE = Code("zero_drive", "{channel} is zero throughout the flattop", NAME_DAC)


def _coupler(cavity: Cavity, chosen: Chosen) -> Draft:
    """The receivers and the coupler's noise, from the pulses that fit them."""
    draft = Draft(cavity, chosen, ())
    few = _SPUR_PULSES
    # A spur can corrupt the first fit and so bend its own frequency. A better fit is asked again.
    spurs = find_spurs(draft.with_spurs_in(few))
    if spurs := spurs and find_spurs(Draft(cavity, chosen, spurs).with_spurs_in(few)):
        draft = Draft(cavity, chosen, spurs)
    fitting = draft.learn_coupler()
    if not fitting.all():
        return _coupler(cavity, chosen._replace(batch=chosen.batch.holding(draft.pulses[fitting])))
    if not draft.calibration.residual < tuning.HOPELESS_RESIDUAL:
        raise CalibrationError(describe_miss(cavity, draft.channels[0].samples))
    return draft


def _is_table(commands: ComplexArray) -> bool:
    return bool((commands == commands[0]).all())


def _drive_chain(draft: Draft) -> None:
    cavity, waves = draft.cavity, draft.waves()
    forwards = np.array([each.forward * each.level for each in waves])
    pickups = np.array([each.mean_field * each.receiver * each.level for each in waves])
    setpoint = regulated_pickup(pickups, np.array([each.mean_forward for each in waves]))
    # Feedback changes the command from pulse to pulse. One that never changes is only its table.
    if (drive := draft.batch.get("drive")) is not None and not (setpoint and _is_table(drive)):
        commands = np.ascontiguousarray(drive[:, : forwards.shape[1]])
        if not commands[:, cavity.windows.flattop : cavity.windows.off].any(axis=1).all():
            raise CalibrationError(_ZERO_DRIVE("drive"))
        noise = draft.calibration.noise.coupler_noise
        windows, first = cavity.windows, draft.span.first
        chain, share, sigma, driven = forwards.copy(), 0j, 0.0, draft.span.rf_end
        if cavity.circulator is False or abs(draft.calibration.leak) > tuning.MOST_CROSS_TALK:
            fields = np.array([each.port * each.level for each in waves])
            share, sigma = fit_reflection(commands, forwards, fields, windows, first)
            chain[:, :driven] -= share * fields[:, :driven]
        amplifier = fit_amplifier(commands, chain, windows, first, noise)
        draft.change(amplifier=replace(amplifier, reflection=share, reflection_sigma=sigma))
    if cavity.open_loop_s:
        draft.change(
            open_loop_forward=window_mean(cavity, forwards.mean(axis=0), cavity.open_loop_s) or None
        )
    draft.change(
        usual_forward=complex(forwards[:, cavity.windows.flattop : cavity.windows.off].mean()),
        usual_drive=complex(np.mean([each.mean_forward / each.mean_field for each in waves])),
        setpoint=setpoint,
    )


def _healthy_state(draft: Draft) -> None:
    cavity = draft.cavity
    # No turning in the decay is suspect before the usual one is known.
    draft.change(turning=MeanSigma(0.0, math.pi))
    # So that every pulse measures the beam's phase for itself.
    beam = draft.calibration.beam
    stages = Stages(
        cavity, replace(draft.calibration, beam=beam and replace(beam, scatter=math.pi))
    )
    results = []
    jumps: list[tuple[float, float]] = []
    for pulse in draft.batch.each():
        results.append(stages.read(pulse.samples, rows_of(pulse.names), traces=True))
        jumps += [stages.decay_check.last] * (stages.decay_check.count > len(jumps))
    read = [each for each in results if isinstance(each, Readings)]
    refused = [each.reason or each.remark for each in results if isinstance(each, Diagnosis)]
    refuse_if_most_failed(len(read), list(map(Reason.of, refused)))
    draft.calibration = learn_pulses(cavity, draft.calibration, read)
    if jumps:
        draft.change(
            jump=stages.decay_check.standing, jump_sigma=tuple(np.std(jumps, axis=0).tolist())
        )
    if window := cavity.open_loop_s:
        means = np.array([window_mean(cavity, each.waves.forward, window) for each in read])
        draft.change(
            loop_was_closed=loop_acts(
                means, [each.observed.detuning / cavity.bandwidth for each in read]
            )
        )


def calibrate(cavity: Cavity, pulses: Sequence[PulseLike]) -> Calibration:
    """Calibrate from one or more pulses of a healthy station; their state is each drift's zero.

    Raises CalibrationError, which says what was measured.
    """
    referred = refer(cavity, list(map(Pulse.of, pulses)))
    chosen = choose_pulses(cavity, referred.pulses)
    draft = _coupler(cavity, chosen)
    draft = fit_cavity(draft)
    draft.learn_coupler()
    _drive_chain(draft)
    draft.change(spurs=draft.spurs)
    _healthy_state(draft)
    channels = np.array([each.samples for each in draft.channels[:3]])
    # What looks like a very long tail of the amplifier is a fault of a channel.
    free = min(draft.free, draft.span.rf_end + round(timing_slack(cavity) / 2))
    warnings = (*chosen.warnings, *find_warnings(cavity, draft.calibration, channels, free))
    if "drive" in draft.batch and not draft.calibration.has_drive:
        warnings += (_ONLY_A_TABLE("drive"),)
    draft.change(reference=referred.zero)
    # As it would be read back from its file: with Python's numbers, which are faster than numpy's.
    stored = Calibration.from_dict(draft.calibration.to_dict())
    return replace(stored, warnings=(*warnings, *referred.warnings))
