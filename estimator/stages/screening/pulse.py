"""Finds what corrupts a pulse before any fit: no RF, NaN, and dead, stuck or clipped channels."""

import functools

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.channels import AWAITED, BY_NAME, MEASURED
from llrfdiag.estimator.compilable import compilable
from llrfdiag.estimator.model import (
    FORWARD,
    PICKUP,
    REFLECTED,
    Cavity,
    ComplexArray,
    FloatArray,
    Windows,
)
from llrfdiag.estimator.pulse import Pulse, PulseLike
from llrfdiag.estimator.reasons import Code, Reason
from llrfdiag.estimator.result import Diagnosis, Status
from llrfdiag.estimator.stages.screening.channels import (
    CLIPPED,
    HALF_STUCK,
    LIVE,
    NOT_FINITE,
    SILENT,
    STUCK,
    survey,
    survey_digits,
)
from llrfdiag.estimator.stages.screening.continuous import CONTINUOUS, is_continuous, is_never_off
from llrfdiag.estimator.stages.screening.raw_if import raw_if_in
from llrfdiag.estimator.stages.screening.repeats import REFILL

_NO_LEVELS = np.zeros(len(AWAITED))

CHECK_CABLE = "Check that channel's name, cable and receiver"
NAME_DAC = "Name the waveform that goes to the DAC, or do without drive"
LENGTHEN = "Lengthen the record past the end of RF"
RUN_STEADILY = "Try again while the station runs steadily"
_GIVE_NUMBERS = "Have the source give a number for every sample while RF is on"

DEAD = Code("dead", "{channel} is dead: no signal", CHECK_CABLE)
FROZEN = Code("frozen", "{channel} is frozen at one value", REFILL)
_CODE_OF = {
    SILENT: DEAD,
    STUCK: FROZEN,
    CLIPPED: Code("clipped", "{channel} is clipped", "Lower that channel's signal level"),
    HALF_STUCK: Code("half_frozen", "{channel} has its I or Q frozen at one value", REFILL),
}
_DEAD_COMMAND = Code("dead_command", DEAD.words, NAME_DAC)
_ALL_FROZEN = Code(
    "all_frozen", "pickup, forward and reflected are each frozen at one value", REFILL
)
_RF_OFF = Code("rf_off", "RF is off", "Try again while the RF is pulsing")
_RF_INHIBITED = Code(
    "rf_inhibited",
    "RF is commanded, but no channel shows any",
    "Try again when no interlock holds the RF off",
)
_NAN = Code("nan", "{channel} is NaN at sample {sample}", _GIVE_NUMBERS)
_INFINITE = Code("infinite", "{channel} is infinite at sample {sample}", _GIVE_NUMBERS)
_ENDS_BEFORE_FLATTOP = Code(
    "ends_before_flattop",
    "the record has {samples} samples, but the flattop starts at {flattop}: "
    "check timing_s and the sample period",
)
_SHORT_FLATTOP = Code(
    "short_flattop",
    "timing_s leaves fewer than {fewest} samples of flattop",
    "Make timing_s.flattop earlier",
)


def bad_input(reason: Reason) -> Diagnosis:
    """The verdict on a pulse that cannot be used."""
    return Diagnosis(Status.BAD_INPUT, reason)


def _without_gaps(cavity: Cavity, pulse: ComplexArray) -> ComplexArray | Diagnosis:
    """Bridge the NaNs that hardware gives for the phase of nothing, outside the RF pulse."""
    windows = cavity.windows
    gaps = np.isnan(pulse)
    corrupt = ~gaps & ~(np.abs(pulse) < 1e90)
    during = slice(windows.on + 2, windows.off)
    corrupt[:, during] |= gaps[:, during]
    if corrupt.any():
        channel, sample = np.argwhere(corrupt)[0]
        code = _NAN if gaps[channel, sample] else _INFINITE
        return bad_input(code(AWAITED[channel], sample=sample))
    filled = np.where(gaps, 0, pulse)
    padded = np.pad(filled, ((0, 0), (1, 1)), mode="edge")
    filled[gaps] = ((padded[:, :-2] + padded[:, 2:]) / 2)[gaps]
    # A longer gap in the decay cannot be bridged, so the record ends there.
    lost = (gaps[:, :-1] & gaps[:, 1:])[[PICKUP, REFLECTED], windows.off :].any(axis=0)
    length = windows.off + int(lost.argmax()) if lost.any() else pulse.shape[1]
    return np.ascontiguousarray(filled[:, :length])


def _without_padding(pulse: ComplexArray, off: int) -> ComplexArray:
    """End the record where the decay gives way to the zeros of a channel that was moved."""
    length = min(np.flatnonzero(pulse[row]).max(initial=0) for row in (PICKUP, REFLECTED)) + 1
    return np.ascontiguousarray(pulse[:, : max(length, off + 3)])


