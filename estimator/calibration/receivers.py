"""The mix of forward and reflected that gives the field, and the flaws of the three receivers.

With y, f and r the raw pickup, forward and reflected channels, each brought in step,

    y = a f + b r + offset + each channel's conjugate + each channel's cubic term

The conjugates undo IQ imbalance, and the cubic terms compression. The flaws are fitted under a
prior, and are corrected only if one of them stands out. The covariance always allows for them.
"""

import dataclasses
import functools

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import COUPLER_TERMS, ReceiverCorrection
from llrfdiag.estimator.calibration.delays import advanced, split_delay, whole_delays
from llrfdiag.estimator.calibration.regression import (
    Posterior,
    block_means,
    correlated,
    noise_weights,
    posterior,
    weighted_sums,
    white_noise,
)
from llrfdiag.estimator.model import FORWARD, PICKUP, REFLECTED, ComplexArray, FloatArray, Windows

# The real weights: the two delays, then a pair for each other coupler term, then a pair for
# cross-talk that creeps in the decay, then the pickup's curvature, and two pairs for the three
# channels' wander in each summary but the first.
_DELAYED = (PICKUP, REFLECTED)
_TERMS = slice(2, 2 * COUPLER_TERMS - 2)
_MIX = slice(2, 6)
_CREEP = [_TERMS.stop, _TERMS.stop + 1]
_CURVATURE = _TERMS.stop + 2
# A degeneracy that moves the field by less than this share of it is not worth fitting.
_LEAST_DEGENERACY = 0.0003
# The offset, the images and the compressions.
_FLAWS = ([6, 7], list(range(8, 14)), list(range(14, 20)))


@dataclasses.dataclass(frozen=True)
class ReceiverFit:
    """The real weights and their covariance, for channels that are scaled to peaks of 1."""

    weights: FloatArray
    covariance: FloatArray
    # The weight of the pickup's second difference, which undoes the rounding of a filter.
    curvature: float
    # Each raw channel's peak [3], and its level without RF over that, if there were such samples.
    peaks: FloatArray
    quiet: ComplexArray | None

    @functools.cached_property
    def _units(self) -> FloatArray:
        """What turns each term's weight into raw units."""
        return np.asarray(self.peaks[PICKUP] / np.r_[self.peaks[1:], 1, self.peaks, self.peaks**3])

    @property
    def field_mix(self) -> tuple[complex, complex]:
        """a and b, in raw units."""
        a, b = (self.weights[_MIX].copy().view(np.complex128) * self._units[:2]).tolist()
        return a, b

    @property
    def image_sigma(self) -> float:
        """The sigma of each part of the forward channel's `ReceiverCorrection.image`."""
        sigma = np.sqrt(self.covariance[10, 10] + self.covariance[11, 11])
        return float(sigma / np.hypot(*self.weights[_MIX][:2]) / np.sqrt(2))

    def receivers(self, field_offset: complex) -> tuple[ReceiverCorrection, ...]:
        """With a further offset taken off the field, at the pickup and the coupler alike."""
        terms = self.weights[_TERMS].copy().view(np.complex128) * self._units
        a, b, constant = terms[:3]
        image, compression = terms[3:].reshape(2, 3) / [-1, a, b]
        offsets = self.peaks * (0j if self.quiet is None else self.quiet)
        # The terms were fitted without these offsets, but a `ReceiverCorrection` applies them with.
        offsets += image * offsets.conj() + [field_offset, 0, (field_offset - constant) / b]
        y, f, r = (
            ReceiverCorrection(
                complex(offsets[k]),
                complex(image[k]),
                complex(compression[k]),
                *split_delay(float(delay)),
            )
            for k, delay in enumerate((self.weights[0], 0.0, self.weights[1]))
        )
        taps = y.taps[0] - self.curvature, y.taps[1] + self.curvature
        return dataclasses.replace(y, taps=taps), f, r

    def with_delay_sigma(self, sigma: float) -> "ReceiverFit":
        """With the pickup's delay known to no better than so many samples, and the mix with it."""
        more = np.sqrt(max(0.0, sigma**2 - self.covariance[0, 0]))
        along = self.covariance[0] * more / (self.covariance[0, 0] or 1)
        return dataclasses.replace(self, covariance=self.covariance + np.outer(along, along))

    def raw_covariance(self) -> ComplexArray:
        """That of the `COUPLER_TERMS`, in raw units."""
        to_raw = np.zeros((COUPLER_TERMS, _TERMS.stop), np.complex128)
        to_raw[0, 0], to_raw[1, 1] = -1, self.field_mix[1]
        to_raw[2:, 2::2], to_raw[2:, 3::2] = np.diag(self._units), np.diag(1j * self._units)
        return np.asarray(to_raw @ self.covariance @ to_raw.conj().T)

    def degeneracies(self, bandwidth: float) -> FloatArray:
        """Changes [directions, weights] of one sigma each that the coupler hardly sees.

        An IQ imbalance that all three channels share is one: it leaves their sum intact. The cavity
        equation sees them, so the fit of forward's scale takes them as unknowns.
        `bandwidth` is w Ts.
        """
        flaws = [0, 1, *range(6, _TERMS.stop)]
        # A delay moves the field by w Ts for each sample.
        size = np.r_[bandwidth, bandwidth, np.ones(len(flaws) - 2)]
        values, vectors = np.linalg.eigh(
            self.covariance[np.ix_(flaws, flaws)] * np.outer(size, size)
        )
        large = np.flatnonzero(values > _LEAST_DEGENERACY**2)[-8:]
        return np.asarray(
            (self.covariance[:, flaws] * size @ vectors[:, large] / np.sqrt(values[large])).T
        )


