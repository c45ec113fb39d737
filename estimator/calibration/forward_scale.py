"""The complex scale of the forward wave, its timing, and the beam's phase, as one fit.

A wrong scale leaves the sum at the coupler intact, and only moves the detuning while RF is on. It
shows in the running sum of the `remainder`, which differentiates no noise:

- In the fill and the decay there is no beam, so its real part stays constant.
- Everywhere, its imaginary part less tan(p) times its real part is the integral of the detuning.
  That is smooth, also where the forward wave or the beam steps.

Both are linear in the scale, the timing, the loss, tan(p), and those flaws of the receivers that the
coupler cannot see. Each summary of the pulses
gives both, weighted by its own residual.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibration.record import BeamPhase, Calibration
from llrfdiag.estimator.calibration.regression import Estimate, posterior
from llrfdiag.estimator.calibration.steps import Stretch, Stretches
from llrfdiag.estimator.fits.beam import UNIT_NOISE
from llrfdiag.estimator.fits.smooth import BENDS, NO_CURVE, WALKS, eliminate, smooth_fit
from llrfdiag.estimator.model import FloatArray

__all__ = ["ScaleFit", "Unsettled", "fit_forward_scale"]

# The unknowns: those of `Stretch.columns`, which end with the blind spots, and then the slant.
_SIZE, _PHASE, _LEAD, _OFFSET_I, _OFFSET_Q, _LOSS, _BLIND = range(7)
# The last columns of a table. The gate is each summary's own, and the noise is made up.
_SLANT, _GATE, _NOISE, _TARGET = range(-4, 0)


class Unsettled(NamedTuple):
    """What earlier steps could not settle, and how far it has been moved so far."""

    # The pickup's offset and its prior sigma, as shares of the flattop.
    offset: complex
    offset_sigma: float
    # The weight of each of the coupler's blind spots, in sigmas.
    blind: FloatArray
    # The receivers are known to be flawed, so these need not stand out to be corrected.
    flawed: bool


class ScaleFit(NamedTuple):
    """Corrections to the waves that were given, and what they show of the detuning."""

    # The factor that forward needs, and the sigmas of its size and of its phase.
    factor: complex
    sigma: tuple[float, float]
    lead: float
    beam: BeamPhase | None
    unsettled: Unsettled
    blind_covariance: FloatArray
    # What is left of the remainder [pulses, steps], in half-bandwidths.
    detuning: FloatArray


def _flaws(unknowns: int) -> list[int]:
    return [_OFFSET_I, _OFFSET_Q, *range(_BLIND, unknowns - 1)]


def _gram(
    steps: FloatArray, noise: FloatArray, white: FloatArray, walk: FloatArray, slant: float | None
) -> FloatArray:
    """One summary's Gram matrix of the unknowns and the target.

    `steps` is its table [columns, steps], and `noise` that of a sum of pulses with only noise in it.
    `slant` is what the target has had taken out so far, or None for a real part, which has no curve.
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
    # It scales the noise too, and the fit would bend it to make the noise less.
    left = plain.gram + np.diag(1e-9 * np.diag(plain.gram))
    for column in range(len(left) - 1):
        eliminate(left, column)
    only_noise = np.cumsum(noise[[*flaws, _TARGET]], axis=1)
    *scaled, size = smooth_fit(only_noise, white, walk, *roughness).gram[-1]
    gram[flaws, _TARGET] -= np.array(scaled) * left[_TARGET, _TARGET] / (size or 1)
    gram[_TARGET, flaws] = gram[flaws, _TARGET]

    rest, size = gram + np.diag(1e-9 * np.diag(gram)), len(gram)
    for column in (_SIZE, _PHASE, _LOSS):
        eliminate(rest, column)
    # A beam near 90 degrees puts too little load along the field, so its gate must stand for it.
    z, (along, across) = tuning.SIGNIFICANCE, np.abs(rest[_GATE, [_SLANT, _TARGET]])
    gated = not curved or across > z * max(along, math.sqrt(abs(rest[_GATE, _GATE])))
    if gated:
        eliminate(gram, size + _GATE)
    # Noise in the load would pull the slant towards 0.
    if gated or rest[_SLANT, _SLANT] < 1.5 * gram[_NOISE, _NOISE]:
        gram[_SLANT] = gram[:, _SLANT] = 0
    else:
        gram[_SLANT, _SLANT] -= gram[_NOISE, _NOISE]
        gram[_SLANT, _TARGET] = gram[_TARGET, _SLANT] = (
            gram[_SLANT, _TARGET] + (slant or 0.0) * gram[_NOISE, _NOISE]
        )
    kept = [*range(size + _GATE), size + _TARGET]
    return gram[np.ix_(kept, kept)]


def _grams(
    stretch: Stretch, parts: FloatArray, load: FloatArray, slant: float | None
) -> list[FloatArray]:
    """Of each summary, from one part [columns, pulses, steps] of the stretch's columns."""
    if parts.shape[-1] < tuning.FEWEST_SAMPLES:
        return []

    def table(weights: FloatArray) -> FloatArray:
        *unknowns, target = weights @ parts
        return np.array([*unknowns, weights @ load, stretch.gate, 0 * target, target])

    summaries = zip(stretch.weights, stretch.noise_weights, stretch.walks, strict=False)
    return [
        _gram(table(own), table(noise), stretch.white, walk, slant)
        for own, noise, walk in summaries
    ]


