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
from llrfdiag.estimator.calibration.forward_scale import (
    USUAL_LEAD,
    ScaleFit,
    Unsettled,
    fit_forward_scale,
)
from llrfdiag.estimator.calibration.selection import refuse_if_most_failed
from llrfdiag.estimator.calibration.steps import Grid, Stretches
from llrfdiag.estimator.fits.decay import Decay
from llrfdiag.estimator.fits.smooth import BENDS, WALKS, smooth_fit
from llrfdiag.estimator.model import ComplexArray, FloatArray
from llrfdiag.estimator.waves import Waves

__all__ = ["fit_cavity"]


def _measure_bandwidth(draft: Draft, waves: Sequence[Waves]) -> bool:
    """Returns whether the pulses have one loaded Q, as far as each can tell."""
    cavity, calibration = draft.cavity, draft.calibration
    decay, noise = Decay(cavity, calibration), calibration.noise.coupler_noise / waves[0].level
    fits = [decay.fit(each, draft.span.rf_end, noise) for each in waves]
    sound = [fit for fit in fits if not fit.why_unknown]
    refuse_if_most_failed(len(sound), [fit.why_unknown for fit in fits if fit.why_unknown])
    losses = np.array([fit.loss for fit in sound])
    loss = float(losses.mean())
    sigma = float(np.median([fit.loss_sigma for fit in sound])) / loss
    draft.change(
        half_bandwidth_hz=loss / cavity.radians_per_hz,
        bandwidth_sigma=sigma / math.sqrt(len(sound)),
    )
    return bool(losses.std() / loss < max(tuning.COVERAGE * sigma, tuning.SMALLEST_BEAM))


