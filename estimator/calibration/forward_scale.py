"""The complex scale of the forward wave, its timing, and the beam's phase, as one fit.

A wrong scale leaves the sum at the coupler intact, and only moves the detuning while RF is on. It
shows in the running sum of the `remainder`, which differentiates no noise:

- In the fill and the decay there is no beam, so its real part stays constant.
- Everywhere, its imaginary part less tan(p) times its real part is the integral of the detuning.
  That is smooth, also where the forward wave or the beam steps.

Both are linear in the scale, the timing, the loss, tan(p), and the receivers' flaws that the
coupler cannot see. Each summary of the pulses gives both, weighted by its own residual.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibration.record import BeamPhase, Calibration
from llrfdiag.estimator.calibration.regression import Estimate, noise_weights, posterior
from llrfdiag.estimator.calibration.steps import Stretch, Stretches
from llrfdiag.estimator.fits.load import largest_jump
from llrfdiag.estimator.fits.smooth import BENDS, NO_CURVE, UNIT_NOISE, WALKS, eliminate, smooth_fit
from llrfdiag.estimator.jit import compiled
from llrfdiag.estimator.model import FloatArray

__all__ = ["USUAL_LEAD", "ScaleFit", "Unsettled", "fit_forward_scale"]

# The unknowns: those of `Stretch.columns`, which end with the blind spots, and then the slant.
_SIZE, _PHASE, _LEAD, _OFFSET_I, _OFFSET_Q, _LOSS, _BLIND = range(7)
# The last columns of a table. The gate is each summary's own, and the noise is made up.
_SLANT, _GATE, _NOISE, _TARGET = range(-4, 0)
# With the channels in step, the lead is 0 for a drive that is held over each sample, and half a
# sample for one that moves. So it is this, give or take as much.
USUAL_LEAD = 0.25


class Unsettled(NamedTuple):
    """What earlier steps could not settle, and how far it has been moved so far."""

    # The prior sigma of the lead, in samples.
    lead_sigma: float
    # The pickup's offset and its prior sigma, as shares of the flattop.
    offset: complex
    offset_sigma: float
    # The weight of each of the coupler's blind spots, in sigmas.
    blind: FloatArray
    # The receivers are known to be flawed, so these need not stand out to be corrected.
    flawed: bool
    # Only what is free of beam counts, as when it has several phases. None in the first round,
    # whose guess of the slant makes jumps of its own.
    beam_free: bool | None


class ScaleFit(NamedTuple):
    """Corrections to the waves that were given, and what they show of the detuning."""

    # The factor that forward needs, and the sigmas of its size and of its phase.
    factor: complex
    sigma: tuple[float, float]
    lead: float
    lead_sigma: float
    beam: BeamPhase | None
    unsettled: Unsettled
    blind_covariance: FloatArray
    # What is left of the remainder [pulses, steps], in half-bandwidths.
    detuning: FloatArray


class _Part(NamedTuple):
    """What one summary's real or imaginary part says: see `SmoothFit`."""

    gram: FloatArray
    misfit: float


def _flaws(unknowns: int) -> list[int]:
    return [_OFFSET_I, _OFFSET_Q, *range(_BLIND, unknowns - 1)]


