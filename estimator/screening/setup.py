"""Mistakes in a configuration that a raw pulse gives away: timing, swaps and conjugation."""

import numpy as np

from llrfdiag.estimator.fits.coupler import first_sample, fit_port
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

__all__ = ["inspect_pulse", "rf_edges", "timing_slack"]


def rf_edges(cavity: Cavity, wave: ComplexArray) -> tuple[int, int]:
    """Where a raw forward wave or command starts and ends. Cross-talk stays under the bar."""
    size = np.abs(wave)
    size = np.minimum(size[:-1], size[1:])
    windows = cavity.windows
    flattop = np.median(size[windows.flattop : windows.off])
    above = np.flatnonzero(size >= max(0.6 * flattop, 0.15 * np.percentile(size, 98)))
    rising = np.flatnonzero(size >= 0.3 * np.percentile(size[above], 50))
    return int(rising[0]), int(above[-1]) + 2


def timing_slack(cavity: Cavity) -> float:
    """By how many samples an edge may miss its configured time; real edges are that slow."""
    return max(4, 0.08 * (cavity.windows.off - cavity.windows.on))


def _swaps(cavity: Cavity, pulse: ComplexArray) -> list[str]:
    """Forward is the one that ends with the RF, and the pickup the one that builds up."""
    on, flattop, off, _, _, end, block = cavity.windows
    size = np.abs(pulse[:DRIVE]) + 1e-300
    constant = (end - off) // 3
    after = size[:, off + constant // 4 + 1 : off + constant]
    if not after.size:
        return []
    left = after.mean(axis=1) / size[:, flattop:off].mean(axis=1)
    forward = int(left.argmin())
    if forward != FORWARD and left[forward] < 0.6 * left[FORWARD]:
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


def _conjugates(cavity: Cavity, pulse: ComplexArray) -> list[str]:
    """A mirrored channel shows only as far as phases move within the pulse."""
    on, flattop, off, _, _, end, block = cavity.windows
    on = first_sample(pulse, on, flattop)
    residual = fit_port(pulse, on, end, block)[2]
    trials = []
    for row in (PICKUP, FORWARD, REFLECTED):
        mirrored = pulse.copy()
        mirrored[row] = pulse[row].conj()
        trials.append((fit_port(mirrored, on, end, block)[2], row))
    best, row = min(trials)
    if best < 0.6 * residual and residual > 1e-4:
        return [f"{CHANNELS[row]} looks conjugated against the other two measured channels"]
    if len(pulse) > DRIVE:
        count = (min(off, pulse.shape[1]) - on) // block
        sums = pulse[:, on : on + count * block].reshape(len(pulse), count, block).sum(axis=2)
        forward, drive = sums[FORWARD, 1:], sums[DRIVE, 1:]
        as_is, mirrored_spread = (
            np.std(np.angle(turned * turned.sum().conjugate()))
            for turned in (forward * drive.conj(), forward * drive)
        )
        if (mirrored_spread < 0.5 * as_is and as_is > 0.005) or _echo_is_mirrored(cavity, pulse):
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
    return _swaps(cavity, usable) or _timing(cavity, usable) + _conjugates(cavity, usable)