def _grids(draft: Draft) -> tuple[Grid, Grid]:
    windows = draft.cavity.windows
    # The delays may still move by a sample or two, and the record's end with them.
    stop = min(draft.span.rf_end + windows.tail, draft.channels[0].samples.shape[1] - 2)
    free = min(draft.free, stop - 1)
    block = max(1, (stop - free) // (tuning.BLOCKS // 4))
    return Grid(windows.on, stop, windows.block, 1.0), Grid(free, stop, block, 0.0)


def _waves(draft: Draft, samples: int) -> list[Waves]:
    """With the last sample held, if a new delay has cut the record shorter than this."""
    waves = draft.waves()
    if (lacking := samples - waves[0].pickup.size) <= 0:
        return waves

    def held(wave: ComplexArray) -> ComplexArray:
        return np.pad(wave, (0, lacking), "edge")

    return [
        w._replace(pickup=held(w.pickup), port=held(w.port), forward=held(w.forward)) for w in waves
    ]


def _silence(waves: Sequence[Waves], free: int, leak: complex = 0j) -> None:
    """Take a leak of the field out of forward, and make it zero in the free decay."""
    for each in waves:
        if leak:
            each.forward[:] -= leak * each.pickup
        each.forward[free:] = 0


def _effects(
    draft: Draft, spots: FloatArray, grids: tuple[Grid, Grid]
) -> tuple[ComplexArray, ComplexArray]:
    """How each blind spot moves the remainder on each grid, found by trying a small share of it."""
    share, decay = 0.01, slice(grids[1].start, grids[1].stop)

    trial, mix = draft.typical()

    def remainders(change: FloatArray) -> list[ComplexArray]:
        trial.set_receivers(replace(draft.coupler, weights=draft.coupler.weights + change), 0j)
        waves = _waves(trial, grids[0].stop)
        # The cross-talk would be fitted anew.
        field, forward = (
            np.array([getattr(w, n)[decay] for w in waves]) for n in ("pickup", "forward")
        )
        _silence(waves, grids[1].start, complex(np.vdot(field, forward) / np.vdot(field, field)))
        return [
            grid.remainders(waves, draft.cavity.bandwidth, draft.calibration.lead_samples)[0]
            for grid in grids
        ]

    trials = [remainders(share * change) for change in (0 * draft.coupler.weights, *spots)]
    whole, free = (
        mix @ (np.array(each) - each[0])[1:] / share for each in zip(*trials, strict=True)
    )
    return whole, free


def _without_gated_beam(stretches: Stretches, detuning: FloatArray) -> FloatArray:
    """A beam across the field is still in the detuning [pulses, steps], and steps with its gate."""
    gate, flattop = stretches.whole.gate, stretches.flattop
    table = np.vstack([gate, detuning])[:, max(0, flattop.start - 9) : flattop.stop]
    # Steps that are three apart share no noise, and a third difference leaves nothing smooth.
    for _ in range(3):
        table = table[:, 3:] - table[:, :-3]
    edges, steps = table[0], table[1:]
    if not edges.any():
        return detuning
    sizes = steps @ edges / (edges @ edges)
    sigmas = (steps - np.outer(sizes, edges)).std(axis=1) / math.sqrt(edges @ edges)
    found = np.abs(sizes) > np.maximum(tuning.SIGNIFICANCE * sigmas, tuning.SMALLEST_BEAM)
    return np.asarray(detuning - np.outer(sizes * found, gate))


def _learn_detuning(draft: Draft, stretches: Stretches, detuning: FloatArray) -> None:
    """The mean detuning [pulses, steps], and how rough single pulses are about it."""
    many, mean, cavity = len(detuning) > 1, detuning.mean(axis=0), draft.cavity
    own = np.cumsum(detuning - mean * many, axis=1)
    white, walk = stretches.whole.whites[0], stretches.whole.walks.min(axis=0)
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
    waves = _waves(draft, grids[0].stop)
    # Where the loaded Q varies, the differences between pulses would pass for beam.
    weights = draft.weights if _measure_bandwidth(draft, waves) else draft.weights[:1]
    _silence(waves, grids[1].start)
    stretches = Stretches(
        draft.cavity, draft.calibration, waves, weights, grids, effects, draft.span.first
    )
    found = fit_forward_scale(stretches, draft.calibration, unsettled)
    f, r = draft.calibration.forward_mix
    mix = (f * found.factor, r * found.factor)
    draft.change(forward_mix=mix, lead_samples=found.lead, beam=found.beam, scale_sigma=found.sigma)
    return found, stretches


def _first_round(draft: Draft) -> ScaleFit:
    """The flaws are small beside a first guess of the scale, so they wait for later rounds."""
    draft.take_out_cross_talk()
    none = np.zeros(0, np.complex128)
    unsettled = Unsettled(tuning.LONGEST_DELAY, 0j, 0.0, none.real, flawed=False, beam_free=None)
    return _round(draft, _grids(draft), (none, none), unsettled)[0]


def _with_sound_delay(draft: Draft) -> Draft:
    """After a first round, with a delay of the pickup that the cavity equation agrees with.

    The coupler shows that delay only faintly, so unequal filters or clipping can fake one. But the
    field cannot come before its cause, so a wrong delay shows as a wrong lead.
    """
    found, delay = _first_round(draft), float(draft.coupler.weights[0])

    def is_usual(fit: ScaleFit) -> bool:
        return abs(fit.lead - USUAL_LEAD) < tuning.COVERAGE * math.hypot(USUAL_LEAD, fit.lead_sigma)

    def with_delay(delay: float) -> tuple[Draft, ScaleFit]:
        trial = copy.copy(draft)
        trial.delay_pickup(delay)
        trial.learn_coupler()
        trial.change(lead_samples=USUAL_LEAD)
        return trial, _first_round(trial)

    # Where the coupler fits within its noise, its sigmas can be believed.
    healthy = draft.calibration.noise
    noise = healthy.coupler_noise / draft.waves(1)[0].level / math.sqrt(draft.cavity.windows.block)

    def is_sound(trial: Draft, fit: ScaleFit) -> bool:
        """Usual, and neither the coupler's fit nor the cavity's is much the worse for it."""
        error, sigma = trial.calibration.noise.model_error, max(fit.sigma)
        return (
            is_usual(fit)
            and tuning.BETTER_READING * error < max(healthy.model_error, noise)
            and tuning.BETTER_READING * sigma < max(found.sigma)
        )

    if abs(delay) > 1 and healthy.model_error > noise and is_sound(*(plain := with_delay(0.0))):
        return plain[0]
    # Each step closes only a part of a wide gap.
    moved = draft, found
    for _ in range(3):
        if not is_usual(moved[1]):
            delay += USUAL_LEAD - moved[1].lead
            moved = with_delay(delay)
    return moved[0] if is_sound(*moved) else draft


def fit_cavity(draft: Draft) -> Draft:
    """Complete a draft whose coupler noise is known."""
    draft = _with_sound_delay(draft)
    coupler, grids, level = draft.coupler, _grids(draft), draft.waves(1)[0].level
    spots = coupler.blind_spots(draft.cavity.bandwidth)
    effects = _effects(draft, spots, grids)
    offset_sigma = tuning.RECEIVER_FLAW * (coupler.quiet is None)
    unsettled = Unsettled(USUAL_LEAD, 0j, offset_sigma, np.zeros(len(spots)), coupler.flawed, False)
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
        if not (unsettled.offset or unsettled.blind.any() or unsettled.beam_free):
            break
    _measure_bandwidth(draft, draft.waves())
    _learn_detuning(draft, stretches, _without_gated_beam(stretches, found.detuning))
    return draft
