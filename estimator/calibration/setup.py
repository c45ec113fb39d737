"""Mistakes in a set-up that a raw pulse gives away: timing, swaps, conjugation and units."""

import functools
from collections.abc import Callable

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibration.balance import find_delays, misses_in_step
from llrfdiag.estimator.calibration.regression import rms, white_noise
from llrfdiag.estimator.channels import AWAITED
from llrfdiag.estimator.model import DRIVE, FORWARD, PICKUP, REFLECTED, Cavity, ComplexArray
from llrfdiag.estimator.pulse import Pulse, PulseLike
from llrfdiag.estimator.reasons import NO_REASON, Code, Reason
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.stages.screening.continuous import (
    CONTINUOUS,
    OR_CONTINUOUS,
    monitor_builds_up,
)
from llrfdiag.estimator.stages.screening.edges import pulse_edges, timing_slack
from llrfdiag.estimator.stages.screening.pulse import screened
from llrfdiag.estimator.stages.screening.unsupported import unsupported
from llrfdiag.estimator.stages.waves import first_sample

TUNER_TEST = "To settle it, raise the resonance with the tuner: the detuning must rise"
# Whoever is told of such a mistake is also told how to mend it.
_mistake = functools.partial(Code, inline=True)


def _steepness(wave: ComplexArray) -> float:
    """The largest change within two samples, as a share of the wave's peak."""
    return float(np.abs(wave[2:] - wave[:-2]).max() / (np.abs(wave).max() + 1e-300))


_FORWARD_SWAPPED = _mistake(
    "forward_swapped",
    "forward and {channel} look swapped: only the latter ends with the RF",
    "Exchange their names",
)
_PICKUP_SWAPPED = _mistake(
    "pickup_swapped",
    "pickup and reflected look swapped: the latter builds up as a field does",
    _FORWARD_SWAPPED.remedy,
)