def _quiet_offsets(mean: ComplexArray) -> ComplexArray | None:
    """Each channel's level in samples [3, samples] that lead up to the RF; or None if too few."""
    # Channels may run early or late, so the one that rises first ends the quiet for all.
    risen = np.abs(mean - mean[:, :1]).max(axis=0) > tuning.RECEIVER_FLAW
    quiet = mean[:, : max(0, int(risen.argmax()) - 1) if risen.any() else None]
    if quiet.shape[1] < tuning.FEWEST_SAMPLES // 2 or np.abs(quiet).max() > tuning.WEAK_FIELD:
        return None
    levels = np.median(quiet.real, axis=1) + 1j * np.median(quiet.imag, axis=1)
    noise = np.maximum(quiet.std(axis=1), [white_noise(wave) for wave in mean])
    return np.where(np.abs(levels) * np.sqrt(quiet.shape[1]) > tuning.COVERAGE * noise, levels, 0)


class _Problem:
    """The regression on weighted sums of pulses [pulses, 3, samples], whose peaks are about 1."""

    def __init__(
        self,
        pulses: ComplexArray,
        weights: FloatArray,
        grid: tuple[int, int, int],
        windows: Windows,
    ) -> None:
        self._grid, self.summaries = grid, len(weights)
        self.knows_noise = bool(noise_weights(weights).any())
        power = pulses.real**2 + pulses.imag**2
        # [channel, linear or cubic, summary, sample]
        sums = np.stack([weighted_sums(weights, each) for each in (pulses, pulses * power)])
        self._waves = sums.transpose(2, 0, 1, 3)
        self._constant = np.repeat(weights.sum(axis=1)[:, None], grid[2], axis=1) + 0j
        self._power = block_means(power.mean(axis=0) + 0j, *grid).real
        since_off = np.maximum(0, np.arange(pulses.shape[-1]) - windows.off) / windows.tail
        self._since_off = block_means(since_off.astype(np.complex128), *grid)

    def table(self, delays: FloatArray, b: complex) -> ComplexArray:
        """The real weights' columns and the target: [weights + 1, summaries, blocks]."""
        waves = [advanced(self._waves[PICKUP], delays[0]), self._waves[FORWARD]]
        waves.append(advanced(self._waves[REFLECTED], delays[1]))
        (y, yyy), (f, fff), (r, rrr) = (block_means(wave, *self._grid) for wave in waves)
        slopes = [block_means(np.gradient(waves[row][0], axis=-1), *self._grid) for row in _DELAYED]
        images, cubes = (y.conj(), f.conj(), r.conj()), (yyy, fff, rrr)
        terms = [f, r, self._constant, *images, *cubes, r * self._since_off]
        terms += [wave[0] * own[:, None] for own in np.eye(self.summaries)[1:] for wave in (y, f)]
        pairs = [unit * term for term in terms for unit in (1, 1j)]
        # A filter delays the pickup, and also rounds its corners.
        curvature = np.diff(np.pad(waves[PICKUP][0], ((0, 0), (1, 1)), "edge"), 2)
        pairs.insert(_CURVATURE - 2, -block_means(curvature, *self._grid))
        return np.array([-slopes[0], b * slopes[1], *pairs, y])

    def lasting(self, weights: FloatArray) -> float:
        """The mean square of the mean pulse's residual, without its edges and beyond its noise."""
        table = self.table(weights[:2], complex(*weights[4:6]))[:, 0]
        residual = table[-1] - np.r_[0, 0, weights[2:]] @ table[:-1]
        square = median_filter(np.abs(residual) ** 2, 5).mean() - 2 * white_noise(residual) ** 2
        return max(float(square), tuning.LEAST_NOISE**2)

    def gram(self, table: ComplexArray, weights: FloatArray, settled: bool) -> FloatArray:
        """The Gram matrix of a `table`. The noise is judged by the residual that `weights` leave.

        A channel's noise is in the residual too, and the fit would shrink it by bending that
        channel's weights. That pull is taken off, with a third of the noise given to each channel.

        Until the fit is `settled`, a large residual means flaws that are still to be found. It is
        not taken for noise then, or the summary that shows them best would count least.
        """
        residual = table[-1] - np.tensordot(weights, table[:-1], 1)
        square = np.abs(residual) ** 2
        # Where the channels disagree, as at an edge or a clipped stretch, blocks count for less.
        local = uniform_filter1d(square, 3, axis=-1)
        typical = np.median(square, axis=-1, keepdims=True) / np.log(2) + tuning.LEAST_NOISE**2
        # A misfit that lasts is no edge, and shows what the model lacks everywhere.
        lasting = median_filter(square, (1, 5)).mean(axis=-1, keepdims=True)
        variance = np.maximum(np.maximum(typical, lasting), local / tuning.COVERAGE) / 2
        if settled:
            variance *= [[correlated(row)] for row in residual / np.sqrt(variance)]
        else:
            variance *= typical.min() / typical
        # An image that all channels share leaves only products of two flaws, and the model lacks
        # others of that size. It would be fitted to those, so it is made to leave nothing.
        table, image = table.copy(), _FLAWS[1][:2]
        port = np.tensordot(weights[_MIX], table[_MIX], 1)
        table[image] = np.multiply.outer([1, 1j], port.conj())
        table[-1] = residual + np.tensordot(weights, table[:-1], 1)
        rows = (table / np.sqrt(variance)).reshape(len(table), -1).view(np.float64)
        gram, pull = rows @ rows.T, np.zeros(weights.size)
        sides = np.r_[-1, weights[_MIX].view(np.complex128)].conj()
        third = typical.min() * np.sum(1 / variance, axis=0) / 3
        pull[_TERMS] = np.r_[
            third.sum() / sides[1:], np.zeros(4), 2 * self._power @ third / sides
        ].view(np.float64)
        gram[:-1, -1] += pull
        return np.asarray(gram)


