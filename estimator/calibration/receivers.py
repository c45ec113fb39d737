"""The mix of forward and reflected that gives the field, and the flaws of the three receivers.

With y, f and r the raw pickup, forward and reflected channels, each brought in step,

    y = a f + b r + offset + each channel's conjugate + each channel's cubic term

The conjugates undo IQ imbalance, and the cubic terms compression. The flaws are fitted under a
prior, and are corrected only if one of them stands out. The covariance always allows for them.
"""

import dataclasses

import numpy as np
from scipy.linalg import block_diag
from scipy.ndimage import uniform_filter1d

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibration.delays import advanced, split_delay, whole_delays
from llrfdiag.estimator.calibration.record import COUPLER_TERMS, Receiver
from llrfdiag.estimator.calibration.regression import (
    Estimate,
    block_means,
    correlated,
    posterior,
    summary_weights,
    white_noise,
)
from llrfdiag.estimator.model import FORWARD, PICKUP, REFLECTED, ComplexArray, FloatArray, Windows

__all__ = ["ReceiverFit", "fit_receivers"]

Receivers = tuple[Receiver, Receiver, Receiver]

# The real weights: the two delays, then a pair for each other coupler term, then a pair for the
# receiver chain's wander in each summary but the first.
_DELAYED = (PICKUP, REFLECTED)
_TERMS = slice(2, 2 * COUPLER_TERMS - 2)
# The offset, the images and the compressions.
_FLAWS = ([6, 7], list(range(8, 14)), list(range(14, 20)))


@dataclasses.dataclass(frozen=True)
class ReceiverFit:
    """The real weights and their covariance, for channels that are scaled to peaks of 1."""

    weights: FloatArray
    covariance: FloatArray
    # Some delay or flaw stands out. If none does, their weights are all 0.
    flawed: bool
    # Each raw channel's peak [3], and its level before RF over that, if there were such samples.
    peaks: FloatArray
    quiet: ComplexArray | None

    @property
    def _units(self) -> FloatArray:
        """What turns each term's weight into raw units."""
        return np.asarray(self.peaks[PICKUP] / np.r_[self.peaks[1:], 1, self.peaks, self.peaks**3])

    @property
    def field_mix(self) -> tuple[complex, complex]:
        """a and b, in raw units."""
        a, b = (self.weights[2:6].copy().view(np.complex128) * self._units[:2]).tolist()
        return a, b

    @property
    def image_sigma(self) -> float:
        """The sigma of each part of the forward channel's `Receiver.image`."""
        return float(
            np.sqrt(self.covariance[10, 10] + self.covariance[11, 11])
            / np.hypot(*self.weights[2:4])
            / np.sqrt(2)
        )

    def receivers(self, field_offset: complex) -> Receivers:
        """With a further offset taken off the field, at the pickup and the coupler alike."""
        terms = self.weights[_TERMS].copy().view(np.complex128) * self._units
        a, b, constant = terms[:3]
        image, compression = terms[3:].reshape(2, 3) / [-1, a, b]
        offsets = self.peaks * (0j if self.quiet is None else self.quiet)
        # The terms were fitted without these offsets, but a `Receiver` applies them with.
        offsets += image * offsets.conj() + [field_offset, 0, (field_offset - constant) / b]
        y, f, r = (
            Receiver(
                complex(offsets[k]),
                complex(image[k]),
                complex(compression[k]),
                *split_delay(float(delay)),
            )
            for k, delay in enumerate((self.weights[0], 0.0, self.weights[1]))
        )
        return y, f, r

    def raw_covariance(self) -> ComplexArray:
        """That of the `COUPLER_TERMS`, in raw units."""
        to_raw = block_diag(-1, self.field_mix[1], np.kron(np.diag(self._units), [1, 1j]))
        return np.asarray(to_raw @ self.covariance @ to_raw.conj().T)

    def blind_spots(self, bandwidth: float) -> FloatArray:
        """Changes of the weights [changes, weights], of one sigma each, that the coupler hardly sees.

        An IQ imbalance that all three channels share is one: it leaves their sum intact. The cavity
        equation sees them, so the fit of forward's scale takes them as unknowns. `bandwidth` is w Ts.
        """
        flaws = [0, 1, *range(6, _TERMS.stop)]
        # A delay moves the field by w Ts for each sample.
        size = np.r_[bandwidth, bandwidth, np.ones(len(flaws) - 2)]
        values, vectors = np.linalg.eigh(
            self.covariance[np.ix_(flaws, flaws)] * np.outer(size, size)
        )
        large = np.flatnonzero(values > (tuning.SMALLEST_BEAM / 10) ** 2)[-8:]
        return np.asarray(
            (self.covariance[:, flaws] * size @ vectors[:, large] / np.sqrt(values[large])).T
        )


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


def _solve(problem: _Problem, delays: FloatArray) -> tuple[FloatArray, FloatArray, bool]:
    """Gauss-Newton steps. Returns the weights, their covariance, and whether any flaw stands out."""
    table = problem.table(delays, 0j)
    rows = table.reshape(len(table), -1).view(np.float64)
    plain = [2, 3, 4, 5, *range(_TERMS.stop, len(table) - 1)]
    weights, centre = np.zeros((2, len(table) - 1))
    weights[plain] = np.linalg.lstsq(rows[plain].T, rows[-1], rcond=None)[0]
    prior = np.full(weights.size, tuning.RECEIVER_FLAW)
    prior[:2], prior[plain] = tuning.LONGEST_DELAY, 1 / tuning.RECEIVER_FLAW

    for _ in range(4):
        gram = problem.gram(problem.table(delays, complex(*weights[4:6])), weights)
        centre[:2] = -delays
        weights, covariance = posterior(gram, prior, centre)
        delays = delays + weights[:2].clip(-1, 1)
        weights[:2] = 0
    found = Estimate(np.r_[delays, weights[2:]], covariance)
    groups = ([0], [1], *_FLAWS)
    # Chance alone gives a group of n weights about the root of n sigmas.
    flawed = any(found.significance(g) > tuning.COVERAGE + np.sqrt(len(g)) for g in groups)
    if not flawed:
        held = np.zeros_like(prior)
        held[plain] = prior[plain]
        found = posterior(problem.gram(problem.table(0 * delays, 0j), weights), held)
    return found.weights[: _TERMS.stop], covariance[: _TERMS.stop, : _TERMS.stop], flawed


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
    return ReceiverFit(*_solve(problem, whole), peaks, seen)
