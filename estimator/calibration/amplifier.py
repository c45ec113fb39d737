"""Learns the healthy drive chain: its gain, delay, lag, compression and droop."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from llrfdiag.estimator.calibration.record import DriveChain
from llrfdiag.estimator.fits.amplifier import expect
from llrfdiag.estimator.model import ComplexArray, FloatArray, Windows

__all__ = ["fit_drive_chain"]

# What an amplifier plausibly does to gain (real) and phase (imaginary) for each power of the drive.
_COMPRESSION_PRIOR = np.array([0.1 + 0.02j, 0.02 + 0.004j, 0.004 + 0.001j])
# In flattop powers. The fill of a superconducting cavity takes about 4.
_MAX_POWER = 6.0
_DROOP_PRIOR = 0.05
# A droop is kept if it explains this much; less is the ordinary wander of the pulses at hand.
_SMALLEST_DROOP = 0.002
# Residuals are mostly systematic, so all blocks together count as only this many.
_INDEPENDENT_POINTS = 100

Pairs = Sequence[tuple[ComplexArray, ComplexArray]]


def _expected(chain: DriveChain, windows: Windows, command: ComplexArray) -> ComplexArray:
    out = np.empty_like(command)
    expect(chain, windows, command, out)
    return out


def _timed(chain: DriveChain, pairs: Pairs, windows: Windows, first: int) -> DriveChain:
    """With the delay and lag that best reproduce the forward wave, by a pattern search."""

    def cost(timing: tuple[float, float]) -> float:
        delay, lag = timing
        trial = dataclasses.replace(chain, delay_samples=delay - lag, lag_samples=lag)
        total = 0.0
        for command, forward in pairs[:4]:
            expected = _expected(trial, windows, command)[first : windows.end]
            measured = forward[first : windows.end]
            energy = np.vdot(expected, expected).real
            total -= abs(np.vdot(expected, measured)) ** 2 / energy if energy else 0.0
        return total

    best, step = (chain.delay_samples + chain.lag_samples, chain.lag_samples), 4.0
    lowest = cost(best)
    for _ in range(200):
        delay, lag = best
        moves = [(delay + step, lag), (delay - step, lag), (delay, lag + step)]
        value, move = min((cost(m), m) for m in [*moves, (delay, max(0.0, lag - step))])
        if value < lowest:
            lowest, best = value, move
        elif (step := step / 2) < 0.01:
            break
    return dataclasses.replace(chain, delay_samples=best[0] - best[1], lag_samples=best[1])


def _ridge(x: FloatArray, y: FloatArray, prior: FloatArray) -> tuple[FloatArray, FloatArray, float]:
    """Coefficients, their standard errors, and the mean square residual."""
    gram, moment = x.T @ x / len(y), x.T @ y / len(y)
    variance = float(np.mean(y**2))
    for _ in range(3):
        noise = max(variance, 1e-12) / _INDEPENDENT_POINTS
        covariance = np.linalg.inv(gram / noise + np.diag(prior**-2.0))
        coefficients = covariance @ moment / noise
        variance = float(np.mean((y - x @ coefficients) ** 2))
    return coefficients, np.sqrt(np.diag(covariance)), variance


def _shaped(chain: DriveChain, pairs: Pairs, windows: Windows, on: int) -> DriveChain:
    """With the compression and droop that explain how the gain moves within each pulse."""
    off, block = windows.off, windows.block
    count = (off - on) // block
    flat = (0j, 0j, 0j)
    linear = dataclasses.replace(chain, compression=flat, droop=flat, known_power=(0, _MAX_POWER))

    def blocks(model: DriveChain, command: ComplexArray) -> ComplexArray:
        return means(_expected(model, windows, command))

    def means(wave: ComplexArray) -> ComplexArray:
        return np.asarray(wave[on : on + count * block].reshape(count, block).mean(axis=1))

    # The model is linear in its coefficients, so a unit one gives its column.
    units = ((1 + 0j, 0j, 0j), (0j, 1 + 0j, 0j), (0j, 0j, 1 + 0j))
    terms = [dataclasses.replace(linear, compression=unit) for unit in units]
    terms += [dataclasses.replace(linear, droop=unit) for unit in units]
    rows, powers = [], []
    for command, forward in pairs:
        base, now = blocks(linear, command), blocks(chain, command)
        size = np.abs(base) ** 2
        steady = np.abs(np.diff(base, prepend=0)) ** 2 < 0.01 * size
        use = steady & (size > 0.05) & (size < _MAX_POWER)
        if use.sum() < 8:
            continue
        # Each pulse has its own gain, since the chain drifts between them.
        measured = means(forward)[use]
        gain = np.vdot(now[use], measured) / np.vdot(now[use], now[use])
        table = [blocks(term, command)[use] for term in terms] + [measured / gain]
        relative = np.array(table).T / base[use, None] - 1
        rows.append(relative - relative.mean(axis=0))
        powers.append(np.abs(now[use]) ** 2)
    if not rows:
        return chain
    stacked, seen = np.vstack(rows), np.concatenate(powers)
    x, y = stacked[:, :6].real, stacked[:, 6]

    fits = []
    for target, prior in ((y.real, _COMPRESSION_PRIOR.real), (y.imag, _COMPRESSION_PRIOR.imag)):
        plain = _ridge(x[:, :3], target, prior)
        drooping = _ridge(x, target, np.r_[prior, [_DROOP_PRIOR] * 3])
        weights, errors, _ = drooping if plain[2] - drooping[2] > _SMALLEST_DROOP**2 else plain
        # A curve that the pulses do not clearly show would only be extrapolated noise.
        if abs(weights[0]) < 2 * errors[0]:
            weights[:3] = 0
        fits.append((weights, errors))
    gain_terms, phase_terms = (np.r_[fit[0], 0, 0, 0][:6] for fit in fits)
    a, b, c, d, e, f = map(complex, gain_terms + 1j * phase_terms)
    slope_error, bend_error = (complex(fits[0][1][n], fits[1][1][n]) for n in (0, 1))
    # A cubic need not hold where it was not fitted, the less so the more it bends the gain.
    bend = complex(abs(a.real), abs(a.imag)) / 4 + bend_error
    return dataclasses.replace(
        chain,
        compression=(a, b, c),
        droop=(d, e, f),
        known_power=(float(seen.min()), float(seen.max())),
        doubt=(slope_error, bend),
    )


def fit_drive_chain(pairs: Pairs, windows: Windows, first: int) -> DriveChain:
    """From each pulse's command and true forward wave, which hold data from sample `first`."""
    flattop = slice(windows.flattop, windows.off)
    level = float(np.sqrt(np.mean([np.abs(command[flattop]) ** 2 for command, _ in pairs])))
    chain = DriveChain(level=level)
    for _ in range(2):
        chain = _shaped(_timed(chain, pairs, windows, first), pairs, windows, first)
    gains = [
        np.vdot(expected, forward[flattop]) / np.vdot(expected, expected)
        for command, forward in pairs
        for expected in [_expected(chain, windows, command)[flattop]]
    ]
    return dataclasses.replace(chain, gain=complex(np.mean(gains)))
