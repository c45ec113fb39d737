"""Learns the healthy drive chain: its gain, delay, lag, compression, droop and ripple.

For pulse k and block j, with q the drive power against the flattop's,

    log(forward / command) = the pulse's own gain[k] + shape[j] + log(1 + c1 q + c2 q^2 + ...)

The curve shows in two ways: between pulses that drive differently at the same time, and within the
mean pulse where the drive changes faster than the shape, which is smooth.

A command that goes on after RF off means nothing there, since a switch keeps it from the amplifier.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import COMPRESSION_TERMS, Amplifier, padded
from llrfdiag.estimator.calibration.regression import (
    Posterior,
    block_means,
    correlated,
    posterior,
    rms,
)
from llrfdiag.estimator.model import ComplexArray, FloatArray, Windows
from llrfdiag.estimator.stages.fits.amplifier import DriveChain, edge_weights
from llrfdiag.estimator.stages.fits.smooth import BENDS, WALKS, smooth_fit

# What a block of the mean forward wave may miss the model by, however little noise it has. Without
# it the curve would be fitted to wiggles of the power, and run wild beyond them.
_LEAST_MISS = 0.001


class _Chain(NamedTuple):
    """What went in and what came out [pulses, samples], with data from sample `first`."""

    commands: ComplexArray
    forwards: ComplexArray
    windows: Windows
    first: int


def _expected(amplifier: Amplifier, windows: Windows, commands: ComplexArray) -> ComplexArray:
    chain = DriveChain(amplifier, windows)
    return np.array([chain.expect(command) for command in commands])


def _driven(commands: ComplexArray, windows: Windows) -> int:
    """The sample up to which forward follows the command: past RF off only if that ends with it."""
    size = np.abs(commands).mean(axis=0)
    ends = (
        size[windows.off :].max() < tuning.WEAK_FIELD * size[windows.flattop : windows.off].mean()
    )
    return windows.end if ends else windows.off - 2


def _rough_delay(commands: ComplexArray, forwards: ComplexArray, windows: Windows) -> float:
    """The delay in samples at which the slopes of the two mean waves correlate best."""
    command, forward = (
        np.diff(waves.mean(axis=0)[: _driven(commands, windows)]) for waves in (commands, forwards)
    )
    reach = max(tuning.LONGEST_DELAY, round(tuning.TIMING_SLACK * (windows.off - windows.on)))
    match = np.abs(np.correlate(np.pad(forward, reach), command, "valid"))
    return float(match.argmax() - reach)


def _timed(amplifier: Amplifier, chain: _Chain) -> Amplifier:
    """With the delay and lag that minimise |mean forward / gain - expected|^2."""
    # Imported here, since it takes a quarter of a second that most starts need not spend.
    from scipy.optimize import least_squares

    commands, forwards, windows, first = chain
    # Without timing, the model gives the wave that has only to be delayed and filtered.
    prompt = replace(amplifier, delay_samples=0.0, lag_samples=0.0, shape=())
    source = _expected(prompt, windows, commands).mean(axis=0, keepdims=True)
    rows = slice(first, _driven(commands, windows))
    measured = forwards.mean(axis=0)[rows]

    def residual(timing: FloatArray) -> FloatArray:
        total, lag = timing
        trial = Amplifier(
            delay_samples=total - lag, lag_samples=lag, shape=amplifier.shape, span=amplifier.span
        )
        expected = _expected(trial, windows, source)[0, rows]
        gain = np.vdot(expected, measured) / np.vdot(expected, expected)
        return np.asarray(measured / gain - expected).view(np.float64)

    start = (amplifier.delay_samples + amplifier.lag_samples + 0.1, amplifier.lag_samples + 0.1)
    total, lag = least_squares(
        residual, start, bounds=([-np.inf, 0], np.inf), xtol=1e-3, ftol=1e-3, gtol=None, max_nfev=15
    ).x
    return replace(amplifier, delay_samples=float(total - lag), lag_samples=float(lag))


def _large_steps(powers: FloatArray, weight: float) -> FloatArray:
    """Orthonormal weights [ways, pulses] of the ways in which powers [pulses, blocks] differ much.

    The powers are weighted, and `weight` is the sum of the blocks' weights.

    Small differences say more about their causes than about the amplifier. Feedback answers a
    ripple with one, and a detuning also turns the wave, which a receiver's image then bends.
    """
    squares, ways = np.linalg.eigh(powers @ powers.T / (len(powers) * weight))
    return np.asarray(ways.T[squares > tuning.POWER_STEP**2])


def _curve(table: FloatArray, weights: FloatArray, noise: float, now: FloatArray) -> Posterior:
    """The terms of the gain's or the phase's curve, of which `now` [terms] is the last estimate.

    table [terms + 1, pulses, blocks]: each term's column, and then the measured logarithm.
    weights [blocks]: 1 for a block of the flattop's size, whose variance is `noise`.
    """
    pulses = table.shape[1]
    mean = table.mean(axis=1)
    variance = noise / weights / pulses + _LEAST_MISS**2
    gram = smooth_fit(
        mean, variance, np.full_like(variance, noise / pulses / 1e3), WALKS, BENDS
    ).gram
    if pulses > 1:
        own = table - mean[:, None]
        own = (own - (own @ weights / weights.sum())[..., None]) * np.sqrt(weights)
        rows = (_large_steps(own[0], weights.sum()) @ own).reshape(len(own), -1)
        within = rows @ rows.T
        rough = posterior(within / noise, np.full(now.size, tuning.COMPRESSION), -now).weights
        residual = own[-1] - np.tensordot(rough, own[:-1], 1)
        gram = gram + within / (max(noise, float(np.mean(residual**2))) * correlated(residual))
    falloff = tuning.COMPRESSION_FALLOFF ** np.arange(now.size)
    fit = posterior(gram, tuning.COMPRESSION * falloff, -now)
    # An amplifier that is nearly linear has small higher terms too.
    size = abs(now[0] + fit.weights[0]) + np.sqrt(fit.covariance[0, 0]) + tuning.RECEIVER_FLAW
    falloff *= min(1.0, tuning.COVERAGE * size / tuning.COMPRESSION) ** np.arange(now.size)
    fit = posterior(gram, np.r_[tuning.COMPRESSION, size * falloff[1:]], -now)
    return fit._replace(weights=now + fit.weights)


def _terms(amplifier: Amplifier, commands: ComplexArray, windows: Windows) -> ComplexArray:
    """What each term of the curve adds to the expected wave: [terms, pulses, blocks]."""
    grid = windows.on, windows.block, (windows.off - windows.on) // windows.block
    # The model is linear in its terms, so a unit one gives that term's column.
    curves = [(), *map(tuple, np.eye(COMPRESSION_TERMS, dtype=complex))]
    trials = (replace(amplifier, shape=(), compression=curve) for curve in curves)
    linear, *units = (block_means(_expected(trial, windows, commands), *grid) for trial in trials)
    return np.asarray(np.array(units) - linear)


def _shaped(amplifier: Amplifier, terms: ComplexArray, chain: _Chain, noise: float) -> Amplifier:
    """One Gauss-Newton step of the curve and shape. `noise` is over the flattop's forward."""
    commands, forwards, windows, first = chain
    on, block = windows.on, windows.block
    count = (windows.off - on) // block
    plain = replace(amplifier, shape=())
    expected = _expected(plain, windows, commands)
    now = block_means(expected, on, block, count)
    slope = tuning.EDGE_SLOPE
    weights = np.mean([edge_weights(wave, on, block, count, slope) for wave in expected], axis=0)
    size = np.abs(now).min(axis=0)
    usable = (size > tuning.WEAK_FIELD) & (on + block * np.arange(count) >= first)
    if usable.sum() < tuning.FEWEST_SAMPLES:
        return amplifier
    weights = (weights**2 * size**2)[usable]

    ratio = block_means(forwards, on, block, count)[:, usable] / now[:, usable]
    # Each pulse has its own gain, since the chain drifts between them.
    ratio /= (ratio @ weights / weights.sum())[:, None]
    # This is several times faster than the complex logarithm.
    measured = np.log(np.abs(ratio)) + 1j * np.angle(ratio)
    columns = terms[..., usable] / now[:, usable]
    curve = padded(amplifier.compression, COMPRESSION_TERMS)
    gain, phase = (
        _curve(np.array([*columns.real, target]), weights, noise**2 / block, own)
        for target, own in ((measured.real, curve.real), (measured.imag, curve.imag))
    )
    fitted = gain.weights + 1j * phase.weights
    left = (measured - np.tensordot(fitted - curve, columns, 1)).mean(axis=0)

    # An edge's own value is uncertain, so it leans on its neighbours.
    edge_weight, index = weights / size[usable] ** 2, np.flatnonzero(usable)
    near = np.exp(-np.abs(np.arange(count)[:, None] - index) * 1.0) * edge_weight + 1e-300
    shape = near @ left / near.sum(axis=1)
    own_share = edge_weight / np.median(edge_weight)
    shape[index] += np.minimum(1, 2 * own_share) * (left - shape[index])
    power = np.mean(np.abs(commands) ** 2, axis=0) / amplifier.level**2
    return replace(
        amplifier,
        compression=tuple(fitted.tolist()),
        covariance=tuple((gain.covariance + 1j * phase.covariance).ravel().tolist()),
        shape=tuple(np.exp(shape).tolist()),
        power=tuple(block_means(power + 0j, on, block, count).real.tolist()),
        span=count * block / (windows.off - on),
    )