def _gram(
    steps: FloatArray, noise: FloatArray, white: FloatArray, walk: FloatArray, slant: float | None
) -> _Part:
    """One summary's Gram matrix of the unknowns and the target.

    `steps` is its table [columns, steps], and `noise` that of a sum of pulses that is all noise.
    `slant` is what was taken out of the target so far, or None for a part that has no curve.
    """
    curved = slant is not None
    draws = UNIT_NOISE[:, np.arange(white.size) % UNIT_NOISE.shape[1]]
    series = np.cumsum(steps, axis=1)
    series[_NOISE] = np.cumsum(np.sqrt(walk) * draws[0]) + np.sqrt(white) * draws[1]
    # A flaw can scale the whole target, and so seem to explain anything. So the roughness and the
    # misfit are judged without the flaws.
    flaws = _flaws(len(series) + _GATE)
    plain = smooth_fit(
        np.delete(series, flaws, 0), white, walk, WALKS, BENDS if curved else NO_CURVE
    )
    roughness = np.array([[plain.walk], [plain.bend]])
    whole = smooth_fit(series, white, walk, *roughness)
    gram = whole.gram * whole.misfit / plain.misfit
    # Every unknown scales the noise too, and the fit would bend it to make the noise less.
    left = plain.gram + np.diag(1e-9 * np.diag(plain.gram))
    for column in range(len(left) - 1):
        eliminate(left, column)
    only_noise = np.cumsum(np.delete(noise, [_SLANT, _GATE, _NOISE], 0), axis=1)
    *scaled, size = smooth_fit(only_noise, white, walk, *roughness).gram[-1]
    gram[:_SLANT, _TARGET] -= np.array(scaled) * left[_TARGET, _TARGET] / (size or 1)
    gram[_TARGET] = gram[:, _TARGET]
    rest, size = gram + np.diag(1e-9 * np.diag(gram)), len(gram)
    for column in (_SIZE, _PHASE, _LOSS):
        eliminate(rest, column)
    # A beam near 90 degrees puts too little load along the field, so its gate must stand for it.
    z, (along, across) = tuning.SIGNIFICANCE, np.abs(rest[_GATE, [_SLANT, _TARGET]])
    gated = not curved or across > z * max(along, math.sqrt(abs(rest[_GATE, _GATE])))
    if gated:
        eliminate(gram, size + _GATE)
    # Noise in the load would pull the slant towards 0.
    if gated:
        gram[_SLANT] = gram[:, _SLANT] = 0
    elif rest[_SLANT, _SLANT] < 1.5 * gram[_NOISE, _NOISE]:
        # What the load has in common with the forward wave is no noise, and ties slant to phase.
        gram[_SLANT] = gram[:, _SLANT] = gram[_SLANT] - rest[_SLANT]
    else:
        gram[_SLANT, _SLANT] -= gram[_NOISE, _NOISE]
        gram[_SLANT, _TARGET] = gram[_TARGET, _SLANT] = (
            gram[_SLANT, _TARGET] + (slant or 0.0) * gram[_NOISE, _NOISE]
        )
    kept = [*range(size + _GATE), size + _TARGET]
    return _Part(gram[np.ix_(kept, kept)], plain.misfit)


