"""Learns what healthy residuals look like, by analysing the calibration's own pulses."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import BeamPhase, Calibration, MeanSigma
from llrfdiag.estimator.calibration.beam_zeros import beam_zeros
from llrfdiag.estimator.calibration.regression import rms, white_noise
from llrfdiag.estimator.model import (
    FORWARD,
    PICKUP,
    REFLECTED,
    Cavity,
    ComplexArray,
    FloatArray,
    Windows,
)
from llrfdiag.estimator.report import Readings
from llrfdiag.estimator.stages.consistency.mixed import SamePulse
from llrfdiag.estimator.stages.fits.coupler import Coupler
from llrfdiag.estimator.stages.waves import Channels, Span


def _mean_sigma(values: ArrayLike) -> MeanSigma:
    known = np.asarray(values, float)
    known = known[np.isfinite(known)]
    if not known.size:
        return MeanSigma()
    return MeanSigma(float(known.mean()), float(known.std(ddof=1)) if known.size > 1 else 0.0)


def _wander(values: ComplexArray) -> float:
    """The rms of each part of values [pulses], beyond the noise that their changes show."""
    if values.size < tuning.FEWEST_SAMPLES:
        return 0.0
    margin = 1 + tuning.COVERAGE / math.sqrt(values.size)
    noise = np.mean(np.abs(np.diff(values)) ** 2) / 2 * margin
    return math.sqrt(max(0.0, values.var() - noise) / 2)


def learn_coupler(
    calibration: Calibration, windows: Windows, channels: Sequence[Channels], span: Span
) -> tuple[Calibration, NDArray[np.bool_]]:
    """The calibration with the coupler's part of the noise model, and which pulses fit it.

    `channels` are the corrected ones of each pulse, all of which have this span.
    """
    plain = replace(calibration.noise, coupler_pattern=())
    coupler = Coupler(replace(calibration, noise=plain, monitor_zero=0j), windows)
    fits, terms, each_residual = zip(*(coupler.in_detail(it, span) for it in channels), strict=True)
    squares = np.array([fit.mean_square for fit in fits])
    residuals = np.array(each_residual)
    pattern, count = residuals.mean(axis=0), len(fits)
    left = np.mean(np.abs(residuals - pattern) ** 2, axis=1)
    left *= squares / (np.mean(np.abs(residuals) ** 2, axis=1) + 1e-300)
    # By its mean size, since a spike at an edge hardly moves a flattop's mean. For Gaussian noise
    # the square of that is pi / 4 of the variance.
    of_noise = residuals.var(axis=0).mean() / max(1, count - 1)
    systematic = np.mean(np.abs(pattern)) ** 2 * 4 / np.pi - of_noise
    monitors = np.array([fit.monitors for fit in fits])

    waves = np.array([each.samples[:, span.first : windows.end] for each in channels])
    a, b = calibration.field_mix
    port = a * waves[:, FORWARD] + b * waves[:, REFLECTED]
    # The receiver chain's wander between the pulses is no misfit.
    gains = np.sum(waves[:, PICKUP] * port.conj(), axis=1) / np.sum(np.abs(port) ** 2, axis=1)
    missed = waves[:, PICKUP] - port * gains[:, None]
    level = rms(waves[:, PICKUP])
    noise = max(white_noise(missed[:4]), tuning.LEAST_NOISE * level)
    healthy = replace(
        plain,
        coupler_noise=noise,
        pickup_share=float(np.clip(white_noise(waves[:4, PICKUP]) / noise, tuning.WEAK_FIELD, 1)),
        coupler_pattern=tuple(pattern.tolist()),
        coupler_terms=tuple(np.mean(terms, axis=0).tolist()),
        coupler_residual=_mean_sigma(left * count / max(1, count - 1)),
        monitor_sigma=float(monitors.std()) / math.sqrt(2),
        monitor_wander=_wander(monitors),
        # It may all be in the forward wave, which the field takes with the weight 1 / kappa.
        model_error=math.sqrt(max(0.0, systematic)) * abs(calibration.forward_mix[0] / a),
    )
    learned = replace(
        calibration,
        noise=healthy,
        monitor_zero=complex(monitors.mean()),
        residual=rms(missed) / level,
    )
    # A pulse is corrupt if it stands far out among the others, and by enough to matter.
    bar = max(tuning.SIGNIFICANCE**2 * np.median(squares), (tuning.SMALLEST_BEAM * level) ** 2)
    return learned, ~(squares > bar)


def _wobble(readings: Readings) -> float:
    """The variance of the flattop's mean forward phase, judged by how its eighths differ."""
    span = readings.span
    trace = readings.observed.traces[1, span.flattop : span.flattop_end]
    eighths = trace[: trace.size // 8 * 8].reshape(8, -1).sum(axis=1) / max(1, trace.size // 8)
    return float(np.mean(np.diff(eighths) ** 2)) / (2 * 8)


def _echo(values: Sequence[float]) -> MeanSigma:
    """No echo at all, unless it is there in every pulse, at about its full size."""
    echo = _mean_sigma(values)
    steady = tuning.SIGNIFICANCE * echo.sigma < echo.mean
    return echo if steady and 1 / 2 < echo.mean < 2 else MeanSigma()


def _beam(fitted: BeamPhase | None, measured: FloatArray) -> BeamPhase | None:
    """With the scatter that the pulses' own measurements show beyond their sigmas.

    `measured` [pulses, 2] has each `BeamFit.measured`.
    """
    phases, sigmas = measured[~np.isnan(measured[:, 0])].T
    if fitted is None or len(phases) < 2:
        return fitted
    offsets = np.array([math.remainder(phase - fitted.phase, math.pi) for phase in phases])
    noise, count = float(np.median(sigmas**2)), len(phases)
    extra = offsets.var(ddof=1) - noise * (1 + tuning.COVERAGE * math.sqrt(2 / count))
    scatter = math.sqrt(max(0.0, extra))
    return replace(fitted, scatter=scatter)


def learn_pulses(cavity: Cavity, calibration: Calibration, read: Sequence[Readings]) -> Calibration:
    """With the rest of the noise model, and the state of these pulses as each drift's zero."""
    root, same_pulse = math.sqrt(len(read)), SamePulse(cavity, calibration)
    signs = [same_pulse.read(it.waves, it.span, it.chain, it.coupler.noise) for it in read]
    forward = np.nan_to_num([each.chain.drift for each in read])
    receiver = np.array(
        [np.log(each.waves.receiver) + 1j * each.observed.receiver for each in read]
    )
    losses = _mean_sigma([each.decay.loss for each in read])
    loss_sigma = losses.sigma / losses.mean if losses.mean else 0.0
    bend = _mean_sigma([each.decay.bend / each.decay.loss for each in read]).mean
    scatter = float(forward.imag.std())
    healthy = replace(
        calibration.noise,
        loss_sigma=min(loss_sigma, bend * losses.mean * 2),
        decay_bend=_mean_sigma([each.decay.bend for each in read]),
        distortion=_mean_sigma([each.chain.mean_square for each in read]),
        forward_sigma=min(scatter, math.sqrt(_mean_sigma(list(map(_wobble, read))).mean)),
        forward_echo=_echo([each.forward_echo for each in signs]),
        reflected_echo=_echo([each.reflected_echo for each in signs]),
        turning=_mean_sigma([each.turning for each in signs]),
        bandwidth_sigma=math.hypot(calibration.noise.bandwidth_sigma, loss_sigma / root),
        forward_zero_sigma=scatter / root,
        receiver_zero_sigma=float(receiver.imag.std()) / root,
    )
    return replace(
        calibration,
        noise=healthy,
        beam=_beam(calibration.beam, np.array([it.beam.measured for it in read])),
        beam_zeros=beam_zeros([it.beam for it in read]),
        forward_zero=complex(forward.mean()),
        receiver_zero=complex(receiver.mean()),
    )