def fit_amplifier(
    commands: ComplexArray, forwards: ComplexArray, windows: Windows, first: int, noise: float
) -> Amplifier:
    """From each pulse's command and true forward wave [pulses, samples].

    They hold data from sample `first`. `noise` is the forward wave's, in each of I and Q.
    """
    flattop = slice(windows.flattop, windows.off)
    level, noise = rms(commands[:, flattop]), noise / rms(forwards[:, flattop])
    peak = float(np.percentile(np.abs(commands[:, windows.on : windows.off]), 99)) / level
    delay, top = _rough_delay(commands, forwards, windows), tuning.EXTRAPOLATION * peak**2
    chain = _Chain(commands, forwards, windows, first)
    amplifier = _timed(Amplifier(level=level, delay_samples=delay, top_power=top), chain)
    terms = _terms(amplifier, commands, windows)
    amplifier = _shaped(amplifier, terms, chain, noise)
    amplifier = _shaped(_timed(amplifier, chain), terms, chain, noise)
    expected = _expected(amplifier, windows, commands)[:, flattop]
    overlaps = np.sum(forwards[:, flattop] * expected.conj(), axis=1)
    gains = overlaps / np.sum(np.abs(expected) ** 2, axis=1)
    powers = np.mean(np.abs(commands[:, flattop]) ** 2, axis=1) / level**2
    seen = float(powers.min()), float(powers.max())
    return replace(amplifier, gain=complex(gains.mean()), flattop_powers=seen)


