"""Finds what spoils a pulse before any fit: no RF, NaN, and dead, stuck or clipped channels."""

import math
from collections.abc import Sequence

import numpy as np

from estimator.diagnosis import Diagnosis, Status
from estimator.jit import brief, inlined
from estimator.model import (
    CHANNELS,
    DRIVE,
    FORWARD,
    PICKUP,
    REFLECTED,
    Cavity,
    ComplexArray,
    FloatArray,
)
from estimator.phasor import power

__all__ = ["MIN_FLATTOP_SAMPLES", "bad_input", "screen", "screened", "silence_floors"]

MIN_FLATTOP_SAMPLES = 4
_LIVE, _SILENT, _STUCK, _CLIPPED, _NOT_FINITE = range(5)
# A channel below this share of its calibrated amplitude carries no signal.
_SILENT_SHARE = 0.02
_RAIL_SAMPLES = 12
_NO_LEVELS = np.zeros(len(CHANNELS))


@inlined
def _parts(z: complex, kind: int) -> tuple[float, float]:
    """The part of a sample that may sit on a rail (I, Q or power), and a part that is free."""
    if kind == 0:
        return abs(z.real), z.imag
    if kind == 1:
        return abs(z.imag), z.real
    return power(z), z.real * z.imag


@brief
def _on_rail(wave: ComplexArray, kind: int, rail: float) -> bool:
    """Whether one part sits at its peak while the other shows noise.

    Coarse rounding and noiseless flattops repeat their peak too, but then in both parts.
    """
    run = turns = 0
    before = change = 0.0
    for z in wave:
        held, free = _parts(z, kind)
        if held < rail:
            run = turns = 0
        else:
            run += 1
            turns += (free - before) * change < 0 and abs(free - before) > 1e-6 * rail
            if run >= 2 * _RAIL_SAMPLES and 2 * turns >= run:
                return True
            if run == _RAIL_SAMPLES and turns >= run - 3:
                return True
        change, before = free - before, free
    return False


@brief
def _survey(pulse: ComplexArray, start: int, stop: int, pulsed: bool, floors: FloatArray) -> int:
    """Each channel's condition, as one octal digit of the result."""
    conditions = 0
    for channel in range(pulse.shape[0]):
        wave = pulse[channel, start:stop]
        parts = pulse[channel].view(np.float64)
        inside = parts[2 * start : 2 * stop]
        whole = energy = rough = real = imag = 0.0
        for value in parts:
            whole += value * value
        for k in range(inside.size - 2):
            energy += inside[k] * inside[k]
            rough += (inside[k + 2] - inside[k]) ** 2
        count = wave.size - 1
        for k in range(count):
            real += inside[2 * k]
            imag += inside[2 * k + 1]
        # An offset is no signal, unless the record holds nothing but flattop.
        signal = energy - (real * real + imag * imag) / count if pulsed else energy
        condition = _LIVE
        if not whole < 1e200:
            condition = _NOT_FINITE
        elif energy <= floors[channel] * count:
            condition = _SILENT
        elif rough == 0.0 and pulsed:
            condition = _STUCK
        elif rough > 0.25 * signal and channel != DRIVE:
            condition = _SILENT
        elif channel != DRIVE:
            # A rail shows as equal neighbours, which are quick to count and otherwise rare.
            equal = 0
            for k in range(count):
                a, b = wave[k], wave[k + 1]
                flat = abs(power(a) - power(b)) < 1e-7 * power(a)
                equal += (a.real == b.real) ^ (a.imag == b.imag) | (flat & (a != b))
            for kind in range(3 if equal >= _RAIL_SAMPLES - 1 else 0):
                peak = 0.0
                for z in wave:
                    peak = max(peak, _parts(z, kind)[0])
                if peak * peak > 0.1 * (energy / count) ** (2 if kind == 2 else 1) and _on_rail(
                    wave, kind, peak * (1 - 1e-6)
                ):
                    condition = _CLIPPED
        conditions |= condition << 3 * channel
    return conditions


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


def _verdict(conditions: Sequence[int]) -> Diagnosis:
    quiet = [condition in (_SILENT, _STUCK) for condition in conditions]
    driven = len(conditions) > DRIVE and not quiet[DRIVE]
    if all(condition == _STUCK for condition in conditions[:DRIVE]):
        return bad_input("pickup, forward and reflected are each frozen at one value")
    if all(quiet[:DRIVE]) and driven:
        return Diagnosis(Status.RF_OFF, "RF is commanded, but no channel shows any")
    # Beam alone excites a cavity, so pickup and reflected need not be quiet.
    if all(quiet[:DRIVE]) or (quiet[FORWARD] and len(conditions) > DRIVE and not driven):
        return Diagnosis(Status.RF_OFF, "RF is off")
    words = {
        _SILENT: "is dead: no signal",
        _STUCK: "is frozen at one value",
        _CLIPPED: "is clipped",
    }
    return bad_input(
        "; ".join(f"{CHANNELS[k]} {words[c]}" for k, c in enumerate(conditions) if c != _LIVE)
    )


def silence_floors(levels: Sequence[float]) -> FloatArray:
    """The mean powers below which channels of these calibrated amplitudes count as silent."""
    floors = _NO_LEVELS.copy()
    floors[: len(levels)] = [math.pow(_SILENT_SHARE * level, 2) for level in levels]
    return floors


def screened(
    cavity: Cavity, pulse: ComplexArray, floors: FloatArray = _NO_LEVELS
) -> ComplexArray | Diagnosis:
    """The pulse, free of NaN and fit to analyse, or the reason that it is not."""
    pulse = np.ascontiguousarray(pulse, np.complex128)
    if pulse.ndim != 2 or len(pulse) not in (DRIVE, DRIVE + 1):
        raise ValueError(f"a pulse is 3 or 4 channels by its samples, not {pulse.shape}")
    on, flattop, off, _, _, end, _ = cavity.windows
    samples = pulse.shape[1]
    if samples < flattop + MIN_FLATTOP_SAMPLES:
        return bad_input(f"the record has {samples} samples, but the flattop starts at {flattop}")
    if off < flattop + MIN_FLATTOP_SAMPLES:
        return bad_input(f"timing_s leaves fewer than {MIN_FLATTOP_SAMPLES} samples of flattop")
    # A record that reaches past RF off shows every live channel changing.
    code = _survey(pulse, on, min(end, samples), samples > off + 2, floors)
    if not code:
        return pulse
    conditions = [code >> 3 * channel & 7 for channel in range(len(pulse))]
    if _NOT_FINITE not in conditions:
        return _verdict(conditions)
    mended = _without_gaps(cavity, pulse)
    return mended if isinstance(mended, Diagnosis) else screened(cavity, mended, floors)


def screen(cavity: Cavity, pulse: ComplexArray) -> Diagnosis | None:
    """The verdict on a pulse that no calibration could make usable, or None."""
    result = screened(cavity, pulse)
    return result if isinstance(result, Diagnosis) else None
