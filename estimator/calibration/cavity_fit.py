"""Fits the cavity equation to a draft: the half-bandwidth, forward's scale and the beam's phase.

Each of them rests on the others, so they take turns, and settle in a few rounds.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import median_high

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibration.draft import Draft
from llrfdiag.estimator.calibration.forward_scale import (
    Gated,
    ScaleFit,
    fit_forward_scale,
    tan_phases,
)
from llrfdiag.estimator.calibration.selection import refuse_if_most_failed
from llrfdiag.estimator.calibration.steps import Grid, Steps, make_steps
from llrfdiag.estimator.calibration.unknowns import USUAL_LEAD, Nuisance
from llrfdiag.estimator.model import ComplexArray, FloatArray
from llrfdiag.estimator.stages.fits.decay import Decay
from llrfdiag.estimator.stages.fits.load import rising
from llrfdiag.estimator.stages.fits.loss import fill_before, fill_end
from llrfdiag.estimator.stages.fits.smooth import BENDS, WALKS, smooth_fit
from llrfdiag.estimator.stages.waves import Waves


def _measure_bandwidth(draft: Draft, waves: Sequence[Waves]) -> None:
    """The mean of the decays' rates."""
    cavity, calibration = draft.cavity, draft.calibration
    decay, noise = Decay(cavity, calibration), calibration.noise.coupler_noise / waves[0].level
    fits = [decay.fit(each, draft.span.rf_end, noise) for each in waves]
    valid = [fit for fit in fits if not fit.why_unknown]
    refuse_if_most_failed(len(valid), [fit.why_unknown for fit in fits if fit.why_unknown])
    losses = np.array([fit.loss for fit in valid])
    loss = float(losses.mean())
    sigma = float(np.median([fit.loss_sigma for fit in valid])) / loss
    draft.change(
        half_bandwidth_hz=loss / cavity.radians_per_hz,
        bandwidth_sigma=sigma / math.sqrt(len(valid)),
    )


def _stop(draft: Draft) -> int:
    """Where the decay is over. The delays may still move the record's end by a sample or two."""
    samples = draft.channels[0].samples.shape[1]
    return min(draft.span.rf_end + draft.cavity.windows.tail, samples - 2)


def _grid(draft: Draft) -> Grid:
    return Grid.following(draft.cavity.windows, draft.span.rf_end, _stop(draft))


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


def _zero_in_decay(waves: Sequence[Waves], free: int, leak: complex = 0j) -> None:
    """Take a leak of the field out of forward, and make it zero in the free decay."""
    for each in waves:
        if leak:
            each.forward[:] -= leak * each.pickup
        each.forward[free:] = 0


def _effects(draft: Draft, directions: FloatArray, grid: Grid) -> ComplexArray:
    """How r moves [directions, pulses, steps] along each of the coupler's `degeneracies`."""
    share, decay = 0.01, slice(min(draft.free, grid.edges[-1] - 1), grid.edges[-1])

    trial, mix = draft.typical()

    def residuals(change: FloatArray) -> ComplexArray:
        trial.set_receivers(replace(draft.coupler, weights=draft.coupler.weights + change), 0j)
        waves = _waves(trial, decay.stop)
        # The cross-talk would be fitted anew.
        field = np.array([each.pickup[decay] for each in waves])
        forward = np.array([each.forward[decay] for each in waves])
        _zero_in_decay(waves, decay.start, complex(np.vdot(field, forward) / np.vdot(field, field)))
        terms = grid.terms(waves, draft.cavity.bandwidth, draft.calibration.lead_samples)
        return np.asarray(terms[0])

    trials = np.array(
        [residuals(share * each) for each in (0 * draft.coupler.weights, *directions)]
    )
    return np.asarray(mix @ (trials[1:] - trials[0]) / share)


def _steps(draft: Draft, grid: Grid, effects: ComplexArray | None) -> tuple[Steps, complex]:
    """With the half-bandwidth measured anew. Also returns the field's mean on the flattop."""
    waves = _waves(draft, grid.edges[-1])
    _measure_bandwidth(draft, waves)
    _zero_in_decay(waves, draft.free)
    if effects is None:
        effects = np.zeros((0, len(waves), grid.edges.size - 2), np.complex128)
    data = draft.span.first, draft.free
    steps = make_steps(draft.cavity, draft.calibration, waves, grid, effects, data)
    return steps, complex(np.mean([each.mean_field for each in waves]))


