"""The mix of forward and reflected that gives the field, and the flaws of the three receivers.

With y, f and r the raw pickup, forward and reflected channels, each brought in step,

    y = a f + b r + offset + each channel's conjugate + each channel's cubic term

The conjugates undo IQ imbalance, and the cubic terms compression. Each kind of flaw is fitted under
a prior, and is corrected only if it stands out. The covariance always allows for all of them.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.ndimage import uniform_filter1d

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibration.delays import advanced, split_delay, whole_delays
from llrfdiag.estimator.calibration.record import COUPLER_TERMS, Receiver
from llrfdiag.estimator.calibration.regression import (
    block_means,
    correlated,
    posterior,
    summary_weights,
    white_noise,
)
from llrfdiag.estimator.model import FORWARD, PICKUP, REFLECTED, ComplexArray, FloatArray, Windows

__all__ = ["ReceiverFit", "fit_receivers", "with_offsets"]

Receivers = tuple[Receiver, Receiver, Receiver]

# The real weights: the two delays, then a pair for each other coupler term, then a pair for the
# receiver chain's wander in each summary but the first.
_DELAYED = (PICKUP, REFLECTED)
_TERMS = slice(2, 2 * COUPLER_TERMS - 2)
# The offset, the images and the compressions.
_FLAWS = ([6, 7], list(range(8, 14)), list(range(14, 20)))


class ReceiverFit(NamedTuple):
    """In raw units. `covariance` is that of the `COUPLER_TERMS`."""

    receivers: Receivers
    field_mix: tuple[complex, complex]
    covariance: ComplexArray
    # Samples before RF have shown the offsets.
    offset_known: bool


def with_offsets(receivers: Receivers, more: ComplexArray) -> Receivers:
    """With a further offset [3] taken off each channel."""
    y, f, r = (
        dataclasses.replace(receiver, offset=receiver.offset + complex(offset))
        for receiver, offset in zip(receivers, more, strict=True)
    )
    return y, f, r


def _quiet_offsets(mean: ComplexArray, on: int) -> ComplexArray | None:
    """Each channel's level before RF, from [3, samples]; or None if no samples show it."""
    # Channels may run early or late, so the one that rises first ends the quiet for all.
    risen = np.abs(mean[:, :on] - mean[:, :1]).max(axis=0) > tuning.RECEIVER_FLAW
    quiet = mean[:, : max(0, int(risen.argmax()) - 1) if risen.any() else on]
    if quiet.shape[1] < tuning.FEWEST_SAMPLES // 2 or np.abs(quiet).max() > tuning.WEAK_FIELD:
        return None
    levels = np.median(quiet.real, axis=1) + 1j * np.median(quiet.imag, axis=1)
    noise = np.maximum(quiet.std(axis=1), [white_noise(wave) for wave in mean])
    return np.where(np.abs(levels) * np.sqrt(quiet.shape[1]) > tuning.COVERAGE * noise, levels, 0)


class _Problem:
    """The regression on weighted sums of pulses [pulses, 3, samples], whose peaks are about 1."""

    def __init__(
        self, pulses: ComplexArray, weights: FloatArray, grid: tuple[int, int, int]
    ) -> None:
        self._grid, self.summaries = grid, len(weights)
        power = pulses.real**2 + pulses.imag**2
        # [channel, linear or cubic, summary, sample]
        sums = np.stack([np.tensordot(weights, each, 1) for each in (pulses, pulses * power)])
        self._waves = sums.transpose(2, 0, 1, 3)
        self._constant = np.repeat(weights.sum(axis=1)[:, None], grid[2], axis=1) + 0j
        self._power = block_means(power.mean(axis=0) + 0j, *grid).real

    def table(self, delays: FloatArray, b: complex) -> ComplexArray:
        """The real weights' columns and the target: [weights + 1, summaries, blocks]."""
        waves = [advanced(self._waves[PICKUP], delays[0]), self._waves[FORWARD]]
        waves.append(advanced(self._waves[REFLECTED], delays[1]))
        (y, yyy), (f, fff), (r, rrr) = (block_means(wave, *self._grid) for wave in waves)
        slopes = [block_means(np.gradient(waves[row][0], axis=-1), *self._grid) for row in _DELAYED]
        terms = [f, r, self._constant, y.conj(), f.conj(), r.conj(), yyy, fff, rrr]
        terms += [y[0] * (np.arange(len(y)) == k)[:, None] for k in range(1, self.summaries)]
        pairs = [unit * term for term in terms for unit in (1, 1j)]
        return np.array([-slopes[0], b * slopes[1], *pairs, y])

    def gram(self, table: ComplexArray, weights: FloatArray) -> FloatArray:
        """In units of the noise, which is judged by the residual that `weights` leave."""
        residual = table[-1] - np.tensordot(weights, table[:-1], 1)
        square = np.abs(residual) ** 2
        # Where the channels disagree, as at an edge or a clipped stretch, blocks count for less.
        local = uniform_filter1d(square, 3, axis=-1)
        typical = np.median(square, axis=-1, keepdims=True) / np.log(2) + tuning.LEAST_NOISE**2
        variance = np.maximum(typical, local / tuning.COVERAGE) / 2
        variance *= [[correlated(row)] for row in residual / np.sqrt(variance)]
        rows = (table / np.sqrt(variance)).reshape(len(table), -1).view(np.float64)
        gram = rows @ rows.T

        # A channel's noise is in the residual too, and the fit would shrink it by bending that
        # channel's weights. That pull is taken off, with a third of the noise given to each.
        a, b = weights[2:6].view(np.complex128)
        third = typical.min() * np.sum(1 / variance, axis=0) / 3
        sides = np.array([-1, a, b]).conj()
        pull = np.r_[third.sum() / sides[1:], np.zeros(4), 2 * self._power @ third / sides]
        gram[_TERMS, -1] += pull.view(np.float64)
        return np.asarray(gram)


