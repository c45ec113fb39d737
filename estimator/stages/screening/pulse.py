"""Finds what spoils a pulse before any fit: no RF, NaN, and dead, stuck or clipped channels."""

from collections.abc import Sequence

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.model import (
    CHANNELS,
    DRIVE,
    FORWARD,
    PICKUP,
    REFLECTED,
    Cavity,
    ComplexArray,
    FloatArray,
    split,
)
from llrfdiag.estimator.result import Diagnosis, Status
from llrfdiag.estimator.stages.screening.channels import (
    CLIPPED,
    HALF_STUCK,
    LIVE,
    NOT_FINITE,
    SILENT,
    STUCK,
    survey,
)
from llrfdiag.estimator.stages.screening.continuous import CONTINUOUS, is_continuous, is_never_off
from llrfdiag.estimator.stages.screening.raw_if import raw_if_in

__all__ = ["bad_input", "screen", "screened"]

_NO_LEVELS = np.zeros(len(CHANNELS))


def bad_input(reason: str) -> Diagnosis:
    """The verdict on a pulse that cannot be used."""
    return Diagnosis(Status.BAD_INPUT, reason)


def _without_gaps(cavity: Cavity, pulse: ComplexArray) -> ComplexArray | Diagnosis:
    """Bridge the NaNs that hardware gives for the phase of nothing, outside the RF pulse."""
    windows = cavity.windows
    gaps = np.isnan(pulse)
    spoiled = ~gaps & ~(np.abs(pulse) < 1e90)
    during = slice(windows.on + 2, windows.off)
    spoiled[:, during] |= gaps[:, during]
    if spoiled.any():
        channel, sample = np.argwhere(spoiled)[0]
        what = "NaN" if gaps[channel, sample] else "infinite"
        return bad_input(f"{CHANNELS[channel]} is {what} at sample {sample}")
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


def _verdict(conditions: Sequence[int]) -> Diagnosis:
    quiet = [condition in (SILENT, STUCK) for condition in conditions]
    driven = len(conditions) > DRIVE and not quiet[DRIVE]
    if all(condition == STUCK for condition in conditions[:DRIVE]):
        return bad_input("pickup, forward and reflected are each frozen at one value")
    if all(quiet[:DRIVE]) and driven:
        return Diagnosis(Status.RF_OFF, "RF is commanded, but no channel shows any")
    # Beam alone excites a cavity, so pickup and reflected need not be quiet.
    if all(quiet[:DRIVE]) or (quiet[FORWARD] and len(conditions) > DRIVE and not driven):
        return Diagnosis(Status.RF_OFF, "RF is off")
    words = {
        SILENT: "is dead: no signal",
        STUCK: "is frozen at one value",
        CLIPPED: "is clipped",
        HALF_STUCK: "has its I or Q frozen at one value",
    }
    return bad_input(
        "; ".join(f"{CHANNELS[k]} {words[c]}" for k, c in enumerate(conditions) if c != LIVE)
    )


def _is_steady_field(pulse: ComplexArray, levels: FloatArray) -> bool:
    """Whether channels that never change hold a field, and not just their receivers' offsets."""
    waves = pulse[[PICKUP, FORWARD]]
    if not (np.abs(waves) < 1e90).all():
        return False
    noise = waves.std(axis=1)
    # Feedback holds the pickup, and moves the forward wave to do so.
    sigmas = np.array([tuning.STEADY_SIGNAL_TO_NOISE, tuning.COVERAGE])
    bar = tuning.STEADY_LEVEL * levels[:2] if levels.any() else sigmas * noise
    return bool(noise.all() and (np.abs(waves.mean(axis=1)) > bar).all())


def _with_cause(verdict: Diagnosis, cavity: Cavity, pulse: ComplexArray, pickup: int) -> Diagnosis:
    """A record of a kind that is not supported may look spoiled, and mending that is no use.

    `pickup` is that channel's condition.
    """
    if why := raw_if_in(pulse):
        return bad_input(why)
    if verdict.status is Status.RF_OFF or not is_continuous(pulse, cavity.windows.on):
        return verdict
    # The offset of a dead pickup has no fill either, but then forward shows the pulse.
    if pickup in (SILENT, STUCK) and not is_never_off(pulse[FORWARD]):
        return verdict
    return bad_input(f"{verdict.reason}; {CONTINUOUS}")


def screened(
    cavity: Cavity, pulse: ComplexArray, levels: FloatArray = _NO_LEVELS
) -> ComplexArray | Diagnosis:
    """The pulse, free of NaN and without its reference, or the reason that it cannot be analysed.

    `levels` [4] are the channels' calibrated rms, or 0 where that is not known.
    """
    pulse, _ = split(np.ascontiguousarray(pulse, np.complex128))
    if pulse.ndim != 2 or len(pulse) not in (DRIVE, DRIVE + 1):
        raise ValueError(f"a pulse is 3 to 5 channels by its samples, not {pulse.shape}")
    windows, samples, fewest = cavity.windows, pulse.shape[1], tuning.FEWEST_SAMPLES
    on, flattop, off = windows.on, windows.flattop, windows.off
    if samples < flattop + fewest:
        return bad_input(
            raw_if_in(pulse)
            or f"the record has {samples} samples, but the flattop starts at {flattop}: "
            "check timing_s and the sample period"
        )
    if off < flattop + fewest:
        return bad_input(f"timing_s leaves fewer than {fewest} samples of flattop")
    # A record that reaches past RF off shows every live channel changing.
    end, pulsed = off + windows.tail, samples > off + 2
    found = survey(pulse, on, end, pulsed, levels)
    if found and found.conditions[PICKUP] == SILENT and _is_steady_field(pulse[:, on:end], levels):
        found = survey(pulse, on, end, False, levels)
    if not found:
        return pulse
    if NOT_FINITE in found.conditions:
        mended = _without_gaps(cavity, pulse)
        if not isinstance(mended, Diagnosis):
            return screened(cavity, mended, levels)
        verdict = mended
    elif any(found.conditions):
        verdict = _verdict(found.conditions)
    else:
        return _without_padding(pulse, off)
    return _with_cause(verdict, cavity, pulse, found.conditions[PICKUP])


def screen(cavity: Cavity, pulse: ComplexArray) -> Diagnosis | None:
    """The verdict on a pulse that no calibration could make usable, or None."""
    result = screened(cavity, pulse)
    return result if isinstance(result, Diagnosis) else None
