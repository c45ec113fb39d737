"""The complex scale of the forward wave, its timing, and the beam's phase, as one fit.

A wrong scale leaves the sum at the coupler intact, and only moves the detuning while RF is on. It
shows in the running sum of the mean residual r, which differentiates no noise:

- In the fill and the decay there is no beam, so its real part is the cavity's own loss. That may
  depend on the field, as multipacting and field emission do.
- Everywhere, its imaginary part less tan(p) times the beam's load is the integral of the detuning.
  That is smooth, also where the forward wave or the beam steps.

Both are linear in the unknowns of `unknowns.py`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import BeamPhase, Calibration
from llrfdiag.estimator.calibration.regression import Posterior, posterior
from llrfdiag.estimator.calibration.steps import Steps
from llrfdiag.estimator.calibration.unknowns import (
    DEGENERATE,
    LEAD,
    LOSS,
    LOWER,
    MODE,
    OFFSET,
    PHASE,
    SIZE,
    TAN_PHASE,
    Nuisance,
    columns_of,
    priors,
)
from llrfdiag.estimator.model import ComplexArray, FloatArray
from llrfdiag.estimator.stages.fits.load import rising
from llrfdiag.estimator.stages.fits.smooth import (
    BENDS,
    NO_CURVE,
    UNIT_NOISE,
    WALKS,
    SmoothFit,
    eliminate,
    smooth_fit,
)

# How far the beam's phase at one of its edges may be from its mean, in radians: for a steady beam,
# one that slews, and two beams. The likeliest is taken.
_PHASE_SPREADS = np.radians([0.3, 1.0, 4.0])
# The time constants with which a gated beam may rise, in blocks.
_RISES = (0.0, 1.0, 2.0, 3.0, 5.0, 8.0)


class Gated(NamedTuple):
    """A beam near 90 degrees: its mean part across the field, and its rise time in blocks."""

    across: float
    rise: float


class ScaleFit(NamedTuple):
    """Corrections to the waves that were given."""

    # The factor that forward needs, and the sigmas of its size and of its phase.
    factor: complex
    sigma: tuple[float, float]
    # In samples.
    lead: float
    lead_sigma: float
    beam: BeamPhase | None
    gated: Gated | None
    nuisance: Nuisance
    degenerate_covariance: FloatArray


def _fit(
    steps: Steps, table: FloatArray, judged: Sequence[int], kinks: Sequence[FloatArray] = ()
) -> SmoothFit:
    """The fit of the running sums of a table [columns, steps], whose last is the target.

    With `kinks` to choose from, the likeliest first, they are fitted beside a smooth curve; see
    `smooth_fit`. The roughness is judged with only the `judged` columns: one that scales the whole
    target would seem to explain anything.
    """
    series, noise = np.cumsum(table * steps.widths, axis=1), (steps.white, steps.walk)
    # No cavity moves as fast as a neighbouring mode rings, which must count as noise.
    softest = max(BENDS[0], np.median(steps.softest) / np.median(steps.white + steps.walk))
    plain, bends = series[[*judged, -1]], BENDS[softest >= BENDS] if kinks else NO_CURVE
    trials = [
        (smooth_fit(plain, *noise, WALKS, bends, steps.widths, each), each)
        for each in kinks or [0 * steps.walk]
    ]
    costs = [fit.cost + k * tuning.PENALTY for k, (fit, _) in enumerate(trials)]
    best, kink = trials[int(np.argmin(costs))]
    roughness = np.array([best.walk]), np.array([best.bend])
    whole = smooth_fit(series, *noise, *roughness, steps.widths, kink)
    return best._replace(gram=whole.gram * whole.misfit / best.misfit)


def _losses(steps: Steps, real: FloatArray, clear: NDArray[np.bool_]) -> SmoothFit:
    """The fit of the real parts [unknowns + 1, steps] of the steps that are `clear` of beam.

    Where those hold too little of the fill, the rest of it and the flattop's start are taken too,
    beside a steady beam within the gate. The drive changes there and the beam does not.
    """
    real, early = real.copy(), np.cumsum(steps.flattop) <= steps.flattop.sum() // 8
    size = np.abs(steps.per_field).mean(axis=0)
    # A load that does not stand out may still be a small beam.
    real[TAN_PHASE] = steps.beam * size
    if np.sum(clear & early) < tuning.FEWEST_SAMPLES:
        clear = clear | early & (steps.gate.any() | (size > 1 + tuning.SETTLED))
        real[TAN_PHASE] = steps.gate * size * early
    # The running sum starts anew after the beam.
    anew = np.r_[False, ~clear[:-1]] * np.max(steps.white + steps.walk) / tuning.LEAST_NOISE
    rows = steps._replace(walk=steps.walk + anew).cut(clear)
    fit = _fit(rows, real[:, clear], [SIZE, PHASE, LEAD, TAN_PHASE, LOSS, *LOWER])
    eliminate(fit.gram, TAN_PHASE)
    return fit


def _at_gate(steps: Steps, beam: FloatArray) -> Steps:
    """For a beam [steps] that is known only by its gate, whose times may be off by a block."""
    time = np.cumsum(steps.widths)
    near = np.abs(time[:, None] - time) <= 1
    return steps._replace(walk=steps.walk + (near @ np.diff(beam, prepend=0)) ** 2 * steps.widths)


def _gated_beam(steps: Steps, residual: ComplexArray, turned: FloatArray) -> Gated | None:
    """The beam in a residual r [steps], if it is near 90 degrees.

    It then puts too little load along the field, so its gate must stand for it. `turned` [steps]
    is what forward's phase adds across the field.
    """
    if not steps.gate.any():
        return None

    def fitted(rise: float) -> tuple[SmoothFit, float]:
        table = np.array([rising(steps.gate, steps.widths, rise), turned, residual.imag])
        rough = _at_gate(steps, residual.imag.std() * table[0])
        return _fit(rough, table, [0, 1], [0 * turned]), rise

    along = np.average(residual.real, weights=steps.gate)
    least = max(tuning.STEEP_TAN_PHASE * abs(along), tuning.SMALLEST_BEAM)
    if np.ptp(residual.imag[steps.beam]) < least:
        return None
    (gram, *_), rise = min(map(fitted, _RISES), key=lambda each: each[0].cost)
    eliminate(gram, 1)
    across = float(gram[0, -1] / gram[0, 0])
    stands_out = abs(across) > max(least, tuning.SIGNIFICANCE / np.sqrt(gram[0, 0]))
    return Gated(across, rise) if stands_out else None


def _shows_beam(steps: Steps, load: FloatArray, sigma: FloatArray) -> bool:
    """Whether a load [steps] stands out of its noise and its `sigma`, anywhere on the flattop."""
    steps, load, sigma = steps.cut(steps.flattop), load[steps.flattop], sigma[steps.flattop]
    first, last = np.triu_indices(load.size, 2)

    def between(values: FloatArray) -> FloatArray:
        return np.asarray(np.cumsum(values)[last] - np.cumsum(values)[first])

    noise = between(steps.walk) + steps.white[last] + steps.white[first]
    bar = tuning.SIGNIFICANCE**2 * (noise + between(sigma * steps.widths) ** 2)
    return bool((between(load * steps.widths) ** 2 > bar).any())


def tan_phases(steps: Steps, field: complex, tan_phase: float) -> FloatArray:
    """tan(p) [pulses, steps] as the field turns from its mean `field`; 0 where no beam can be."""
    relative = field * complex(1, tan_phase) * steps.per_field
    return np.asarray(
        np.clip(relative.imag / relative.real, tan_phase - 1, tan_phase + 1) * steps.beam
    )


def _detuning(steps: Steps, across: FloatArray, tan_phase: float | None) -> FloatArray:
    """The Gram matrix from the imaginary parts [unknowns + 1, steps], beside a smooth detuning.

    The column `TAN_PHASE` is the beam's load, and `tan_phase` has been taken out already. If that
    is None, the column is a gated beam, whose size is left free.
    """
    beam = across[TAN_PHASE]
    edges = np.abs(np.diff(beam, prepend=0))
    spreads = _PHASE_SPREADS * (1 + (tan_phase or 0) ** 2) if beam.any() else [0.0]
    # Simulated noise shows how much of the load is noise too, which pulls tan(p) towards 0.
    draws = UNIT_NOISE[:, np.arange(beam.size) % UNIT_NOISE.shape[1]]
    noise = np.sqrt(steps.walk) * draws[0] + np.diff(np.sqrt(steps.white) * draws[1], prepend=0)
    gram = _fit(
        _at_gate(steps, beam) if tan_phase is None else steps,
        np.insert(across, -1, noise * steps.beam / steps.widths, axis=0),
        [PHASE, LEAD, MODE, TAN_PHASE, LOSS, *OFFSET],
        [edges * edges.max() * spread**2 for spread in spreads],
    ).gram
    if tan_phase is None:
        eliminate(gram, TAN_PHASE)
    else:
        rest = gram.copy()
        for column in (PHASE, LEAD, MODE):
            eliminate(rest, column)
        own = min(gram[-2, -2], rest[TAN_PHASE, TAN_PHASE] / 3)
        gram[TAN_PHASE, TAN_PHASE] -= own
        gram[TAN_PHASE, -1] = gram[-1, TAN_PHASE] = gram[TAN_PHASE, -1] + tan_phase * own
    return np.delete(np.delete(gram, -2, 0), -2, 1)


def _combined(grams: Sequence[FloatArray], prior: FloatArray, centre: FloatArray) -> FloatArray:
    """The sum of the parts' Gram matrices, over the chi-square by which the parts disagree."""

    def chi_square(gram: FloatArray) -> float:
        weights = posterior(gram, prior, centre).weights
        pulls = (weights - centre)[prior > 0] / prior[prior > 0]
        return float(np.r_[weights, -1] @ gram @ np.r_[weights, -1] + pulls @ pulls)

    whole = np.sum(grams, axis=0)
    tension = chi_square(whole) - sum(map(chi_square, grams))
    return np.asarray(whole / max(1.0, tension / len([SIZE, PHASE, LEAD])))


