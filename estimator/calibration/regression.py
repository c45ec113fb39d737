"""The linear algebra that the steps of the calibration share."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from llrfdiag.estimator import tuning
from llrfdiag.estimator.model import ComplexArray, FloatArray


class Posterior(NamedTuple):
    """Fitted weights [terms] and their covariance [terms, terms]."""

    weights: FloatArray
    covariance: FloatArray

    def significance(self, terms: list[int]) -> float:
        """sqrt(m' C^-1 m): by how many sigmas a group of weights m differs from zero."""
        own = self.weights[terms]
        scaled = np.linalg.solve(self.covariance.take(terms, 0).take(terms, 1), own)
        return float(np.sqrt(abs(own @ scaled)))

    def odds_for(self, terms: list[int], narrow: float, wide: float) -> float:
        """The log odds that a group of weights has the prior sigma `narrow`, and not `wide`.

        The estimate must have been made under the wide one.
        """
        own, extra = self.weights[terms], narrow**-2 - wide**-2
        spread = np.eye(len(terms)) + extra * self.covariance[np.ix_(terms, terms)]
        cost = np.linalg.slogdet(spread)[1] + extra * own @ np.linalg.solve(spread, own)
        return float(len(terms) * np.log(wide / narrow) - cost / 2)


def posterior(gram: FloatArray, prior: FloatArray, centre: FloatArray | None = None) -> Posterior:
    """Least squares under a Gaussian prior, from a Gram matrix [terms + 1, terms + 1].

        covariance = (A' A + diag(prior^-2))^-1,    weights = centre + covariance A' (y - A centre)

    prior, centre [terms]: each weight's sigma and expected value. A sigma of 0 holds the weight.
    """
    centre = np.zeros(prior.size) if centre is None else centre
    (free,) = np.nonzero(prior > 0)
    normal = gram.take(free, 0).take(free, 1) + np.diag(prior[free] ** -2.0)
    # Clean data fix some weights a trillion times better than others, so scale before inverting.
    scale = np.abs(normal.diagonal()) ** -0.5
    values, vectors = np.linalg.eigh(scale[:, None] * normal * scale)
    vectors *= scale[:, None]
    covariance = np.zeros((prior.size, prior.size))
    covariance[free[:, None], free] = vectors / np.maximum(np.abs(values), 1e-14) @ vectors.T
    return Posterior(centre + covariance @ (gram[:-1, -1] - gram[:-1, :-1] @ centre), covariance)


def _energy(waves: NDArray[np.inexact]) -> float:
    return float(np.vdot(waves, waves).real)


def correlated(residual: NDArray[np.inexact]) -> float:
    """How many neighbouring entries of a residual [..., rows] count as one independent entry.

    That is (1 + r) / (1 - r) for a correlation r between neighbours, and 1 for white noise.
    """
    whole, rough = _energy(residual), _energy(residual[..., 1:] - residual[..., :-1])
    return float(min(max(4 * whole / (rough + 1e-300) - 1, 1), residual.shape[-1]))


def block_means(waves: ComplexArray, start: int, block: int, blocks: int) -> ComplexArray:
    """From [..., samples] to [..., blocks]."""
    cut = waves[..., start : start + block * blocks]
    return np.asarray(cut.reshape(*cut.shape[:-1], blocks, block) @ np.full(block, 1 / block))


def weighted_sums(weights: FloatArray, pulses: ComplexArray) -> ComplexArray:
    """From real weights [sums, pulses] and pulses [pulses, ...] to [sums, ...]."""
    parts = np.ascontiguousarray(pulses, np.complex128).view(np.float64)
    return np.tensordot(weights, parts, 1).view(np.complex128)


def rms(waves: NDArray[np.inexact]) -> float:
    """Over all axes."""
    return float(np.sqrt(np.divide(_energy(waves), waves.size)))


def white_noise(waves: ComplexArray) -> float:
    """The rms in each of I and Q of waves [..., samples], from their second differences.

    The median leaves out the edges. For Gaussian noise it is 12 ln 2 times the variance.
    """
    bends = np.abs(np.diff(waves, 2)) ** 2
    return float(np.sqrt(np.median(bends) / (12 * np.log(2)))) if bends.size else 0.0


def summary_weights(forward: ComplexArray) -> FloatArray:
    """Orthonormal weights [summaries, pulses] that sum many pulses up in a few.

    The first summary is their mean, and the rest are the main ways in which their forward waves
    [pulses, blocks] differ, such as beam and detuning. An equation that is linear in its unknowns
    holds for any weighted sum of pulses, and the sums have far less noise for their signal.
    """
    pulses = len(forward)
    centred = (forward - forward.mean(axis=0)).view(np.float64)
    values, vectors = np.linalg.eigh(centred @ centred.T)
    # Noise alone spreads the values over a few times their median.
    bar = tuning.SIGNIFICANCE * np.median(values[: (pulses + 1) // 2 + 1]) * (pulses > 4)
    bar = max(bar, tuning.LEAST_NOISE**2 * float(np.sum(np.abs(forward) ** 2)))
    main = [k for k in range(pulses - 1, max(0, pulses - 4), -1) if values[k] > bar]
    return np.vstack([np.full(pulses, pulses**-0.5), vectors[:, main].T])


def noise_weights(summaries: FloatArray) -> FloatArray:
    """As many further weights [summaries, pulses], at right angles to those; or zeros."""
    count, pulses = summaries.shape
    if pulses < 2 * count:
        return np.zeros_like(summaries)
    draws = np.random.default_rng(0).standard_normal(summaries.shape)
    return np.asarray(np.linalg.qr(np.vstack([summaries, draws]).T)[0].T[count:])
