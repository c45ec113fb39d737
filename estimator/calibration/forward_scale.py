"""The complex scale of the forward wave, its timing, and the beam's phase, as one fit.

A wrong scale leaves the sum at the coupler intact, and only moves the detuning while RF is on. It
shows in the running sum of the `remainder`, which differentiates no noise:

- In the fill and the decay there is no beam, so its real part stays constant.
- Everywhere, its imaginary part less tan(p) times its real part is the integral of the detuning.
  That is smooth, also where the forward wave or the beam steps.

Both are linear in the scale, the timing, the pickup's offset, the loss and tan(p). Each summary of the pulses
gives both, weighted by its own residual.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibration.record import BeamPhase, Calibration
from llrfdiag.estimator.calibration.regression import (
    Estimate,
    block_means,
    posterior,
    summary_weights,
)
from llrfdiag.estimator.fits.beam import UNIT_NOISE, gate_shares
from llrfdiag.estimator.fits.remainder import remainder, step_noise
from llrfdiag.estimator.fits.smooth import BENDS, NO_CURVE, WALKS, eliminate, smooth_fit
from llrfdiag.estimator.model import Cavity, ComplexArray, FloatArray
from llrfdiag.estimator.waves import Waves

__all__ = ["ScaleFit", "fit_forward_scale"]

# The columns. Those before the gate are the unknowns that all summaries share.
_SIZE, _PHASE, _LEAD, _OFFSET_I, _OFFSET_Q, _LOSS, _SLANT, _GATE, _NOISE, _TARGET = range(10)
_SHARED = [*range(_GATE), _TARGET]


class ScaleFit(NamedTuple):
    """Corrections to the waves that were given, and what they show of the detuning."""

    # The factor that forward needs, and the sigmas of its size and of its phase.
    factor: complex
    sigma: tuple[float, float]
    lead: float
    # What is left of the pickup's offset, as a share of the flattop.
    offset: complex
    beam: BeamPhase | None
    # The fields of `NoiseModel` with these names.
    detuning_pattern: FloatArray
    walk: float
    bend: float
    phase_noise: float


class _Steps:
    """Every pulse's remainder, and how each unknown enters it: all [pulses, steps]."""

    def __init__(self, cavity: Cavity, waves: Sequence[Waves], first: int, lead: float) -> None:
        windows = cavity.windows
        on, block = windows.on, windows.block

        def rest(lead: float, coupling: float) -> ComplexArray:
            return np.array(
                [
                    remainder(
                        w.pickup[: windows.end],
                        w.forward,
                        cavity.bandwidth,
                        lead,
                        coupling,
                        on,
                        block,
                    )
                    for w in waves
                ]
            )

        now = rest(lead, 1.0)
        weak = np.sqrt(np.mean(np.abs(now[:, 1]) ** 2, axis=0))
        usable = weak * tuning.FREE_DECAY < 1
        usable[: -((on - first) // block)] = False
        middle = (windows.flattop + windows.off - 2 * on) // (2 * block)
        gaps = np.flatnonzero(~np.r_[False, usable, False]) - 1
        rows = slice(gaps[gaps <= middle].max() + 1, gaps[gaps > middle].min())
        self.start, self.weak = rows.start, weak[rows]
        self.remainder, self.per_field = now[:, 0, rows], now[:, 1, rows]
        self.drive = rest(lead, 0.0)[:, 0, rows] - self.remainder
        self.slope = self.remainder - rest(lead + 1, 1.0)[:, 0, rows]
        count = now.shape[-1]
        self.gate = gate_shares(count, on, block, windows.beam_on, windows.beam_off)[rows]
        missed = block_means(
            np.array([w.pickup - w.port for w in waves]), on + block // 2, block, count
        )
        self.missed = missed[:, rows]
        flattop = (windows.flattop - on) // block - self.start
        # The last steps before the flattop reach into it, where the beam may have begun.
        self.fill = slice(0, max(0, flattop - 2))
        self.flattop = slice(
            max(0, flattop), max(flattop + 1, (windows.off - on) // block - 1 - self.start)
        )

    def columns(self) -> ComplexArray:
        """Those before the slant, and the target: [columns, pulses, steps]."""
        offset, loss = self.per_field, np.full_like(self.drive, -1)
        return np.array(
            [self.drive, 1j * self.drive, self.slope, offset, 1j * offset, loss, self.remainder]
        )


def _gram(series: FloatArray, white: FloatArray, walk: FloatArray, curved: bool) -> FloatArray:
    """One summary's Gram matrix of the `_SHARED` columns, from their steps [columns, steps]."""
    draws = UNIT_NOISE[:, np.arange(white.size) % UNIT_NOISE.shape[1]]
    series = np.cumsum(series, axis=1)
    series[_NOISE] = np.cumsum(np.sqrt(walk) * draws[0]) + np.sqrt(white) * draws[1]
    gram = smooth_fit(series, white, walk, WALKS, BENDS if curved else NO_CURVE).gram
    # Noise in the load would pull the slant towards 0.
    signal = gram[_SLANT, _SLANT] - gram[_NOISE, _NOISE]
    if signal > gram[_NOISE, _NOISE] / 2:
        gram[_SLANT, _SLANT] = signal
    else:
        gram[_SLANT] = gram[:, _SLANT] = 0
    # A beam at 90 degrees puts no load along the field, so only its gate can stand for it.
    rest = gram + np.diag(1e-9 * np.diag(gram))
    for column in range(_GATE):
        eliminate(rest, column)
    if not curved or rest[_GATE, _TARGET] ** 2 > tuning.SIGNIFICANCE**2 * rest[_GATE, _GATE] > 0:
        eliminate(gram, _GATE)
    return gram[np.ix_(_SHARED, _SHARED)]


def _decay_gram(
    cavity: Cavity, waves: Sequence[Waves], free: int, noise: float
) -> list[FloatArray]:
    """What the pickup's free decay, from sample `free` on, says of its offset and of the loss."""
    end = min(cavity.windows.end, waves[0].pickup.size)
    block = max(1, (end - free) // (tuning.BLOCKS // 4))
    steps = np.array(
        [
            remainder(w.pickup[:end], w.forward, cavity.bandwidth, 0.0, 0.0, free, block)
            for w in waves
        ]
    )
    weak = np.mean(np.abs(steps[:, 1]) ** 2, axis=0)
    rows = int(np.sum(np.cumprod(weak * tuning.FREE_DECAY**2 < 1)))
    if rows < tuning.FEWEST_SAMPLES:
        return []
    rest, per_field = steps[..., :rows].sum(axis=0) / math.sqrt(len(waves))
    series = np.zeros((_TARGET + 1, rows))
    series[_OFFSET_I], series[_OFFSET_Q] = per_field.real, -per_field.imag
    series[_LOSS], series[_TARGET] = -math.sqrt(len(waves)), rest.real
    white, walk = (each * weak[:rows] for each in step_noise(noise, 1.0, cavity.bandwidth, block))
    return [_gram(series, white, walk, curved=False)]


def _combine(grams: Sequence[FloatArray], prior: FloatArray, centre: FloatArray) -> Estimate:
    """The joint fit, widened by as much as the parts disagree with it."""
    fit = posterior(np.sum(grams, axis=0), prior, centre)

    def chi_square(gram: FloatArray, weights: FloatArray) -> float:
        return float(np.r_[weights, -1] @ gram @ np.r_[weights, -1])

    strain = [
        chi_square(g, fit.weights) - chi_square(g, posterior(g, prior, centre).weights)
        for g in grams
    ]
    return fit._replace(covariance=fit.covariance * max(1.0, sum(strain) / (2 * len(grams))))


def _roughness(
    steps: _Steps, detuning: FloatArray, white: FloatArray, walk: FloatArray
) -> tuple[float, float, float]:
    """Of single pulses' detuning [pulses, steps] about the mean: walk, bend and rms off a cubic."""
    own = np.cumsum(detuning - detuning.mean(axis=0) * (len(detuning) > 1), axis=1)
    fits = [smooth_fit(each[None].copy(), white, walk, WALKS, BENDS) for each in own[:5]]
    flat = own[:, steps.flattop].T
    cubic = np.vander(np.linspace(-1, 1, len(flat)), 4)
    left = flat - cubic @ np.linalg.lstsq(cubic, flat, rcond=None)[0]
    walks, bends = sorted(fit.walk for fit in fits), sorted(fit.bend for fit in fits)
    return walks[len(fits) // 2], bends[len(fits) // 2], float(left.std()) * (len(own) > 1)


def fit_forward_scale(
    cavity: Cavity,
    calibration: Calibration,
    waves: Sequence[Waves],
    first: int,
    free: int,
    offset_known: bool,
) -> ScaleFit:
    """One Gauss-Newton step from the calibration so far.

    Args:
        cavity: with the measured half-bandwidth.
        calibration: so far.
        waves: of each pulse, by that calibration.
        first, free: the first sample with data, and the first of the free decay.
        offset_known: whether samples before RF have shown the pickup's offset.
    """
    block, z = cavity.windows.block, tuning.SIGNIFICANCE
    healthy, lead, beam = calibration.noise, calibration.lead_samples, calibration.beam
    noise = (healthy.coupler_noise / waves[0].level, healthy.pickup_share)
    model_error = math.hypot(healthy.model_error, healthy.cross_talk_sigma)
    steps = _Steps(cavity, waves, first, lead)
    columns = steps.columns()
    weights = summary_weights(np.ascontiguousarray(steps.drive[:, steps.flattop]))
    white, walk = (each * steps.weak**2 for each in step_noise(*noise, cavity.bandwidth, block))
    # Each summary is less sure at its own edges, and where its channels disagree.
    missed = uniform_filter1d(np.abs(weights @ steps.missed) ** 2, 3, axis=-1) * steps.weak**2
    walks = (
        walk
        + np.maximum(0, missed - tuning.COVERAGE * 2 * walk)
        + np.abs(tuning.EDGE_TIMING * weights @ steps.slope) ** 2
    )

    def grams(parts: FloatArray, load: FloatArray, rows: slice, curved: bool) -> list[FloatArray]:
        shared = weights @ parts
        table = np.zeros((len(weights), _TARGET + 1, shared.shape[-1]))
        table[:, [*range(_SLANT), _TARGET]] = shared.swapaxes(0, 1)
        table[:, _SLANT], table[:, _GATE] = weights @ load, steps.gate
        return [
            _gram(each[:, rows], white[rows].copy(), own[rows].copy(), curved)
            for each, own in zip(table, walks, strict=True)
        ]

    prior, centre = np.zeros((2, _GATE))
    prior[[_SIZE, _PHASE]] = 1
    prior[_LEAD], centre[_LEAD] = tuning.LONGEST_DELAY / tuning.COVERAGE, -lead
    prior[[_OFFSET_I, _OFFSET_Q]] = 0 if offset_known else tuning.RECEIVER_FLAW
    parts, sigma = _decay_gram(cavity, waves, free, noise[0] * noise[1]), 1.0
    prior[_LOSS] = tuning.SAME_LOSS if parts else healthy.bandwidth_sigma
    if steps.fill.stop >= tuning.FEWEST_SAMPLES:
        parts += grams(columns.real, 0 * steps.remainder.real, steps.fill, curved=False)
        fill = _combine(parts, prior, centre)
        columns[-1] -= np.tensordot(fill.weights[:_SLANT], columns[:-1], 1)
        drive = steps.drive[:, steps.flattop].mean()
        along = np.array([drive.real, -drive.imag, 0, 1, 0, -1, 0])
        sigma = math.sqrt(along @ fill.covariance @ along)
    load = columns[-1].real.copy()
    columns[-1] = steps.remainder

    field = np.mean([w.mean_field for w in waves])
    slant, slants = 0.0, np.zeros_like(load)
    loads = np.abs(load[:, steps.flattop].mean(axis=1))

    loaded = beam is not None or np.sqrt(np.mean(loads**2)) > max(
        tuning.SMALLEST_BEAM / 2,
        z * math.hypot(sigma, model_error),
    )
    if loaded:
        slant = math.tan(beam.phase - np.angle(field)) if beam else 0.0
        relative = field * complex(1, slant) * steps.per_field
        slants = np.clip(relative.imag / relative.real, slant - 1, slant + 1)
        prior[_SLANT], centre[_SLANT] = math.tan(tuning.UNKNOWN_BEAM_PHASE), -slant
    across = columns.imag - slants * columns.real
    parts += grams(across, load * loaded, slice(None), curved=True)
    fit = _combine(parts, prior, centre)
    doubt = np.sqrt(np.diag(fit.covariance))
    # The drive's size counts against the loss.
    against = np.eye(_GATE)[_SIZE] - np.eye(_GATE)[_LOSS]
    doubt[_SIZE] = math.sqrt(against @ fit.covariance @ against)
    if not offset_known and fit.significance([_OFFSET_I, _OFFSET_Q]) < z:
        prior[[_OFFSET_I, _OFFSET_Q]] = 0
        fit = _combine(parts, prior, centre)

    found = fit.weights
    slant += found[_SLANT]
    detuning = across[-1] - np.tensordot(found[:_SLANT], across[:-1], 1) - found[_SLANT] * load
    typical_walk, bend, wobble = _roughness(steps, detuning, white, walk)
    return ScaleFit(
        factor=complex(1 + found[_SIZE], found[_PHASE]) / float(1 + found[_LOSS]),
        sigma=(float(doubt[_SIZE]), float(doubt[_PHASE])),
        lead=lead + float(found[_LEAD]),
        offset=complex(found[_OFFSET_I], found[_OFFSET_Q]),
        beam=BeamPhase(
            float(np.angle(field)) + math.atan(slant), float(doubt[_SLANT]) / (1 + slant**2)
        )
        if loaded
        else None,
        detuning_pattern=np.pad(detuning.mean(axis=0), (steps.start, 0), "edge"),
        walk=typical_walk,
        bend=bend,
        phase_noise=wobble * cavity.bandwidth * block,
    )