def _swaps(cavity: Cavity, pulse: ComplexArray) -> list[Reason]:
    """Forward is the one that ends with the RF, and the pickup the one that builds up."""
    windows = cavity.windows
    (on, flattop, off, *_), end, block = windows, windows.end, windows.block
    size = np.abs(pulse[:DRIVE]) + 1e-300
    constant = (end - off) // 3
    after = size[:, off + constant // 4 + 1 : off + constant]
    if not after.size:
        return []
    left = after.mean(axis=1) / size[:, flattop:off].mean(axis=1)
    forward = int(left.argmin())
    ends = forward != FORWARD and left[forward] < tuning.BETTER_READING * left[FORWARD]
    # A source that reflects leaves much of forward in the decay. But a field has no steps.
    if ends and (forward != PICKUP or _steepness(pulse[PICKUP]) > _steepness(pulse[FORWARD])):
        return [_FORWARD_SWAPPED(AWAITED[forward])]
    early = size[:, on : on + max(2, min(constant // 3, 4 * block))].mean(axis=1)
    early /= size[:, on:end].max(axis=1)
    late = size[:, flattop:off].mean(axis=1) / size[:, on:end].max(axis=1)
    rise = late / np.maximum(early, 1e-9)
    if rise[REFLECTED] > 2 * rise[PICKUP] and left[REFLECTED] < left[PICKUP]:
        return [_PICKUP_SWAPPED()]
    return []


_SEEN_AT = "at {found_s:.4g} s (sample {found})"
_SAID = "{said_s:.4g} s (sample {said})"
_SET_IT = "Set it to {found_s:.4g}, if sample_period_s is right"
WRONG_START = _mistake(
    "wrong_start", f"forward starts {_SEEN_AT}, but timing_s.rf_on is {_SAID}", _SET_IT
)
_WRONG_END = _mistake(
    "wrong_end", f"forward ends {_SEEN_AT}, but timing_s.rf_off is {_SAID}", _SET_IT
)


def _timing(cavity: Cavity, pulse: ComplexArray) -> list[Reason]:
    windows, slack, period_s = cavity.windows, timing_slack(cavity), cavity.sample_period_s
    on, off = pulse_edges(pulse, slack)
    seen = []
    # A gentle fill takes a while to show, so only an early start is held to the same slack.
    if not windows.on <= on < (windows.on + windows.flattop) / 2:
        seen.append((WRONG_START, on, windows.on))
    if min(off, windows.off) < pulse.shape[1]:
        seen.append((_WRONG_END, off, windows.off))
    return [
        code(found=found, found_s=found * period_s, said=said, said_s=said * period_s)
        for code, found, said in seen
        if abs(found - said) > slack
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
    """What the best mix of forward f and reflected r leaves of the pickup y, as [blocks].

        missed = (y - a f - b r) / rms(y),   with a and b by least squares

    `pulse` is raw [channels, samples], and is summed over blocks of `block` samples.
    """
    windows = cavity.windows
    first = first_sample(pulse, windows.on, windows.flattop)
    count = (min(windows.end, pulse.shape[1]) - first) // block
    y, f, r = pulse[:DRIVE, first : first + count * block].reshape(DRIVE, count, block).sum(axis=2)
    waves = np.column_stack([f, r])
    residual = y - waves @ np.linalg.lstsq(waves, y, rcond=None)[0]
    return np.asarray(residual / (rms(y) + 1e-300))


_MISS = "forward and reflected miss the pickup by {share:.0%}"
_NOISY_MISS = _mistake(
    "noisy_miss", _MISS + ", and that is noise, most of all in {channel}", "Raise its signal level"
)
_MISS_IN_DECAY = _mistake(
    "miss_in_decay",
    _MISS + ", most in the decay, where both should only follow the field",
    "Find what else reaches the coupler there",
)
_UNEXPLAINED_MISS = _mistake(
    "unexplained_miss",
    _MISS + ", and no other unit, mirror or delay mends that",
    "Take all three from one cavity, with receivers in their linear range",
)


def describe_miss(cavity: Cavity, pulse: ComplexArray) -> Reason:
    """By how much forward and reflected miss the pickup, and why as far as its shape shows."""
    windows, missed = cavity.windows, _missed(cavity, pulse, 1)
    share = rms(missed)
    if rms(_missed(cavity, pulse, tuning.FEWEST_SAMPLES * 2)) < tuning.BETTER_READING * share:
        during = pulse[:DRIVE, windows.on : windows.end]
        noisiest = int(np.argmax([white_noise(wave) / np.abs(wave).max() for wave in during]))
        return _NOISY_MISS(AWAITED[noisiest], share=share)
    driven, decay = np.split(
        missed, [windows.off - first_sample(pulse, windows.on, windows.flattop)]
    )
    if decay.size and tuning.BETTER_READING * rms(decay) > rms(driven):
        return _MISS_IN_DECAY(share=share)
    return _UNEXPLAINED_MISS(share=share)


_MIRRORED = _mistake(
    "mirrored",
    "{channel} looks conjugated against {others}",
    "Switch `conjugate` on {first}, or else on {second}: the two give opposite signs of detuning. "
    + TUNER_TEST,
)


def _mirrored(row: int, channels: int) -> Reason:
    """Data show only that a channel turns the other way from the rest, not which is right."""
    name = AWAITED[row]
    others = ", ".join(other for other in AWAITED[:channels] if other != name)
    # The command is the controller's own number, so the remedy that leaves it alone comes first.
    first, second = (others, name) if row == DRIVE else (name, others)
    return _MIRRORED(name, others=others, first=first, second=second)


def _from_radians(waves: ComplexArray) -> ComplexArray:
    return np.asarray(np.abs(waves) * np.exp(1j * np.degrees(np.angle(waves))))


def _from_power(waves: ComplexArray) -> ComplexArray:
    return np.asarray(np.sqrt(np.abs(waves)) * np.exp(1j * np.angle(waves)))


def _from_decibels(waves: ComplexArray) -> ComplexArray:
    decibels = np.abs(waves) - np.abs(waves).max(axis=-1, keepdims=True)
    return np.asarray(10 ** (decibels / 20) * np.exp(1j * np.angle(waves)))


_ALL, _MONITORS = [PICKUP, FORWARD, REFLECTED], [FORWARD, REFLECTED]
_RADIANS = _mistake(
    "radians",
    "the phases look like radians, but are read as degrees",
    "Write `phase_rad` in place of `phase_deg`",
)
_NOT_AMPLITUDES = _mistake(
    "not_amplitudes",
    "{which} look like {unit}, but are read as amplitudes",
    "Write `{key}` in place of `amplitude`",
)
# Other ways to read the channels: what to do to which, and what to say if that fits far better.
_READINGS: list[tuple[Callable[[ComplexArray], ComplexArray], list[int], Reason]] = [
    *((np.conjugate, [row], NO_REASON) for row in _ALL),
    (_from_radians, _ALL, _RADIANS()),
    *(
        (change, rows, _NOT_AMPLITUDES(which=which, unit=unit, key=key))
        for change, unit, key in (
            (_from_power, "powers", "power"),
            (_from_decibels, "dBm", "power_dbm"),
        )
        for rows, which in ((_MONITORS, "forward and reflected"), (_ALL, "all three channels"))
    ),
]


def _misreadings(cavity: Cavity, pulse: ComplexArray) -> list[Reason]:
    """A mirrored channel shows only as far as phases move within the pulse."""
    block = cavity.windows.block
    residual, trials = rms(_missed(cavity, pulse, block)), []
    for change, rows, finding in _READINGS:
        other = pulse.copy()
        other[rows] = change(pulse[rows])
        # A reading that leaves only a spike of the pickup fits anything.
        size = np.abs(other[PICKUP, cavity.windows.flattop : cavity.windows.off])
        if np.median(size) > tuning.WEAK_FIELD * size.max():
            advice = finding or _mirrored(rows[0], len(pulse))
            trials.append((rms(_missed(cavity, other, block)), advice))
    best, finding = min(trials, default=(residual, NO_REASON))
    return [finding] if tuning.LEAST_NOISE + best < tuning.BETTER_READING * residual else []


_FAR_DELAY = _mistake(
    "far_delay",
    "{channel} has a delay of {delay} samples against the other channels",
    "Add {undo} to its `delay_samples`",
)


def _far_delays(cavity: Cavity, pulse: ComplexArray) -> list[Reason]:
    """Channels that are further out of step than calibration looks."""
    if rms(_missed(cavity, pulse, 1)) < tuning.POOR_RESIDUAL:
        return []
    waves = pulse[:DRIVE, None]
    delays = find_delays(waves)
    moved, as_is = (misses_in_step([[w] for w in waves], by).item() for by in (delays, (0, 0, 0)))
    better = moved < tuning.BETTER_READING * as_is
    if not (better and max(delays) - min(delays) > tuning.LONGEST_DELAY):
        return []
    row = int(np.abs(delays).argmax())
    return [_FAR_DELAY(AWAITED[row], delay=delays[row], undo=-delays[row])]


def _looks_mirrored(cavity: Cavity, pulse: ComplexArray) -> bool:
    windows = cavity.windows
    on, block = first_sample(pulse, windows.on, windows.flattop), windows.block
    count = (min(windows.off, pulse_edges(pulse, timing_slack(cavity))[1]) - on) // block
    if count < tuning.FEWEST_SAMPLES:
        return False
    sums = pulse[:, on : on + count * block].reshape(len(pulse), count, block).sum(axis=2)
    waves = sums[[FORWARD, DRIVE], 1:]
    # The two are not in step, so at an edge one of them has no phase yet, or none any more.
    sizes = np.abs(waves)
    strong = (sizes > tuning.WEAK_FIELD * np.median(sizes, axis=1, keepdims=True)).all(axis=0)
    if strong.sum() < tuning.FEWEST_SAMPLES:
        return _echo_is_mirrored(cavity, pulse)
    forward, drive = waves[:, strong]
    # A droop makes feedback turn the command against it, which a mirror would follow as well.
    # So only what is left beside a smooth curve counts.
    smooth = np.linalg.qr(np.vander(np.linspace(-1, 1, strong.size)[strong], 3))[0]

    def movement(wave: ComplexArray) -> float:
        """The rms of a phase. A reversal, as in a kick, is its own mirror image and counts as 0."""
        phase = np.angle(wave**2 * np.sum(wave**2).conjugate()) / 2
        return float(np.std(phase - smooth @ (smooth.T @ phase)))

    as_is, mirrored = movement(forward * drive.conj()), movement(forward * drive)
    # A mirror moves the one against the other by twice the command's own phase, and no more.
    shown = min(as_is, 2 * movement(drive))
    better = mirrored + tuning.MONITOR_DEAD_ZONE < tuning.BETTER_READING * shown
    return better or _echo_is_mirrored(cavity, pulse)


def command_is_mirrored(cavity: Cavity, pulse: PulseLike) -> bool | None:
    """Whether the drive's phase turns the other way from forward's; None if that does not show."""
    usable = screened(cavity, Pulse.of(pulse))
    if isinstance(usable, Diagnosis) or "drive" not in usable:
        return None
    if _looks_mirrored(cavity, usable.samples):
        return True
    mirror = np.vstack([usable.measured.samples, usable["drive"].conj()])
    return False if _looks_mirrored(cavity, mirror) else None


def wrong_kind(cavity: Cavity, pulse: ComplexArray) -> Reason:
    """Why a screened record is not one of a pulse in I and Q, if it is not."""
    why = unsupported(pulse, cavity.windows, None)
    # A monitor that is named as the pickup shows no fill either, but then another channel does.
    if CONTINUOUS in why.codes and monitor_builds_up(pulse, cavity.windows.on):
        for swap in _swaps(cavity, pulse):
            return OR_CONTINUOUS(first=swap, continuous=why)
    return why


def inspect_pulse(cavity: Cavity, pulse: PulseLike) -> list[Reason]:
    """What looks wrong with one raw pulse, in words for the person who set it up."""
    pulse = Pulse.of(pulse)
    usable = screened(cavity, pulse)
    if isinstance(usable, Diagnosis):
        # RF that lies wholly outside the configured window looks like none at all.
        finite = np.nan_to_num(pulse.samples, posinf=0, neginf=0)
        size = np.abs(finite[FORWARD])
        elsewhere = size.size > cavity.windows.flattop + 1 and size.max() > 30 * np.median(size)
        return [usable.reason, *(_timing(cavity, finite) if elsewhere else [])]
    rows = usable.samples
    if why := wrong_kind(cavity, rows):
        return [why]
    if findings := _misreadings(cavity, rows) or _far_delays(cavity, rows) or _swaps(cavity, rows):
        return findings
    timing = _timing(cavity, rows)
    # Channels that do not add up make the edges uncertain too.
    if timing and rms(_missed(cavity, rows, cavity.windows.block)) > tuning.HOPELESS_RESIDUAL:
        return [describe_miss(cavity, rows)]
    mirrored = "drive" in usable and _looks_mirrored(cavity, rows)
    return timing + [_mirrored(DRIVE, len(rows))] * mirrored