def _standing_out(fit: Posterior) -> list[list[int]]:
    """The delays and the kinds of flaw that chance cannot explain."""
    found = []
    # The pickup's delay is all but a change of the mix, so any small misfit passes for it. If it
    # is dropped, what stood out only beside it must go too.
    if variance := fit.covariance[0, 0]:
        if fit.significance([0]) > tuning.SIGNIFICANCE:
            found.append([0])
        else:
            weights = fit.weights - fit.covariance[0] * fit.weights[0] / variance
            fit = fit._replace(weights=weights)
    # Chance alone gives a group of n weights about the root of n sigmas.
    groups = [group for group in ([1], *_FLAWS) if fit.covariance[group[0], group[0]]]
    return found + [
        g for g in groups if fit.significance(g) > tuning.COVERAGE + np.sqrt(len(g) - 1)
    ]


def _solve(
    problem: _Problem, delays: FloatArray, held: bool
) -> tuple[FloatArray, FloatArray, float]:
    """Returns the first three fields of a `ReceiverFit`.

    It takes Gauss-Newton steps from the `delays` [2] of pickup and reflected, with every flaw free,
    and then with only those that stand out. `held` keeps the pickup's delay as it is.
    """
    size = _CURVATURE + 1 + 4 * (problem.summaries - 1)
    plain = [*range(_MIX.start, _MIX.stop), *range(_CURVATURE + 1, size)]
    # The forward monitor's wander in each summary, which is fitted only where it stands out.
    monitors = np.reshape(plain[4:], (-1, 4))[:, 2:].astype(int)

    def start(delays: FloatArray, creeps: bool = False) -> FloatArray:
        """The weights of ordinary least squares, with these delays and no flaws."""
        rows = problem.table(delays, 0j).reshape(size + 1, -1).view(np.float64)
        weights = np.r_[delays, np.zeros(size - 2)]
        fitted = plain + _CREEP * creeps
        weights[fitted] = np.linalg.lstsq(rows[fitted].T, rows[-1], rcond=None)[0]
        return np.asarray(weights)

    weights = start(delays)
    prior = np.full(weights.size, tuning.RECEIVER_FLAW)
    prior[:2] = tuning.LONGEST_DELAY * (not held), tuning.LONGEST_DELAY
    prior[plain] = 1 / tuning.RECEIVER_FLAW

    def step(weights: FloatArray, free: FloatArray, settled: bool = True) -> Posterior:
        """Gauss-Newton on the `free` weights. The covariance is that with all of them free."""
        delays, rest = weights[:2], np.r_[0, 0, weights[2:]]
        gram = problem.gram(problem.table(delays, complex(*weights[4:6])), rest, settled)
        centre = np.r_[-delays * (prior * free > 0)[:2], np.zeros(weights.size - 2)]
        # A filter's curvature goes as the square of its delay.
        prior[_CREEP], prior[_CURVATURE] = 1, problem.knows_noise * max(0.0, delays[0]) ** 2
        prior[_CREEP] = posterior(gram, prior, centre).significance(_CREEP) > tuning.SIGNIFICANCE
        prior[monitors] = 1
        wandered = posterior(gram, prior, centre)
        for pair in monitors:
            prior[pair] = wandered.significance(list(pair)) > tuning.COVERAGE
        whole = posterior(gram, prior, centre)
        found = (posterior(gram, prior * free, centre) if any(prior[free == 0]) else whole).weights
        found[:2] = delays + found[:2].clip(-1, 1)
        return Posterior(found, whole.covariance)

    # A few pulses cannot tell a small flaw from their own noise and misfit.
    free = np.ones(weights.size)
    free[_FLAWS[1] + _FLAWS[2]] = problem.knows_noise
    for settled in (not problem.knows_noise, not problem.knows_noise, True, True):
        fit = step(weights, free, settled)
        weights = fit.weights
    # A flaw that all channels share cannot be seen. But receivers that differ this little in a
    # kind of flaw are good ones, and hardly share a large one.
    good = tuning.GOOD_RECEIVER_FLAW, tuning.RECEIVER_FLAW
    if alike := [
        k for kind in _FLAWS[1:] if fit.odds_for(kind, *good) > tuning.COVERAGE for k in kind
    ]:
        prior[alike] = tuning.GOOD_RECEIVER_FLAW
        fit = step(weights, free)
        weights = fit.weights
    found = _standing_out(fit)
    flawed = any(group in found for group in _FLAWS)
    for group in [[0]] * (not held) + [[1]] + list(_FLAWS):
        if group not in found:
            free[group] = weights[group] = 0
    # A delay that was dropped leaves a residual for the mix to take up, which is no noise either.
    weights = weights if flawed else start(weights[:2], bool(weights[_CREEP].any()))
    for settled in (not problem.knows_noise, True, True) if flawed else (True,):
        weights = step(weights, free, settled).weights
    # Flaws that explain only a part of the misfit may stand for something else, and are uncertain.
    flaws = np.isin(np.arange(size), np.concatenate(_FLAWS)) * weights
    unexplained = problem.lasting(weights) / problem.lasting(start(weights[:2])) if flawed else 0.0
    covariance = fit.covariance + min(1.0, unexplained) * np.outer(flaws, flaws)
    terms = slice(_TERMS.stop)
    return weights[terms], covariance[terms, terms], float(weights[_CURVATURE])


