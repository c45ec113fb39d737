"""Lays a command table, which has a length of its own, on the samples of the measured channels.

Past a table's end, some hardware sends nothing, and some holds or repeats it. A table may also
have a sample period of its own. The forward wave shows which. Where the command is not known it
becomes NaN, so that the forward chain's values are INVALID; a guess would be blamed on the chain.
"""

import math

import numpy as np
from numpy.typing import NDArray

from llrfdiag.estimator.model import FORWARD, PICKUP, ComplexArray, FloatArray
from llrfdiag.estimator.reasons import NO_REASON, Code, Reason
from llrfdiag.estimator.tuning import LONGEST_DELAY

# As shares of a wave's peak: below this a command has faded out, and above that RF is surely on.
_FADED, _ON = 0.05, 0.25
# In means of so many samples, a pulse's highest level is this many times its lowest. Noise and
# offsets are far more even.
_BLOCK, _CONTRAST = 16, 4.0
# The share by which a command may miss the forward wave that it causes, through a compressing
# amplifier and a leaking coupler, and how much less one reading must miss it than another.
_MOST_MISS, _CLEARLY = 0.15, 0.5
# Misses that differ by less say nothing, as for a pulse whose amplitude has no features.
_LEAST_MISS = 0.005
# The paces that are tried for a command with no end: up to fourfold, in steps of 6 %.
_STRETCHES = np.geomspace(1, 4, 25)
# What single precision leaves of a constant.
_LEVEL = 1e-6

_OTHER_PERIOD = Code(
    "other_period",
    "its pulse ends at sample {commanded} and forward's at {seen}, as if it had another "
    "sample period",
    "Give it on the samples of the measured channels, or leave it out",
    inline=True,
)
_SHORT_TABLE = Code(
    "short_table",
    "it ends at sample {end}, but forward goes on",
    "Give a table that reaches RF off, on the samples of the measured channels, or leave it out",
    inline=True,
)


def _relative(wave: ComplexArray) -> FloatArray:
    """The amplitude as a share of its peak, and zero where it is not finite."""
    size = np.abs(wave)
    if not (peak := size.max()) < math.inf:
        size[~np.isfinite(size)] = 0
        peak = size.max()
    return size / peak if peak else size


def _end(on: NDArray[np.bool_]) -> int:
    """The index after the last that is true, or 0."""
    back = int(on[::-1].argmax())
    return len(on) - back if on[-1 - back] else 0


def has_rf(pulse: ComplexArray) -> bool:
    """Whether pickup and forward both show a pulse, by which a command can be judged."""
    whole = pulse.shape[1] // _BLOCK * _BLOCK
    if not whole:
        return False
    levels = (_relative(pulse[row, :whole]).reshape(-1, _BLOCK).sum(1) for row in (PICKUP, FORWARD))
    return all(each.max() > _CONTRAST * each.min() for each in levels)


def _miss(command: FloatArray, forward: FloatArray, at: FloatArray) -> float:
    """By what share the command's amplitude, read at these positions, misses forward's."""
    read = np.interp(at, np.arange(len(command)), command, left=0, right=0)
    error = forward - read * (read @ forward) / (read @ read or 1)
    # Sums of blocks, so that noise counts for less than a step in the wrong place.
    blocks = np.add.reduceat(error, np.arange(0, len(error), _BLOCK))
    return float(np.abs(blocks).sum() / (forward.sum() or 1))


def _is_level(command: ComplexArray) -> bool:
    """Whether a command is one value throughout, and so reads the same at any sample period."""
    return bool(np.abs(command - command[0]).max() < _LEVEL * abs(command[0]))


def _fits_best_as_is(command: FloatArray, forward: FloatArray, least: float) -> bool:
    """Whether the command fits worse with `least` or more samples to each of forward's."""
    clearly = False
    for factor in least * _STRETCHES:
        both = np.arange(max(1, min(len(forward), int(len(command) / factor))), dtype=float)
        same, stretched = (
            _miss(command, forward[: len(both)], at) for at in (both, (both + 0.5) * factor - 0.5)
        )
        if stretched <= same:
            return False
        clearly |= same < min(_CLEARLY * stretched, stretched - _LEAST_MISS)
    return clearly