def fit_reflection(
    commands: ComplexArray,
    forwards: ComplexArray,
    fields: ComplexArray,
    windows: Windows,
    first: int,
) -> tuple[complex, float]:
    """The share of the field that is in forward while RF is on, and its sigma.

    A small share could as well be compression or droop. It is taken for 0, give or take its size.

    The mean forward wave is regressed on the field, beside the delayed command v, its first two
    derivatives, and v times powers of its own power and of the time. All waves are
    [pulses, samples], and hold data from sample `first`.
    """
    linear = Amplifier(
        level=float(np.abs(commands).max()), delay_samples=_rough_delay(commands, forwards, windows)
    )
    v, rows = _expected(linear, windows, commands), slice(first, windows.off - 2)
    time, power, slope = np.linspace(-1, 1, v.shape[1]), np.abs(v) ** 2, np.gradient(v, axis=1)
    chain = [slope, np.gradient(slope, axis=1), v, v * power, v * power**2, v * time, v * time**2]
    waves = [fields, *chain]
    columns, target = np.mean(waves, axis=1)[:, rows].T, forwards.mean(axis=0)[rows]
    inverse = np.linalg.pinv(columns)
    residual = target - columns @ (weights := inverse @ target)
    variance = np.mean(np.abs(residual) ** 2) * correlated(residual)
    sigma = np.sqrt(variance) * np.linalg.norm(inverse[0])
    if abs(share := complex(weights[0])) > max(tuning.SIGNIFICANCE * sigma, tuning.MOST_CROSS_TALK):
        return share, float(np.hypot(sigma, 2 * tuning.DIRECTIVITY * abs(share)))
    return 0j, float(np.hypot(sigma, abs(share)))