def _held_unknowns(
    fit: Posterior, prior: FloatArray, centre: FloatArray, knows_noise: bool
) -> list[int]:
    """The unknowns that most stations lack, and that do not stand out on this one.

    That is every flaw of the receivers if the fit wants one that no receiver has, or if there are
    too few pulses to know the noise.
    """
    z, total = tuning.SIGNIFICANCE, fit._replace(weights=fit.weights - centre)
    plausible = knows_noise and (np.abs(total.weights) <= z * prior)[OFFSET[0] :].all()
    flaws = [OFFSET, *([k] for k in range(DEGENERATE, prior.size))]
    fixed = [
        k for group in flaws if not (plausible and total.significance(group) > z) for k in group
    ]
    return fixed + [MODE] * (fit.significance([MODE]) < tuning.COVERAGE)


def fit_forward_scale(
    steps: Steps, field: complex, calibration: Calibration, nuisance: Nuisance
) -> ScaleFit:
    """One Gauss-Newton step from the calibration so far, by which the steps were made.

    It fits r = the sum of `columns_of` times the unknowns, beside the beam and a smooth detuning.
    `field` is the pulses' mean on the flattop.
    """
    each, healthy, steps = columns_of(steps), calibration.noise, steps.of_mean()
    columns, (prior, centre) = each.mean(axis=1), priors(calibration, nuisance)

    # The size and the losses, and with them the beam's load.
    losses, misfit, walk, *_ = _losses(steps, columns.real, ~steps.beam)
    none = tuning.FIELD_LOSS / 100
    if posterior(losses, prior, centre).odds_for(LOWER, none, tuning.FIELD_LOSS) > 0:
        prior[LOWER] = none
    quiet, real = posterior(losses, prior, centre), columns[:-1].real
    load = columns[-1].real - quiet.weights @ real
    least = math.hypot(tuning.LEAST_SCALE_SIGMA, healthy.model_error, healthy.cross_talk_sigma)
    sigma = np.sqrt(np.sum(real * (quiet.covariance @ real), axis=0) + least**2)
    sized = np.eye(len(columns))
    sized[-1, [SIZE, LOSS, *LOWER]] = -quiet.weights[[SIZE, LOSS, *LOWER]]

    # The phase and tan(p), about that size.
    gated = _gated_beam(steps, load + 1j * sized[-1] @ columns.imag, columns[PHASE].imag)
    noisy = steps._replace(white=steps.white * misfit, walk=steps.walk * misfit * walk)
    loaded, angle, tan_phase = not gated and _shows_beam(noisy, load, sigma), np.angle(field), 0.0
    if loaded:
        tan_phase = math.tan(calibration.beam.phase - angle) if calibration.beam else 0.0
        prior[TAN_PHASE], centre[TAN_PHASE] = math.tan(tuning.UNKNOWN_BEAM_PHASE), -tan_phase
    elif not gated:
        losses = _losses(steps, columns.real, np.ones_like(steps.beam)).gram
    across = columns.imag
    if loaded:
        tans = tan_phases(steps, field, tan_phase)
        across = across - np.einsum("ps,cps->cs", tans, each.real) / len(tans)
    across = sized @ across
    across[TAN_PHASE] = loaded * load * steps.beam
    if gated:
        across[TAN_PHASE] = gated.across * rising(steps.gate, steps.widths, gated.rise)
    back = np.linalg.inv(sized)
    detuning = back @ _detuning(steps, across, None if gated else tan_phase) @ back.T

    gram = _combined([losses, detuning], prior, centre)
    fit, held = posterior(gram, prior, centre), prior.copy()
    fixed = _held_unknowns(fit, prior, centre, calibration.pulses >= tuning.FEWEST_SAMPLES)
    held[fixed] = 0
    if fit._replace(weights=fit.weights - centre).significance(OFFSET) > tuning.COVERAGE:
        held[OFFSET] = prior[OFFSET]
    found = posterior(gram, held, centre).weights
    # What the held unknowns would have changed adds to the covariance.
    change = tuning.MISFIT_SHARE * (fit.weights - found)
    covariance = fit.covariance + np.outer(change, change)

    # An offset that is held may be in forward, whose scale then stands for it on the flattop.
    flattop = np.average(columns[:-1], 1, steps.widths * steps.flattop + tuning.LEAST_NOISE)
    offset, scale = complex(*found[OFFSET]), complex(1 + found[SIZE], found[PHASE])
    if OFFSET[0] in fixed:
        scale += flattop[OFFSET[0]] * (offset + nuisance.offset) / flattop[SIZE]
        offset = -nuisance.offset
    tan_phase += found[TAN_PHASE]
    size_sigma, phase_sigma = (math.sqrt(v @ covariance @ v) for v in (flattop.real, flattop.imag))
    # An error of the scale turns the beam with it, and is in the scale's sigma.
    beam_sigma = (gram[TAN_PHASE, TAN_PHASE] + 1) ** -0.5 / (1 + tan_phase**2)
    return ScaleFit(
        factor=complex(scale / (1 + found[LOSS])),
        sigma=(size_sigma, math.hypot(phase_sigma, tuning.LEAST_SCALE_SIGMA)),
        lead=calibration.lead_samples + float(found[LEAD]),
        lead_sigma=math.sqrt(covariance[LEAD, LEAD]),
        beam=BeamPhase(float(angle + math.atan(tan_phase)), beam_sigma) if loaded else None,
        gated=gated,
        nuisance=nuisance._replace(
            offset=nuisance.offset + offset, degenerate=nuisance.degenerate + found[DEGENERATE:]
        ),
        degenerate_covariance=covariance[DEGENERATE:, DEGENERATE:],
    )