def _keeps_pace(command: FloatArray, forward: FloatArray, commanded: int, seen: int) -> bool:
    """Whether two amplitudes share a sample period, though their pulses end at these samples.

    They also end apart if a gate or an interlock cuts RF, if a table is too short, or if the chain
    has a long delay.
    """
    both = np.arange(min(commanded, seen), dtype=float)
    forward = forward[: len(both)]
    # Only a command that really ends can show a delay.
    shifts = (0, commanded - seen) if commanded < len(command) else (0,)
    same = min(_miss(command, forward, both + shift) for shift in shifts)
    stretched = _miss(command, forward, (both + 0.5) * commanded / seen - 0.5)
    if commanded < seen:
        # If that is not clear, it is a short table, whose missing part is not guessed either.
        return not stretched < _CLEARLY * same
    if same < min(_CLEARLY * stretched, stretched - _LEAST_MISS, _MOST_MISS):
        return True
    # Behind an RF switch the command never ends, so only its shape shows its pace.
    endless = commanded == len(command)
    return endless and same < _MOST_MISS and _fits_best_as_is(command, forward, commanded / seen)


def _other_period(
    command: ComplexArray, size: FloatArray, pulse: ComplexArray, forward: FloatArray
) -> Reason:
    if not (end := _end(size > _FADED)):
        return NO_REASON
    # RF ends where each falls to half of the level that the command had late in its pulse.
    late = size[end - 1 - end // 8 : end]
    bar = late[late > _FADED].mean() / 2
    commanded, seen = _end(size > bar), _end(forward > bar)
    if abs(commanded - seen) <= LONGEST_DELAY or not (seen and has_rf(pulse)):
        return NO_REASON
    if _is_level(command[size > bar]) or _keeps_pace(size, forward, commanded, seen):
        return NO_REASON
    return _OTHER_PERIOD(commanded=commanded, seen=seen)


def other_period(command: ComplexArray, pulse: ComplexArray) -> Reason:
    """Why a command seems to have another sample period than the measured `pulse`, if it does."""
    return _other_period(command, _relative(command), pulse, _relative(pulse[FORWARD]))


def _delay(command: FloatArray, forward: FloatArray, most: int) -> int:
    """By how many samples the steps of forward follow those of the command."""
    steps = np.diff(forward[: len(command) + most], prepend=0)
    return int(np.correlate(steps, np.diff(command, prepend=0), "valid").argmax())


def lay_command(command: ComplexArray, pulse: ComplexArray, row: ComplexArray) -> Reason:
    """Fill `row` from a command that starts at sample 0 of the measured `pulse`.

    Returns why some of it is left unknown, if any is.
    """
    samples, size, forward = len(row), _relative(command), _relative(pulse[FORWARD])
    # Zeros and empty cells after a table are padding.
    if not (end := _end(size > 0)):
        row[:] = command[0]
        return NO_REASON
    if why := _other_period(command, size, pulse, forward):
        row[:] = np.nan
        return why
    row[:end], row[end:] = command[: min(end, samples)], 0
    if end >= samples:
        return NO_REASON
    last = size[end - 1]
    off = forward[end : end + LONGEST_DELAY + 1] < (last / 2 if last > _FADED else _ON)
    if off.any():
        # Forward outlasts the table by the chain's delay. For any more, the table was held.
        if last > _FADED and (late := int(off.argmax())):
            row[end : end + late - _delay(size[:end], forward, late)] = command[end - 1]
    elif has_rf(pulse):
        row[end:] = np.nan
        return _SHORT_TABLE(end=end)
    else:
        row[end:] = command[end - 1]
    return NO_REASON