def _without_gated_beam(steps: Steps, detuning: FloatArray, gated: Gated) -> FloatArray:
    """The detuning [pulses, steps] without the beam across the field."""
    beam = rising(steps.gate, steps.widths, gated.rise)
    weights, mean = 1 / np.abs(steps.per_field).mean(axis=0), detuning.mean(axis=0)
    columns = np.array([beam, np.ones(mean.size)]) * weights
    own = np.linalg.lstsq(columns.T, ((detuning - mean) * weights).T, rcond=None)[0][0]
    detuning = detuning - np.outer(gated.across + own, beam)
    # The beam's edges are not as sharp as the gate's.
    clear = np.convolve(np.abs(np.gradient(steps.gate)), np.ones(3), "same") == 0
    return np.array([np.interp(steps.number, steps.number[clear], row[clear]) for row in detuning])


def _learn_detuning(draft: Draft, steps: Steps, field: complex, gated: Gated | None) -> None:
    """The mean of Im(r) - tan(p) Re(r) at each step, and how rough single pulses are about it."""
    detuning, cavity = steps.residual.imag, draft.cavity
    if beam := draft.calibration.beam:
        tan_phase = math.tan(beam.phase - np.angle(field))
        detuning = detuning - tan_phases(steps, field, tan_phase) * steps.residual.real
    if gated:
        detuning = _without_gated_beam(steps, detuning, gated)
    many, mean = len(detuning) > 1, detuning.mean(axis=0)
    own = np.cumsum(detuning - mean * many, axis=1)
    walk = steps.walk if many else steps.of_mean().walk
    fits = [smooth_fit(each[None].copy(), steps.white, walk, WALKS, BENDS) for each in own[:5]]
    # The detuning itself is slow. What a cubic leaves of its integral is taken for phase noise.
    flat = own[:, steps.flattop].T
    cubic = np.vander(np.linspace(-1, 1, len(flat)), 4)
    left = flat - cubic @ np.linalg.lstsq(cubic, flat, rcond=None)[0]
    draft.change(
        detuning_pattern=tuple(np.pad(mean, (steps.number[0], 0), "edge").tolist()),
        walk=median_high(fit.walk for fit in fits),
        bend=median_high(fit.bend for fit in fits),
        phase_noise=float(left.std()) * many * cavity.bandwidth * cavity.windows.block,
    )


def _learn_fill(draft: Draft, steps: Steps) -> None:
    """The usual `Fill`, and the load late in the fill, less what noise could explain."""
    cavity, first, lead = draft.cavity, draft.span.first, draft.calibration.lead_samples
    stop = fill_end(cavity.windows)
    fills = [fill_before(each, first, stop, cavity.bandwidth, lead) for each in draft.waves()]
    if np.isfinite(usual := np.median(fills, axis=0)).all():
        draft.change(usual_fill=tuple(usual.tolist()))
    late = (np.cumsum(steps.beam) == 0) & (np.abs(steps.per_field[0]) * tuning.BEAM_FIELD < 1)
    if late.sum() > 1:
        loads = steps.residual.real.mean(axis=0)[late]
        noise = tuning.COVERAGE * loads.std() / math.sqrt(loads.size - 1)
        draft.change(fill_load=max(0.0, float(abs(loads.mean()) - noise)))


def _learn_load(draft: Draft, steps: Steps, gated: Gated | None) -> None:
    """The rise time of a gated beam; or, from several pulses with no beam, the mean of Re(r)."""
    if gated:
        cavity = draft.cavity
        draft.change(beam_rise_s=gated.rise * cavity.windows.block * cavity.sample_period_s)
    elif len(steps.residual) > 1 and not draft.calibration.beam:
        load = np.pad(steps.residual.real.mean(axis=0), (steps.number[0], 0))
        draft.change(load_pattern=tuple(load.tolist()))