def _coarse(steps: FloatArray) -> FloatArray:
    """The steps [..., steps] from one mean of four running sums to the next."""
    sums = np.cumsum(steps, axis=-1)[..., : steps.shape[-1] // 4 * 4]
    return np.ascontiguousarray(np.diff(sums.reshape(*steps.shape[:-1], -1, 4).mean(axis=-1)))


def _with_jitter(part: _Part, beams: float) -> _Part:
    """Let a summary that holds so many usual beams have a slant of its own.

    The beam's phase differs from pulse to pulse. In a summary whose beams all but cancel, that
    difference is most of what is left.
    """
    slant = part.gram[-2]
    pivot = abs(slant[-2]) + (beams / tuning.BEAM_PHASE_JITTER) ** 2
    return part._replace(gram=part.gram - np.outer(slant, slant) / (pivot + 1e-300))


def _grams(
    stretch: Stretch, parts: FloatArray, load: FloatArray, slant: float | None
) -> list[_Part]:
    """Of each summary, from one part [columns, pulses, steps] of the stretch's columns."""
    if parts.shape[-1] < tuning.FEWEST_SAMPLES:
        return []

    def table(weights: FloatArray) -> FloatArray:
        *unknowns, target = weights @ parts
        return np.array([*unknowns, weights @ load, stretch.gate, 0 * target, target])

    def part(own: FloatArray, noise: FloatArray, white: FloatArray, walk: FloatArray) -> _Part:
        tables = table(own), table(noise)
        fine = _gram(*tables, white, walk, slant)
        if slant is None or stretch.block >= tuning.FEWEST_SAMPLES or white.size < tuning.BLOCKS:
            return fine
        # Over blocks of a few samples, filtered noise and a neighbouring mode look like a rough
        # detuning. Longer blocks average them away, so the more telling of the two is taken.
        coarse = _gram(
            _coarse(tables[0]), _coarse(tables[1]), _coarse(white) / 16, _coarse(walk), slant
        )
        return max(
            fine, coarse, key=lambda each: each.gram[_PHASE, _PHASE] + each.gram[_SIZE, _SIZE]
        )

    found = map(part, stretch.weights, stretch.noise_weights, stretch.whites, stretch.walks)
    usual = load.mean(axis=0)
    beams = stretch.weights @ load @ usual / (usual @ usual + 1e-300)
    return list(map(_with_jitter, found, beams))


def _real_parts(stretch: Stretch) -> list[_Part]:
    return _grams(stretch, stretch.columns.real, 0 * stretch.columns[-1].real, None)


def _combine(parts: Sequence[_Part], prior: FloatArray, centre: FloatArray) -> Estimate:
    """The joint fit. A part counts for less if it disagrees with the rest, and all are doubted.

    Pulses may differ in ways that the model lacks, such as the beam's phase, and the summary of
    such a difference then asks for absurd weights.
    """
    grams = np.array([part.gram for part in parts]).reshape(-1, prior.size + 1, prior.size + 1)

    def chi_square(gram: FloatArray, weights: FloatArray) -> float:
        return float(np.r_[weights, -1] @ gram @ np.r_[weights, -1])

    least = np.array([chi_square(g, posterior(g, prior, centre).weights) for g in grams])
    trust = np.ones(len(grams))
    for _ in range(4):
        joint = posterior(np.tensordot(trust, grams, 1), prior, centre).weights
        strains = np.array([chi_square(g, joint) for g in grams]) - least
        trust = 1 / np.maximum(1.0, strains / tuning.COVERAGE**2)
    # Each part fixes about two unknowns.
    doubt = max(1.0, trust @ strains / (2 * len(grams) or 1))
    return posterior(np.tensordot(trust, grams, 1) / doubt, prior, centre)


def _shows_beam(stretches: Stretches, loads: FloatArray, doubt: float) -> bool:
    """Whether the mean of the loads [pulses, steps] stands out over any length of the flattop."""
    whole, fill, flattop = stretches.whole, stretches.before_beam, stretches.flattop
    sums, walked = (np.r_[0, np.cumsum(each)] for each in (loads.mean(axis=0), whole.walks[0]))
    white, scale = np.r_[whole.whites[0, 0], whole.whites[0]], 1.0
    for width in (2**k for k in range(1, 8) if 2**k <= flattop.stop - flattop.start):
        means = np.abs(sums[width:] - sums[:-width]) / width
        sigmas = (
            np.sqrt(
                (walked[width:] - walked[:-width] + white[width:] + white[:-width]) / len(loads)
            )
            / width
        )
        # The fill shows how far a load without beam really strays.
        if 2 * width < fill:
            scale = max(1.0, math.sqrt(np.mean((means / sigmas)[: fill - width] ** 2)))
        bar = np.maximum(
            tuning.SIGNIFICANCE * np.hypot(scale * sigmas, doubt), tuning.SMALLEST_BEAM
        )
        if (means > bar)[flattop.start : flattop.stop - width + 1].any():
            return True
    return False


def _priors(calibration: Calibration, unsettled: Unsettled) -> tuple[FloatArray, FloatArray]:
    """Each unknown's sigma, and the step that would take it to its expected value."""
    prior, centre = (
        np.ones(_BLIND + unsettled.blind.size + 1),
        np.zeros(_BLIND + unsettled.blind.size + 1),
    )
    prior[_LEAD], centre[_LEAD] = unsettled.lead_sigma, USUAL_LEAD - calibration.lead_samples
    prior[[_OFFSET_I, _OFFSET_Q]] = unsettled.offset_sigma
    centre[[_OFFSET_I, _OFFSET_Q]] = -unsettled.offset.real, -unsettled.offset.imag
    prior[_LOSS], prior[-1], centre[_BLIND:-1] = tuning.SAME_LOSS, 0, -unsettled.blind
    return prior, centre


def _with_flaws_held(
    fit: Estimate, prior: FloatArray, centre: FloatArray, unsettled: Unsettled, whole: Stretch
) -> FloatArray:
    """The prior, with the flaws that should not be corrected held at 0.

    That is all of them, with too few pulses to know the noise, or if the fit wants one that no
    receiver has. Otherwise each must stand out, unless the receivers are known to be flawed.
    """
    z, prior = tuning.SIGNIFICANCE, prior.copy()
    total, flaws = fit._replace(weights=fit.weights - centre), _flaws(prior.size)
    sound = whole.noise_weights.any() and (np.abs(total.weights[flaws]) <= z * prior[flaws]).all()
    for group in (flaws[:2], *([k] for k in flaws[2:])):
        if prior[group[0]] and not (sound and (unsettled.flawed or total.significance(group) > z)):
            prior[group] = 0
    return prior


def _without_beam(stretches: Stretches, whole: Stretch, load: FloatArray) -> list[_Part]:
    """The imaginary parts that hold whatever the beam: of the pulses without any, or the fill's."""
    peaks = np.abs(uniform_filter1d(load[:, stretches.flattop], 2 * tuning.FEWEST_SAMPLES)).max(
        axis=1
    )
    quiet = peaks < min(2 * peaks.min(), tuning.FREE_DECAY * peaks.max())
    if quiet.sum() >= 2:
        weights = quiet[None] / math.sqrt(quiet.sum())
        others = np.zeros_like(weights)
        others[:, quiet] = noise_weights(weights[:, quiet])
        stretch = whole._replace(weights=weights, noise_weights=others)
    else:
        stretch = whole.cut(slice(stretches.before_beam))
    return _grams(stretch, stretch.columns.imag, 0 * stretch.columns[-1].real, 0.0)


@compiled
def _jumps(detuning: FloatArray, start: int, stop: int, z: float) -> FloatArray:
    """The `largest_jump` of each pulse's detuning [pulses, steps]."""
    steps = (1j * detuning).astype(np.complex128)
    return np.array(
        [largest_jump(steps[k : k + 1], start, stop, 0.0, z) for k in range(len(steps))]
    )


def _beam_misleads(
    one_phase: Estimate, safe: Estimate, crossing: FloatArray, detuning: FloatArray, flattop: slice
) -> bool:
    """Whether one phase does not describe the beam, so that only what is free of it can be used.

    Then the detuning [pulses, steps] jumps, or the fit is worse than the `safe` one.
    `crossing` says how the unknowns move the flattop's detuning.
    """
    own, other = (math.sqrt(crossing @ fit.covariance @ crossing) for fit in (one_phase, safe))
    jumps = _jumps(detuning, flattop.start, flattop.stop - 4, tuning.SIGNIFICANCE)
    return bool(
        np.mean(jumps > tuning.POOR_RESIDUAL) > 1 / tuning.PERSISTENCE
        or tuning.BETTER_READING * own > max(other, tuning.SMALLEST_BEAM)
    )


def fit_forward_scale(
    stretches: Stretches, calibration: Calibration, unsettled: Unsettled
) -> ScaleFit:
    """One Gauss-Newton step from the calibration so far, by which the stretches were made."""
    whole, flattop = stretches.whole, stretches.flattop
    prior, centre = _priors(calibration, unsettled)
    fill, decay = _real_parts(stretches.fill), _real_parts(stretches.decay)
    grams = fill + decay
    # Noise is the same along the field and across it, and only along it can no curve absorb it.
    misfits = np.ones(len(whole.whites))
    misfits[: len(fill)] = [part.misfit for part in fill]
    misfits[0] = min((parts[0].misfit for parts in (fill, decay) if parts), default=1.0)
    whole = whole._replace(whites=whole.whites * misfits[:, None])

    # The load, as far as the stretches without beam can fix it.
    quiet = _combine(grams, prior, centre)
    load = whole.columns[-1].real - np.tensordot(quiet.weights[:-1], whole.columns[:-1].real, 1)
    along = np.r_[whole.columns[:-1, :, flattop].real.mean(axis=(1, 2)), 0]
    healthy = calibration.noise
    doubt = math.hypot(
        math.sqrt(along @ quiet.covariance @ along), healthy.model_error, healthy.cross_talk_sigma
    )
    beam, field = calibration.beam, float(np.angle(stretches.field))
    loaded = beam is not None or _shows_beam(stretches, load, doubt)

    slant, slants = 0.0, np.zeros_like(load)
    if loaded:
        slant = math.tan(beam.phase - field) if beam else 0.0
        relative = stretches.field * complex(1, slant) * whole.columns[_OFFSET_I]
        slants = np.clip(relative.imag / relative.real, slant - 1, slant + 1)
        prior[-1], centre[-1] = math.tan(tuning.UNKNOWN_BEAM_PHASE), -slant
    else:
        # Without beam, the load is smooth across RF off too.
        late = whole.cut(slice(flattop.start, None))
        grams += _grams(late, late.columns.real, 0 * late.columns[-1].real, 0.0)
    across = whole.columns.imag - slants * whole.columns.real
    one_phase = grams + _grams(whole, across, load, slant)
    # Each sigma is that of the flattop's mean, which the flaws move too.
    crossing = np.r_[whole.columns[:-1, :, flattop].imag.mean(axis=(1, 2)), 0]

    def detuning(weights: FloatArray) -> FloatArray:
        return np.asarray(across[-1] - np.tensordot(weights, [*across[:-1], load], 1))

    parts, fit, beam_free = one_phase, _combine(one_phase, prior, centre), unsettled.beam_free
    slant_variance = fit.covariance[-1, -1]
    if loaded and beam_free is not None:
        any_phase = grams + _without_beam(stretches, whole, load)
        safe = _combine(any_phase, prior, centre)
        beam_free = beam_free or _beam_misleads(fit, safe, crossing, detuning(fit.weights), flattop)
        if beam_free:
            parts, fit = any_phase, safe

    found = _combine(parts, _with_flaws_held(fit, prior, centre, unsettled, whole), centre).weights
    if loaded:
        # The slant follows from all the rest.
        held = np.r_[np.zeros(found.size - 1), prior[-1]]
        found[-1] = _combine(one_phase, held, np.r_[found[:-1], centre[-1]]).weights[-1]
        slant += found[-1]
        beam = BeamPhase(field + math.atan(slant), math.sqrt(slant_variance) / (1 + slant**2))
    # What the held flaws would have changed is in doubt too.
    held_back = np.r_[(found - fit.weights)[:-1], 0]
    covariance = fit.covariance + np.outer(held_back, held_back) * tuning.MISFIT_SHARE**2
    return ScaleFit(
        factor=complex(1 + found[_SIZE], found[_PHASE]) / float(1 + found[_LOSS]),
        sigma=(math.sqrt(along @ covariance @ along), math.sqrt(crossing @ covariance @ crossing)),
        lead=calibration.lead_samples + float(found[_LEAD]),
        lead_sigma=math.sqrt(covariance[_LEAD, _LEAD]),
        beam=beam,
        unsettled=unsettled._replace(
            offset=unsettled.offset + complex(found[_OFFSET_I], found[_OFFSET_Q]),
            blind=unsettled.blind + found[_BLIND:-1],
            beam_free=beam_free,
        ),
        blind_covariance=fit.covariance[_BLIND:-1, _BLIND:-1],
        detuning=detuning(found),
    )