def _combine(grams: Sequence[FloatArray], prior: FloatArray, centre: FloatArray) -> Estimate:
    """The joint fit, with the data doubted by as much as its parts disagree."""
    whole = np.sum([np.zeros((prior.size + 1,) * 2), *grams], axis=0)

    def chi_square(gram: FloatArray, weights: FloatArray) -> float:
        return float(np.r_[weights, -1] @ gram @ np.r_[weights, -1])

    joint = posterior(whole, prior, centre).weights
    strain = sum(
        chi_square(g, joint) - chi_square(g, posterior(g, prior, centre).weights) for g in grams
    )
    # Each part fixes about two unknowns.
    return posterior(whole / max(1.0, strain / (2 * len(grams) or 1)), prior, centre)


def _priors(calibration: Calibration, unsettled: Unsettled) -> tuple[FloatArray, FloatArray]:
    """Each unknown's sigma, and the step that would take it to its expected value."""
    prior, centre = (
        np.ones(_BLIND + unsettled.blind.size + 1),
        np.zeros(_BLIND + unsettled.blind.size + 1),
    )
    # With the channels in step, the lead is 0 for a drive that is held over each sample, and half
    # a sample for one that moves.
    prior[_LEAD], centre[_LEAD] = 1 / 4, 1 / 4 - calibration.lead_samples
    prior[[_OFFSET_I, _OFFSET_Q]] = unsettled.offset_sigma
    centre[[_OFFSET_I, _OFFSET_Q]] = -unsettled.offset.real, -unsettled.offset.imag
    prior[_LOSS], prior[-1], centre[_BLIND:-1] = tuning.SAME_LOSS, 0, -unsettled.blind
    return prior, centre


def fit_forward_scale(
    stretches: Stretches, calibration: Calibration, unsettled: Unsettled
) -> ScaleFit:
    """One Gauss-Newton step from the calibration so far, by which the stretches were made."""
    whole, flattop, z = stretches.whole, stretches.flattop, tuning.SIGNIFICANCE
    prior, centre = _priors(calibration, unsettled)
    grams = []
    for stretch in (stretches.fill, stretches.decay):
        grams += _grams(stretch, stretch.columns.real, 0 * stretch.columns[-1].real, None)

    # The load, as far as the stretches without beam can fix it.
    quiet = _combine(grams, prior, centre)
    load = whole.columns[-1].real - np.tensordot(quiet.weights[:-1], whole.columns[:-1].real, 1)
    along = np.r_[whole.columns[:-1, :, flattop].real.mean(axis=(1, 2)), 0]
    healthy = calibration.noise
    doubt = math.hypot(
        math.sqrt(along @ quiet.covariance @ along), healthy.model_error, healthy.cross_talk_sigma
    )
    size = math.sqrt(np.mean(load[:, flattop].mean(axis=1) ** 2))
    beam, field = calibration.beam, float(np.angle(stretches.field))
    loaded = beam is not None or size > max(tuning.SMALLEST_BEAM, z * doubt)

    slant, slants = 0.0, np.zeros_like(load)
    if loaded:
        slant = math.tan(beam.phase - field) if beam else 0.0
        relative = stretches.field * complex(1, slant) * whole.columns[_OFFSET_I]
        slants = np.clip(relative.imag / relative.real, slant - 1, slant + 1)
        prior[-1], centre[-1] = math.tan(tuning.UNKNOWN_BEAM_PHASE), -slant
    across = whole.columns.imag - slants * whole.columns.real
    grams += _grams(whole, across, load, slant)
    found, covariance = fit = _combine(grams, prior, centre)

    flaws = [k for k in _flaws(prior.size) if prior[k]]
    total = fit._replace(weights=found - centre)
    stand_out = flaws and total.significance(flaws) > z + math.sqrt(len(flaws))
    if not (whole.noise_weights.any() and (unsettled.flawed or stand_out)):
        prior[flaws] = 0
        found = _combine(grams, prior, centre).weights

    # Each sigma is that of the flattop's mean, which the flaws move too.
    across_sigma = np.r_[whole.columns[:-1, :, flattop].imag.mean(axis=(1, 2)), 0]
    slant += found[-1]
    slant_sigma = math.sqrt(covariance[-1, -1])
    return ScaleFit(
        factor=complex(1 + found[_SIZE], found[_PHASE]) / float(1 + found[_LOSS]),
        sigma=(
            math.sqrt(along @ covariance @ along),
            math.sqrt(across_sigma @ covariance @ across_sigma),
        ),
        lead=calibration.lead_samples + float(found[_LEAD]),
        beam=BeamPhase(field + math.atan(slant), slant_sigma / (1 + slant**2)) if loaded else None,
        unsettled=unsettled._replace(
            offset=unsettled.offset + complex(found[_OFFSET_I], found[_OFFSET_Q]),
            blind=np.clip(unsettled.blind + found[_BLIND:-1], -z, z),
        ),
        blind_covariance=covariance[_BLIND:-1, _BLIND:-1],
        detuning=across[-1] - np.tensordot(found[:-1], across[:-1], 1) - found[-1] * load,
    )
