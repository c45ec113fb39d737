"""Mistakes in a set-up that a raw pulse gives away: timing, swaps, conjugation and units."""

from collections.abc import Callable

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
)
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.screening.pulse import screened
from llrfdiag.estimator.waves import first_sample

__all__ = ["describe_miss", "inspect_pulse", "rf_edges", "timing_slack"]


def timing_slack(cavity: Cavity) -> float:
    """By how many samples an edge may miss its configured time."""
    return max(
        tuning.FEWEST_SAMPLES, tuning.TIMING_SLACK * (cavity.windows.off - cavity.windows.on)
    )


def rf_edges(cavity: Cavity, wave: ComplexArray) -> tuple[int, int]:
    """Where a raw forward wave [samples] starts, and where it ends: at its last large drop.

    A level would not do for the end, since cross-talk can leave half of it in the decay.
    """
    size = np.abs(wave)
    typical = np.sum(size**2) / (np.sum(size) + 1e-300)
    start = int((np.minimum(size[:-1], size[1:]) >= tuning.RF_ON_SHARE * typical).argmax())
    sums, edge = np.r_[0, np.cumsum(size)], np.arange(1, size.size)
    reach = round(timing_slack(cavity) / 2)
    low, high = np.maximum(edge - reach, 0), np.minimum(edge + reach, size.size)
    drops = (sums[edge] - sums[low]) / (edge - low) - (sums[high] - sums[edge]) / (high - edge)
    large = np.flatnonzero(drops[: -tuning.FEWEST_SAMPLES // 2] > tuning.WEAK_FIELD * typical)
    if not large.size:
        return start, size.size
    near = max(0, large[-1] - reach)
    return start, int(edge[near + drops[near : large[-1] + 1].argmax()])


def _swaps(cavity: Cavity, pulse: ComplexArray) -> list[str]:
    """Forward is the one that ends with the RF, and the pickup the one that builds up."""
    windows = cavity.windows
    on, flattop, off, end, block = (
        windows.on,
        windows.flattop,
        windows.off,
        windows.end,
        windows.block,
    )
    size = np.abs(pulse[:DRIVE]) + 1e-300
    constant = (end - off) // 3
    after = size[:, off + constant // 4 + 1 : off + constant]
    if not after.size:
        return []
    left = after.mean(axis=1) / size[:, flattop:off].mean(axis=1)
    forward = int(left.argmin())
    if forward != FORWARD and left[forward] < tuning.BETTER_READING * left[FORWARD]:
        return [f"forward and {CHANNELS[forward]} look swapped: only the latter ends with the RF"]
    early = size[:, on : on + max(2, min(constant // 3, 4 * block))].mean(axis=1)
    early /= size[:, on:end].max(axis=1)
    late = size[:, flattop:off].mean(axis=1) / size[:, on:end].max(axis=1)
    rise = late / np.maximum(early, 1e-9)
    if rise[REFLECTED] > 2 * rise[PICKUP] and left[REFLECTED] < left[PICKUP]:
        return ["pickup and reflected look swapped: the latter builds up as a field does"]
    return []


def _timing(cavity: Cavity, pulse: ComplexArray) -> list[str]:
    windows = cavity.windows
    slack = timing_slack(cavity)
    on, off = rf_edges(cavity, pulse[FORWARD])
    seen = [("rf_on", "starts", on, windows.on)]
    if min(off, windows.off) < pulse.shape[1]:
        seen.append(("rf_off", "ends", off, windows.off))
    # A gentle fill takes a while to show, so only an early start is held to the same slack.
    late_start = windows.on <= on < (windows.on + windows.flattop) / 2
    period = cavity.sample_period_s
    return [
        f"forward {verb} at {found * period:.4g} s (sample {found}), "
        f"but timing_s.{key} is {said * period:.4g} s (sample {said})"
        for key, verb, found, said in seen
        if abs(found - said) > slack and not (key == "rf_on" and late_start)
    ]


def _echo_is_mirrored(cavity: Cavity, pulse: ComplexArray) -> bool:
    """The noise that feedback puts on the drive shows its sense even on a steady flattop."""
    flattop, off = cavity.windows.flattop, cavity.windows.off
    forward, drive = np.diff(pulse[[FORWARD, DRIVE], (3 * flattop + off) // 4 : off - 8])
    if forward.size < 50:
        return False
    as_is, mirrored = (
        np.abs(np.correlate(forward, wave[8:-8])).max() for wave in (drive, drive.conj())
    )
    chance = np.linalg.norm(forward) * np.linalg.norm(drive) / np.sqrt(forward.size)
    return bool(mirrored > max(2 * as_is, 6 * chance))


def _missed(cavity: Cavity, pulse: ComplexArray, block: int) -> ComplexArray:
    """What the best mix of forward and reflected leaves of the pickup, over the pickup's rms."""
    windows = cavity.windows
    first = first_sample(pulse, windows.on, windows.flattop)
    count = (min(windows.end, pulse.shape[1]) - first) // block
    y, f, r = pulse[:DRIVE, first : first + count * block].reshape(DRIVE, count, block).sum(axis=2)
    waves = np.column_stack([f, r])
    residual = y - waves @ np.linalg.lstsq(waves, y, rcond=None)[0]
    return np.asarray(residual / (np.sqrt(np.mean(np.abs(y) ** 2)) + 1e-300))


def _rms(values: ComplexArray) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def describe_miss(cavity: Cavity, pulse: ComplexArray) -> str:
    """By how much forward and reflected miss the pickup, and where if that is one part of it."""
    missed, windows = _missed(cavity, pulse, 1), cavity.windows
    driven = windows.off - first_sample(pulse, windows.on, windows.flattop)
    decay = missed[driven:]
    where = decay.size and tuning.BETTER_READING * _rms(decay) > _rms(missed[:driven])
    return (
        f"forward and reflected miss the pickup by {_rms(missed):.0%}"
        f"{', most in the decay' if where else ''}: check that all three are of one cavity, "
        "and are neither clipped nor in the noise"
    )


def _from_radians(waves: ComplexArray) -> ComplexArray:
    return np.asarray(np.abs(waves) * np.exp(1j * np.degrees(np.angle(waves))))


def _from_power(waves: ComplexArray) -> ComplexArray:
    return np.asarray(np.sqrt(np.abs(waves)) * np.exp(1j * np.angle(waves)))


def _from_decibels(waves: ComplexArray) -> ComplexArray:
    decibels = np.abs(waves) - np.abs(waves).max(axis=-1, keepdims=True)
    return np.asarray(10 ** (decibels / 20) * np.exp(1j * np.angle(waves)))


_ALL, _MONITORS = [PICKUP, FORWARD, REFLECTED], [FORWARD, REFLECTED]
# Other ways to read the channels: what to do to which, and what to say if that fits far better.
_READINGS: list[tuple[Callable[[ComplexArray], ComplexArray], list[int], str]] = [
    *(
        (
            np.conjugate,
            [row],
            f"{CHANNELS[row]} looks conjugated against the other two measured channels",
        )
        for row in _ALL
    ),
    (_from_radians, _ALL, "the phases look like radians, but are read as degrees"),
    (_from_power, _MONITORS, "forward and reflected look like powers, but are read as amplitudes"),
    (_from_power, _ALL, "all three channels look like powers, but are read as amplitudes"),
    (_from_decibels, _MONITORS, "forward and reflected look like dBm, but are read as amplitudes"),
    (_from_decibels, _ALL, "all three channels look like dBm, but are read as amplitudes"),
]


def _misreadings(cavity: Cavity, pulse: ComplexArray) -> list[str]:
    """A mirrored channel shows only as far as phases move within the pulse."""
    block = cavity.windows.block
    residual, trials = _rms(_missed(cavity, pulse, block)), []
    for change, rows, finding in _READINGS:
        other = pulse.copy()
        other[rows] = change(pulse[rows])
        # A reading that leaves only a spike of the pickup fits anything.
        size = np.abs(other[PICKUP, cavity.windows.flattop : cavity.windows.off])
        if np.median(size) > tuning.WEAK_FIELD * size.max():
            trials.append((_rms(_missed(cavity, other, block)), finding))
    best, finding = min(trials, default=(residual, ""))
    return [finding] if tuning.LEAST_NOISE + best < tuning.BETTER_READING * residual else []


def _mirrored_drive(cavity: Cavity, pulse: ComplexArray) -> list[str]:
    if len(pulse) <= DRIVE:
        return []
    windows = cavity.windows
    on, block = first_sample(pulse, windows.on, windows.flattop), windows.block
    count = (min(windows.off, rf_edges(cavity, pulse[FORWARD])[1]) - on) // block
    if count < tuning.FEWEST_SAMPLES:
        return []
    sums = pulse[:, on : on + count * block].reshape(len(pulse), count, block).sum(axis=2)
    forward, drive = sums[FORWARD, 1:], sums[DRIVE, 1:]
    # A droop makes feedback turn the command against it, which a mirror would follow as well.
    # So only what is left beside a smooth curve counts.
    smooth = np.linalg.qr(np.vander(np.linspace(-1, 1, forward.size), 3))[0]
    phases = (
        np.angle(turned * turned.sum().conjugate())
        for turned in (forward * drive.conj(), forward * drive)
    )
    as_is, mirrored = (np.std(phase - smooth @ (smooth.T @ phase)) for phase in phases)
    if mirrored + tuning.MONITOR_DEAD_ZONE < tuning.BETTER_READING * as_is or _echo_is_mirrored(
        cavity, pulse
    ):
        return ["drive looks conjugated against pickup, forward and reflected"]
    return []


def inspect_pulse(cavity: Cavity, pulse: ComplexArray) -> list[str]:
    """What looks wrong with one raw pulse, in words for the person who set it up."""
    usable = screened(cavity, pulse)
    if isinstance(usable, Diagnosis):
        # RF that lies wholly outside the configured window looks like none at all.
        finite = np.nan_to_num(pulse, posinf=0, neginf=0)
        size = np.abs(finite[FORWARD])
        elsewhere = size.size > cavity.windows.flattop + 1 and size.max() > 30 * np.median(size)
        return [usable.reason, *(_timing(cavity, finite) if elsewhere else [])]
    if findings := _misreadings(cavity, usable) or _swaps(cavity, usable):
        return findings
    timing = _timing(cavity, usable)
    # Channels that do not add up put the edges in doubt too.
    if timing and _rms(_missed(cavity, usable, cavity.windows.block)) > tuning.HOPELESS_RESIDUAL:
        return [describe_miss(cavity, usable)]
    return timing + _mirrored_drive(cavity, usable)