@functools.cache
def _verdict(names: tuple[str, ...], each: tuple[int, ...]) -> Diagnosis:
    conditions = dict(zip(names, each, strict=True))
    quiet = {name for name, condition in conditions.items() if condition in (SILENT, STUCK)}
    if all(conditions[name] == STUCK for name in MEASURED):
        return bad_input(_ALL_FROZEN())
    if quiet.issuperset(MEASURED):
        commanded = "drive" in conditions and "drive" not in quiet
        return Diagnosis(Status.RF_OFF, _RF_INHIBITED() if commanded else _RF_OFF())
    # Beam alone excites a cavity, so pickup and reflected need not be quiet.
    if quiet >= {"forward", "drive"}:
        return Diagnosis(Status.RF_OFF, _RF_OFF())
    reasons = (
        (_DEAD_COMMAND if found == SILENT and BY_NAME[name].commanded else _CODE_OF[found])(name)
        for name, found in conditions.items()
        if found != LIVE
    )
    return bad_input(Reason.joined(reasons))


def _is_steady_field(pulse: ComplexArray, levels: FloatArray) -> bool:
    """Whether channels that never change hold a field, and not just their receivers' offsets."""
    if not abs(pulse[PICKUP].sum()) > tuning.STEADY_LEVEL * levels[PICKUP] * pulse.shape[1]:
        return False
    waves = pulse[[PICKUP, FORWARD]]
    if not (np.abs(waves) < 1e90).all():
        return False
    noise = waves.std(axis=1)
    # Feedback holds the pickup, and moves the forward wave to do so.
    sigmas = np.array([tuning.STEADY_SIGNAL_TO_NOISE, tuning.COVERAGE])
    bar = tuning.STEADY_LEVEL * levels[:2] if levels.any() else sigmas * noise
    return bool(noise.all() and (np.abs(waves.mean(axis=1)) > bar).all())


def _with_cause(verdict: Diagnosis, cavity: Cavity, pulse: ComplexArray, pickup: int) -> Diagnosis:
    """A record of a kind that is not supported may look corrupt, and mending that is no use.

    `pickup` is that channel's condition.
    """
    if why := raw_if_in(pulse):
        return bad_input(why)
    if verdict.status is Status.RF_OFF or not is_continuous(pulse, cavity.windows.on):
        return verdict
    # The offset of a dead pickup has no fill either, but then forward shows the pulse.
    if pickup in (SILENT, STUCK) and not is_never_off(pulse[FORWARD]):
        return verdict
    return bad_input(Reason.joined([verdict.reason, CONTINUOUS()]))


@compilable
def is_clean(rows: ComplexArray, windows: Windows, levels: FloatArray) -> bool:
    """Whether `screened` would give these awaited channels [channels, samples] as they are."""
    samples, off = rows.shape[1], windows.off
    if min(samples, off) < windows.flattop + tuning.FEWEST_SAMPLES:
        return False
    return not survey_digits(rows, windows.on, off + windows.tail, samples > off + 2, levels)


def screened(cavity: Cavity, pulse: Pulse, levels: FloatArray = _NO_LEVELS) -> Pulse | Diagnosis:
    """The awaited channels of a pulse, free of NaN, or the reason that it cannot be analysed.

    `levels` [4] are their calibrated rms, or 0 where that is not known.
    """
    pulse = pulse.awaited
    rows = pulse.samples
    windows, samples, fewest = cavity.windows, pulse.length, tuning.FEWEST_SAMPLES
    on, flattop, off = windows.on, windows.flattop, windows.off
    if samples < flattop + fewest:
        return bad_input(raw_if_in(rows) or _ENDS_BEFORE_FLATTOP(samples=samples, flattop=flattop))
    if off < flattop + fewest:
        return bad_input(_SHORT_FLATTOP(fewest=fewest))
    # A record that reaches past RF off shows every live channel changing.
    end, pulsed = off + windows.tail, samples > off + 2
    found = survey(rows, on, end, pulsed, levels)
    if found and found.conditions[PICKUP] == SILENT and _is_steady_field(rows[:, on:end], levels):
        found = survey(rows, on, end, False, levels)
    if not found:
        return pulse
    if NOT_FINITE in found.conditions:
        mended = _without_gaps(cavity, rows)
        if not isinstance(mended, Diagnosis):
            return screened(cavity, pulse.holding(mended), levels)
        verdict = mended
    elif any(found.conditions):
        verdict = _verdict(pulse.names, found.conditions)
    else:
        return pulse.holding(_without_padding(rows, off))
    return _with_cause(verdict, cavity, rows, found.conditions[PICKUP])


def screen(cavity: Cavity, pulse: PulseLike) -> Diagnosis | None:
    """The verdict on a pulse that no calibration could make usable, or None."""
    result = screened(cavity, Pulse.of(pulse))
    return result if isinstance(result, Diagnosis) else None