def _round(draft: Draft, grid: Grid, effects: ComplexArray | None, nuisance: Nuisance) -> ScaleFit:
    """One step of `fit_forward_scale`, applied to the draft."""
    steps, field = _steps(draft, grid, effects)
    found = fit_forward_scale(steps, field, draft.calibration, nuisance)
    f, r = draft.calibration.forward_mix
    mix = (f * found.factor, r * found.factor)
    draft.change(forward_mix=mix, lead_samples=found.lead, beam=found.beam, scale_sigma=found.sigma)
    return found


def _offset_sigma(draft: Draft) -> float:
    """What showed before the RF may be no offset, but drive that leaks through the modulator."""
    if (quiet := draft.coupler.quiet) is None:
        return tuning.RECEIVER_FLAW
    return 2 * float(np.abs(quiet).max()) + tuning.LEAST_NOISE


def _first_round(draft: Draft) -> ScaleFit:
    """The flaws are small beside a first guess of the scale, so they wait for later rounds."""
    draft.take_out_cross_talk()
    nuisance = Nuisance(tuning.LONGEST_DELAY, 0j, _offset_sigma(draft), np.zeros(0))
    _round(draft, _grid(draft), None, nuisance)
    return _round(draft, _grid(draft), None, nuisance)


def _with_valid_delay(draft: Draft) -> tuple[Draft, float]:
    """After a first round, with a delay of the pickup that the cavity equation agrees with.

    The coupler shows that delay only faintly, so unequal filters or clipping can fake one. But the
    field cannot come before its cause, so a wrong delay shows as a wrong lead.

    Also returns the sigma that this leaves the delay, in samples.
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

    def is_valid(trial: Draft, fit: ScaleFit) -> bool:
        """Usual, and neither the coupler's fit nor the cavity's is much the worse for it."""
        error, sigma = trial.calibration.noise.model_error, max(fit.sigma)
        return (
            is_usual(fit)
            and tuning.BETTER_READING * error < max(healthy.model_error, noise)
            and tuning.BETTER_READING * sigma < max(found.sigma)
        )

    if abs(delay) > 1 and healthy.model_error > noise and is_valid(*(plain := with_delay(0.0))):
        return plain[0], 0.0
    # Each step closes only a part of a wide gap.
    moved = draft, found
    for _ in range(3):
        if not is_usual(moved[1]):
            delay += USUAL_LEAD - moved[1].lead
            moved = with_delay(delay)
    draft, found = moved if is_valid(*moved) else (draft, found)
    # Waves that are sampled alike have a lead of half a sample, so the rest may be that delay.
    by_lead = math.hypot(found.lead_sigma, (found.lead - 0.5) / math.sqrt(2))
    by_coupler = math.sqrt(draft.coupler.covariance[0, 0])
    if healthy.model_error > noise:
        # A neighbouring mode's ringing can fake one too.
        by_coupler = math.hypot(by_coupler, tuning.MISFIT_SHARE * draft.coupler.weights[0])
    return draft, by_lead * by_coupler / math.hypot(by_lead, by_coupler)


def fit_cavity(draft: Draft) -> Draft:
    """Complete a draft whose coupler noise is known."""
    draft, delay_sigma = _with_valid_delay(draft)
    coupler, grid, level = draft.coupler, _grid(draft), draft.waves(1)[0].level
    directions = coupler.degeneracies(draft.cavity.bandwidth)
    effects = _effects(draft, directions, grid)
    nuisance = Nuisance(USUAL_LEAD, 0j, _offset_sigma(draft), np.zeros(len(directions)))
    for _ in range(2):
        found = _round(draft, grid, effects, nuisance)
        nuisance = found.nuisance
        learned = (
            directions.T @ (np.eye(len(directions)) - found.degenerate_covariance) @ directions
        )
        weights = coupler.weights + nuisance.degenerate @ directions
        corrected = replace(coupler, weights=weights, covariance=coupler.covariance - learned)
        draft.set_receivers(corrected.with_delay_sigma(delay_sigma), nuisance.offset * level)
        draft.take_out_cross_talk()
        if not (nuisance.offset or nuisance.degenerate.any()):
            break
    # The patterns are kept on the grid of a single pulse's fits.
    steps, field = _steps(draft, Grid.even(draft.cavity.windows, _stop(draft)), None)
    _learn_detuning(draft, steps, field, found.gated)
    _learn_fill(draft, steps)
    _learn_load(draft, steps, found.gated)
    return draft
