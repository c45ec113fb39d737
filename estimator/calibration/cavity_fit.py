"""Fits the cavity equation to a draft: the half-bandwidth, forward's scale and the beam's phase.

Each of them rests on the others, so they take turns, and settle in a few rounds.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibration.draft import Draft
from llrfdiag.estimator.calibration.forward_scale import ScaleFit, Unsettled, fit_forward_scale
from llrfdiag.estimator.calibration.selection import CalibrationError, refuse_if_most_failed
from llrfdiag.estimator.calibration.steps import Grid, Stretches
from llrfdiag.estimator.fits.decay import fit_decay
from llrfdiag.estimator.fits.smooth import BENDS, WALKS, smooth_fit
from llrfdiag.estimator.model import ComplexArray, FloatArray
from llrfdiag.estimator.waves import Waves

__all__ = ["fit_cavity"]


def _measure_bandwidth(draft: Draft, waves: Sequence[Waves]) -> None:
    cavity, calibration = draft.cavity, draft.calibration
    healthy, end, lead = calibration.noise, draft.span.rf_end, calibration.lead_samples
    noise = healthy.coupler_noise * healthy.pickup_share / waves[0].level
    fits = [fit_decay(w.pickup, w.forward, end, cavity, lead, noise, healthy) for w in waves]
    sound = [fit for fit in fits if not fit.why_unknown]
    refuse_if_most_failed(len(sound), [fit.why_unknown for fit in fits if fit.why_unknown])
    loss = float(np.mean([fit.loss for fit in sound]))
    sigma = float(np.median([fit.loss_sigma for fit in sound])) / loss / math.sqrt(len(sound))
    draft.change(half_bandwidth_hz=loss / cavity.radians_per_hz, bandwidth_sigma=sigma)


def _grids(draft: Draft) -> tuple[Grid, Grid]:
    windows = draft.cavity.windows
    # The delays may still move by a sample or two, and the record's end with them.
    stop = min(windows.end, draft.channels[0].samples.shape[1] - 2)
    block = max(1, (stop - draft.free) // (tuning.BLOCKS // 4))
    return Grid(windows.on, stop, windows.block, 1.0), Grid(draft.free, stop, block, 0.0)


def _padded(waves: list[Waves], samples: int) -> list[Waves]:
    """With the last sample held, if a new delay has cut the record shorter than the grids."""
    if (lacking := samples - waves[0].pickup.size) <= 0:
        return waves
    names = ("pickup", "port", "forward")
    return [
        w._replace(**{n: np.pad(getattr(w, n), (0, lacking), "edge") for n in names}) for w in waves
    ]


def _effects(
    draft: Draft, spots: FloatArray, grids: tuple[Grid, Grid]
) -> tuple[ComplexArray, ComplexArray]:
    """How each blind spot moves the remainder on each grid, found by trying a small share of it."""
    share, decay = 0.01, slice(draft.free, grids[1].stop)

    def remainders(change: FloatArray) -> list[ComplexArray]:
        trial = copy.copy(draft)
        trial.set_receivers(replace(draft.coupler, weights=draft.coupler.weights + change), 0j)
        waves = _padded(trial.waves(), grids[0].stop)
        # The cross-talk would be fitted anew.
        field, forward = (
            np.array([getattr(w, n)[decay] for w in waves]) for n in ("pickup", "forward")
        )
        leak = np.vdot(field, forward) / np.vdot(field, field)
        steps = [
            grid.remainders(waves, draft.cavity.bandwidth, draft.calibration.lead_samples)[0]
            for grid in grids
        ]
        return [rest + leak * grid.coupling for rest, grid in zip(steps, grids, strict=True)]

    trials = [remainders(share * change) for change in (0 * draft.coupler.weights, *spots)]
    whole, free = ((np.array(each) - each[0])[1:] / share for each in zip(*trials, strict=True))
    return whole, free


def _learn_detuning(draft: Draft, stretches: Stretches, detuning: FloatArray) -> None:
    """The mean detuning [pulses, steps], and how rough single pulses are about it."""
    many, mean, cavity = len(detuning) > 1, detuning.mean(axis=0), draft.cavity
    own = np.cumsum(detuning - mean * many, axis=1)
    white, walk = stretches.whole.white, stretches.whole.walks.min(axis=0)
    fits = [smooth_fit(each[None].copy(), white, walk, WALKS, BENDS) for each in own[:5]]
    # The detuning itself is slow. What a cubic leaves of its integral is taken for phase noise.
    flat = own[:, stretches.flattop].T
    cubic = np.vander(np.linspace(-1, 1, len(flat)), 4)
    left = flat - cubic @ np.linalg.lstsq(cubic, flat, rcond=None)[0]
    draft.change(
        detuning_pattern=tuple(np.pad(mean, (stretches.start, 0), "edge").tolist()),
        walk=sorted(fit.walk for fit in fits)[len(fits) // 2],
        bend=sorted(fit.bend for fit in fits)[len(fits) // 2],
        phase_noise=float(left.std()) * many * cavity.bandwidth * cavity.windows.block,
    )


def _round(
    draft: Draft,
    grids: tuple[Grid, Grid],
    effects: tuple[ComplexArray, ComplexArray],
    unsettled: Unsettled,
) -> tuple[ScaleFit, Stretches]:
    waves = _padded(draft.waves(), grids[0].stop)
    _measure_bandwidth(draft, waves)
    stretches = Stretches(draft.cavity, draft.calibration, waves, grids, effects, draft.span.first)
    found = fit_forward_scale(stretches, draft.calibration, unsettled)
    f, r = draft.calibration.forward_mix
    mix = (f * found.factor, r * found.factor)
    draft.change(forward_mix=mix, lead_samples=found.lead, beam=found.beam, scale_sigma=found.sigma)
    return found, stretches


def fit_cavity(draft: Draft) -> None:
    """Complete a draft whose coupler noise is known."""
    draft.take_out_cross_talk()
    coupler, grids, level = draft.coupler, _grids(draft), draft.waves(1)[0].level
    # The flaws are small beside a first guess of the scale, so they wait for the second round.
    none = np.zeros(0, np.complex128)
    _round(draft, grids, (none, none), Unsettled(0j, 0.0, none.real, flawed=False))

    spots = coupler.blind_spots(draft.cavity.bandwidth)
    effects = _effects(draft, spots, grids)
    offset_sigma = tuning.RECEIVER_FLAW * (coupler.quiet is None)
    unsettled = Unsettled(0j, offset_sigma, np.zeros(len(spots)), coupler.flawed)
    for _ in range(2):
        found, stretches = _round(draft, grids, effects, unsettled)
        unsettled = found.unsettled
        learned = spots.T @ (np.eye(len(spots)) - found.blind_covariance) @ spots
        weights = coupler.weights + unsettled.blind @ spots
        draft.set_receivers(
            replace(coupler, weights=weights, covariance=coupler.covariance - learned),
            unsettled.offset * level,
        )
        draft.take_out_cross_talk()
    if not max(found.sigma) < tuning.HOPELESS_SCALE:
        raise CalibrationError(
            f"the pulses fix the forward wave's scale only to {max(found.sigma):.0%}: "
            "the record needs a fill that is free of beam, and more pulses may help"
        )
    _measure_bandwidth(draft, draft.waves())
    _learn_detuning(draft, stretches, found.detuning)