def fit_receivers(
    pulses: ComplexArray,
    weights: FloatArray,
    windows: Windows,
    first: int,
    pickup_delay: float | None = None,
) -> ReceiverFit:
    """From raw pulses [pulses, 3 or 4, samples], which hold data from sample `first`.

    `weights` are their `summary_weights`. `pickup_delay` is in samples, if it is already known.
    """
    samples, block = pulses.shape[-1], windows.block
    peaks = np.sqrt(np.mean(np.abs(pulses[:, :3]) ** 2, axis=0).max(axis=1))
    mean = pulses[:, :3].mean(axis=0) / peaks[:, None]
    pulses = pulses[:, :3, : windows.end + 2 * windows.tail] / peaks[:, None]
    seen = _quiet_offsets(mean[:, : windows.on if first == windows.on else 0])
    if seen is None:
        # After eight time constants the field is gone too.
        seen = _quiet_offsets(mean[:, : windows.off + 8 * windows.tail // 3 : -1])
    quiet = np.zeros(3, np.complex128) if seen is None else seen

    # A delayed channel lacks samples at one end of the record. Before RF they can be made up.
    reach = min(tuning.LONGEST_DELAY, (samples - windows.off) // 2)
    start = max(0, first - 2 * block) if first == windows.on > 0 else first + reach
    stop = min(samples - reach, pulses.shape[-1] - reach)
    blocks = (stop - start) // block
    start = stop - blocks * block
    summaries = weighted_sums(weights, pulses).swapaxes(0, 1)
    whole = np.array(whole_delays(summaries, start, stop, block, reach), np.float64)
    if pickup_delay is not None:
        whole[0] = pickup_delay
    problem = _Problem(pulses - quiet[:, None], weights, (start, block, blocks), windows)
    return ReceiverFit(*_solve(problem, whole, pickup_delay is not None), peaks, seen)
