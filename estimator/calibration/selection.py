"""Which of the pulses offered are fit to calibrate from, the same live and offline."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibration.regression import white_noise
from llrfdiag.estimator.calibration.setup import WRONG_START, inspect_pulse, wrong_kind
from llrfdiag.estimator.channels import MEASURED
from llrfdiag.estimator.model import PICKUP, Cavity, ComplexArray, FloatArray
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.estimator.reasons import NO_REASON, Code, Reason, Refusal
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.stages.screening.edges import pulse_edges, timing_slack
from llrfdiag.estimator.stages.screening.pulse import RUN_STEADILY, screened
from llrfdiag.estimator.stages.waves import first_sample

# So many pulses in a row that agree against the first show that it was the odd one.
_AGREEING_PULSES = 8

NO_PULSES = Code("no_pulses", "there are no pulses")
_SHORT_DECAY = Code(
    "short_decay",
    "the record needs {needed} samples of decay after rf_off",
    "Lengthen it",
    inline=True,
)
_PICKUP_PERSISTS = Code(
    "pickup_persists",
    "the pickup does not decay after RF off",
    "Name the field probe as pickup",
    inline=True,
)
_STATE_CHANGED = Code(
    "state_changed",
    "{what} changed while the pulses were taken, so only {kept} of the {count} were used",
    RUN_STEADILY,
)


class CalibrationError(Refusal):
    """These pulses cannot give a calibration; the message says why."""


class Chosen(NamedTuple):
    """A batch of pulses that show one and the same station."""

    batch: Pulse
    # The first sample with data, and the one at which RF ends.
    first: int
    rf_end: int
    # A first figure for w Ts, which owes nothing to the configured one.
    bandwidth: float
    warnings: tuple[Reason, ...]


def refuse_if_most_failed(kept: int, reasons: Sequence[Reason]) -> None:
    """Raise the commonest reason if more pulses have one than were kept."""
    if kept < len(reasons):
        raise CalibrationError(Counter(reasons).most_common(1)[0][0])


def _whole(cavity: Cavity, pulses: Sequence[Pulse]) -> tuple[Pulse, int]:
    """The pulses that are valid and of full length, as a batch, and where their RF ends."""
    off, needed, slack = cavity.windows.off, 2 * tuning.FEWEST_SAMPLES, timing_slack(cavity)
    kept, ends, failed, reasons = [], [], [], []
    for pulse in pulses:
        usable = screened(cavity, pulse)
        if isinstance(usable, Diagnosis):
            failed.append(pulse)
        elif why := wrong_kind(cavity, usable.samples):
            reasons.append(why)
        elif usable.length < off + needed:
            reasons.append(_SHORT_DECAY(needed=needed))
        elif abs((end := pulse_edges(usable.samples, slack)[1]) - off) > slack:
            failed.append(usable)
        else:
            kept.append(usable)
            ends.append(end)
    if len(kept) < len(failed) + len(reasons):
        refuse_if_most_failed(
            0, reasons + [Reason.joined(inspect_pulse(cavity, p)) for p in failed]
        )
    # What most pulses agree on is a mistake in the set-up, and no calibration can mend it.
    for finding in inspect_pulse(cavity, kept[len(kept) // 2]):
        others = (finding in inspect_pulse(cavity, pulse) for pulse in (kept[0], kept[-1]))
        if WRONG_START not in finding.codes and any(others):
            raise CalibrationError(finding)
    return Pulse.batch(kept), round(np.median(ends))


def rough_bandwidth(pulses: ComplexArray | FloatArray, rf_end: int) -> float:
    """w Ts in radians a sample, from pulses [pulses, channels, samples] that decay from `rf_end`.

        w Ts = ln(mean |pickup| of the first n samples / that of the next n) / n

    The 2 n samples are those in which the pickup falls by two factors of e, or all there are.
    """
    size = np.median(np.abs(pulses[:, PICKUP, rf_end:]), axis=0)
    gone = size < size[0] / math.e**2 if size.size else size > 0
    size = size[: max(3, int(gone.argmax())) if gone.any() else None]
    half = size.size // 2
    if not (half and size[:half].mean() > size[half : 2 * half].mean() > 0):
        raise CalibrationError(_PICKUP_PERSISTS())
    return math.log(size[:half].mean() / size[half : 2 * half].mean()) / half


def _states(cavity: Cavity, pulses: Pulse, rf_end: int, bandwidth: float) -> dict[str, FloatArray]:
    """Logarithms [parts, pulses] that move with a part of the station, but not with the beam.

        state = ln(ratio of two waves / that of the first pulse) / the least change that counts

    `pulses` decay from the sample `rf_end` on, at about `bandwidth` in radians a sample.
    """
    windows = cavity.windows
    fill = slice(windows.on, max(windows.flattop, windows.on + tuning.FEWEST_SAMPLES))
    start = min(rf_end + 2, pulses.length - tuning.FEWEST_SAMPLES)
    half = min(max(2, round(1 / bandwidth)), (pulses.length - start) // 2)
    y, f, r = (pulses[name] for name in MEASURED)

    def ratio(wave: ComplexArray, to: ComplexArray, rows: slice) -> tuple[ComplexArray, float]:
        """For each pulse; and the sigma that noise leaves in its logarithm."""
        size = np.sum(np.abs(to[:, rows]) ** 2, axis=1) + 1e-300
        found = np.sum(wave[:, rows] * to[:, rows].conj(), axis=1) / size + 1e-300
        noise = white_noise(wave[:, rows] - found[:, None] * to[:, rows])
        return found, noise / float(np.median(np.sqrt(size) * np.abs(found)) + 1e-300)

    reflected = ratio(r, y, slice(start, start + 2 * half))
    ratios = {"the pickup against reflected": reflected}
    forward, sigma = ratio(y - r / reflected[0][:, None], f, fill)
    ratios["the pickup against forward"] = forward, math.hypot(sigma, reflected[1])
    if "drive" in pulses:
        ratios["forward against its command"] = ratio(f, pulses["drive"], fill)
    elif cavity.open_loop_s:
        ratios["forward in open_loop_s"] = ratio(
            f, np.ones(f.shape, np.complex128), slice(*map(cavity.sample, cavity.open_loop_s))
        )
    states = {}
    for what, (each, sigma) in ratios.items():
        log = np.log(each / each[0]) / max(tuning.SAME_STATE, tuning.SIGNIFICANCE * sigma)
        states[what] = np.array([log.real, log.imag])
    early, late = (np.abs(y[:, k : k + half]).sum(axis=1) + 1e-300 for k in (start, start + half))
    states["the loaded Q"] = np.log(early / late)[None] / (half * bandwidth * tuning.SAME_LOSS)
    return states


def first_state(states: dict[str, FloatArray]) -> tuple[NDArray[np.bool_], Reason]:
    """The pulses that show the station as it first was, and a warning if it then changed for good.

    A fault that comes while the pulses are taken must not become the zero. States are in units of
    the least difference that counts. Jitter from pulse to pulse widens that, and a step does not.
    """
    names = [what for what, rows in states.items() for _ in rows]
    table, run = np.vstack(list(states.values())), _AGREEING_PULSES
    count = table.shape[1]
    # Three quarters of the steps between pulses are under 1.6 sigmas of a Gaussian jitter. Pulses
    # that differ by turns, as with beam and without, count as jitter too.
    jitter = np.zeros((len(table), 1))
    if count >= run:
        jitter = np.quantile(np.abs(np.diff(table)), 0.75 - 2 / count, axis=1, keepdims=True) / 1.6
    tolerance = np.maximum(1.0, tuning.SIGNIFICANCE * jitter)
    usual = np.median(table[:, : run + 1], axis=1, keepdims=True)
    odd = np.abs(table - usual) > tolerance
    # The first pulse is the reference, unless a whole run of others agree against it.
    if odd[:, 0].any() and (count <= run or odd[:, 1 : run + 1].any()):
        odd = np.abs(table - table[:, :1]) > tolerance
    kept = np.asarray(~odd.any(axis=0))
    last = int(np.flatnonzero(kept)[-1])
    if last >= count - 2 and 2 * kept.sum() > count:
        return kept, NO_REASON
    what = names[int(odd.sum(axis=1).argmax())]
    return kept, _STATE_CHANGED(what=what, kept=kept.sum(), count=count)


def choose_pulses(cavity: Cavity, pulses: Sequence[Pulse]) -> Chosen:
    """Leave out the corrupt and the shortened pulses, and those after the station has changed."""
    if not pulses:
        raise CalibrationError(NO_PULSES())
    # A replayed pulse is one pulse, however often it comes: its noise does not average out.
    distinct = {
        it.samples[:, :: tuning.BLOCKS].tobytes() + it.samples.sum().tobytes(): it for it in pulses
    }
    whole, rf_end = _whole(cavity, list(distinct.values()))
    bandwidth = rough_bandwidth(whole.samples, rf_end)
    kept, warning = first_state(_states(cavity, whole, rf_end, bandwidth))
    rows, windows = whole.samples[kept], cavity.windows
    first = int(np.median([first_sample(each, windows.on, windows.flattop) for each in rows]))
    warnings = (warning,) if warning else ()
    return Chosen(whole.holding(rows), first, rf_end, rough_bandwidth(rows, rf_end), warnings)