def _without_weak_terms(gram: FloatArray, prior: FloatArray, centre: FloatArray) -> FloatArray:
    """The prior, with each delay and flaw that does not stand out held at 0, the weakest first."""
    prior = prior.copy()
    while live := [group for group in ([0], [1], *_FLAWS) if prior[group[0]]]:
        fit = posterior(gram, prior, centre)
        total = fit._replace(weights=fit.weights - centre)
        # Chance alone gives a group of n weights about the root of n sigmas.
        margins = [total.significance(group) - np.sqrt(len(group) - 1) for group in live]
        if min(margins) > tuning.COVERAGE:
            break
        prior[live[int(np.argmin(margins))]] = 0
    return prior


def _solve(problem: _Problem, delays: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Gauss-Newton steps. Returns the delays, the weights to use, and the whole covariance."""
    table = problem.table(delays, 0j)
    rows = table.reshape(len(table), -1).view(np.float64)
    plain = [2, 3, 4, 5, *range(_TERMS.stop, len(table) - 1)]
    weights, centre = np.zeros((2, len(table) - 1))
    weights[plain] = np.linalg.lstsq(rows[plain].T, rows[-1], rcond=None)[0]
    prior = np.full(weights.size, tuning.RECEIVER_FLAW)
    prior[:2], prior[plain] = tuning.LONGEST_DELAY, 1 / tuning.RECEIVER_FLAW

    chosen = prior
    for step in range(5):
        gram = problem.gram(problem.table(delays, complex(*weights[4:6])), weights)
        centre[:2] = -delays
        if step <= 3:
            covariance = posterior(gram, prior, centre).covariance
        if step == 3:
            chosen = _without_weak_terms(gram, prior, centre)
        weights = posterior(gram, chosen, centre).weights
        delays = np.where(chosen[:2], delays + weights[:2].clip(-1, 1), 0.0)
        weights[:2] = 0
    return delays, weights, covariance


def fit_receivers(pulses: ComplexArray, windows: Windows, first: int) -> ReceiverFit:
    """From raw pulses [pulses, 3 or 4, samples], which hold data from sample `first`."""
    samples, block = pulses.shape[-1], windows.block
    peaks = np.sqrt(np.mean(np.abs(pulses[:, :3]) ** 2, axis=0).max(axis=1))
    pulses = pulses[:, :3, : windows.end + 2 * windows.tail] / peaks[:, None]
    seen = _quiet_offsets(pulses.mean(axis=0), windows.on if first == windows.on else 0)
    quiet = np.zeros(3, np.complex128) if seen is None else seen

    # A delayed channel lacks samples at one end of the record. Before RF they can be made up.
    reach = min(tuning.LONGEST_DELAY, (samples - windows.off) // 2)
    start = max(0, first - 2 * block) if first == windows.on > 0 else first + reach
    stop = min(samples - reach, pulses.shape[-1] - reach)
    blocks = (stop - start) // block
    start = stop - blocks * block
    weights = summary_weights(block_means(pulses[:, FORWARD], start, block, blocks))
    summaries = np.tensordot(weights, pulses, 1).swapaxes(0, 1)
    whole = np.array(whole_delays(summaries, start, stop, block, reach), float)
    problem = _Problem(pulses - quiet[:, None], weights, (start, block, blocks))
    delays, found, covariance = _solve(problem, whole)

    # Back to raw units: the terms in the order of `COUPLER_TERMS`.
    own = peaks[[PICKUP, FORWARD, REFLECTED]]
    units = peaks[PICKUP] / np.r_[own[1:], 1, own, own**3]
    terms = found[_TERMS].copy().view(np.complex128) * units
    a, b, constant = terms[:3]
    sides = np.array([-1, a, b])
    image, compression = terms[3:6] / sides, terms[6:] / sides
    offsets = quiet * own
    # The terms were fitted without the offsets, but a `Receiver` applies them with.
    offsets += image * offsets.conj()
    offsets[REFLECTED] -= constant / b
    y, f, r = (
        Receiver(
            complex(offsets[k]),
            complex(image[k]),
            complex(compression[k]),
            *split_delay(float(delay)),
        )
        for k, delay in enumerate((delays[0], 0.0, delays[1]))
    )
    to_raw = block_diag(-1, b, np.kron(np.diag(units), [1, 1j]))
    covariance = to_raw @ covariance[: _TERMS.stop, : _TERMS.stop] @ to_raw.conj().T
    return ReceiverFit((y, f, r), (complex(a), complex(b)), covariance, seen is not None)
