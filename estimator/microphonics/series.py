"""The least-squares fit of a stretch of pulses: a slow drift, steps, and sine waves.

    value(n) = cubic(n) + sum of h_i [n >= n_i] + sum of a_k cos(2 pi f_k n) + b_k sin(2 pi f_k n)

n is the pulse's slot, and f is in cycles a slot. Only the pulses that exist are fitted. A Fourier
transform would take each missed pulse for a zero, and show copies of every line.
A bin is the resolution in frequency: one cycle in the whole stretch.
"""

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.ndimage import gaussian_filter1d, median_filter

from llrfdiag.estimator.microphonics.stretches import Slots
from llrfdiag.estimator.model import FloatArray

_DRIFT_TERMS = 4
_MOST_STEPS = 4
# A jump is a step or a wild pulse if it is this many times the size that nine in ten stay below.
# For white noise that is 7 sigma.
_JUMP = 3.0
# The pulses on each side of a jump that show whether it lasts.
_LASTING = 8
# The least noise that is assumed, as a share of the usual change between pulses and of the value.
_LEAST_OF_CHANGE, _LEAST_OF_VALUE = 1e-3, 1e-7
# It keeps a fit solvable when the pulses cannot tell two of its terms apart.
_RIDGE = 1e-10


def _inverse(columns: FloatArray) -> FloatArray:
    """The covariance of the coefficients of columns [terms, pulses], for noise of variance 1."""
    normal = columns @ columns.T
    return np.linalg.inv(normal + np.diag(_RIDGE * (normal.diagonal() + columns.shape[1])))


class SeriesFit:
    """Holds the fit as it stands. Wild pulses leave `slots` as they are found."""

    def __init__(self, slots: Slots, values: FloatArray) -> None:
        self.span = int(slots[-1]) + 1
        self.slots, self._values = slots, values - np.median(values)
        self.least_noise = float(
            _LEAST_OF_CHANGE * np.median(np.abs(np.diff(values)))
            + _LEAST_OF_VALUE * max(1.0, np.median(np.abs(values)))
        )
        self.frequencies: FloatArray = np.empty(0)
        self.steps: list[int] = []
        self.residual = self._values
        self.take_out_jumps()
        self._solve()

    def waves(self, slots: Slots) -> FloatArray:
        """Each fitted sine wave at these slots [waves, slots]."""
        return np.asarray(np.einsum("kp,kpn->kn", self.amplitudes, self._cos_sin(slots)))

    def filled(self, values: FloatArray) -> FloatArray:
        """Values [pulses] at every slot. Gaps get the local mean: a drift then has no copies."""
        if self.slots.size == self.span:
            return values.copy()
        known, spread = np.zeros((2, self.span))
        known[self.slots], spread[self.slots] = 1, values
        slow = gaussian_filter1d(spread, 4.0) / (gaussian_filter1d(known, 4.0) + 1e-3)
        return np.asarray(slow + known * (spread - slow) / known.mean())

    def _cos_sin(self, slots: Slots) -> FloatArray:
        phases = 2 * np.pi * np.outer(self.frequencies, slots - self.span / 2)
        return np.stack((np.cos(phases), np.sin(phases)), axis=1)

    def _solve(self) -> None:
        """Fit all but the frequencies. The waves' terms come first, in pairs."""
        count, x = self.frequencies.size, 2 * self.slots / self.span - 1
        self._columns = np.vstack(
            (
                self._cos_sin(self.slots).reshape(2 * count, x.size),
                np.vander(x, _DRIFT_TERMS).T,
                *(self.slots >= step for step in self.steps),
            )
        )
        self._covariance = _inverse(self._columns)
        fitted = self._covariance @ (self._columns @ self._values)
        self.amplitudes = fitted[: 2 * count].reshape(count, 2)
        self.residual = self._values - fitted @ self._columns

    def explained(self, drift_cycles: int) -> FloatArray:
        """For each wave, how much the residual's sum of squares would grow without it.

        The drift may then also take any shape with up to `drift_cycles` cycles in the stretch.
        """
        columns, covariance, pairs = self._columns, self._covariance, self.amplitudes
        if drift_cycles:
            # These are cos(pi k n / span), for k up to twice the cycles.
            shapes = chebvander(np.cos(np.pi * self.slots / self.span), 2 * drift_cycles)
            columns = np.vstack((columns, shapes.T[_DRIFT_TERMS:]))
            covariance = _inverse(columns)
            pairs = (covariance @ (columns @ self._values))[: pairs.size].reshape(-1, 2)
        blocks = (covariance[at : at + 2, at : at + 2] for at in range(0, pairs.size, 2))
        return np.array([p @ np.linalg.solve(b, p) for p, b in zip(pairs, blocks, strict=True)])

    def _with_slopes(self) -> FloatArray:
        """The columns, and then the fit's change for a shift of each wave by one cycle a span."""
        count = self.frequencies.size
        cos, sin = self._columns[0 : 2 * count : 2], self._columns[1 : 2 * count : 2]
        turned = self.amplitudes[:, 1:] * cos - self.amplitudes[:, :1] * sin
        return np.vstack((self._columns, turned * 2 * np.pi * (self.slots / self.span - 0.5)))

    def full_covariance(self) -> FloatArray:
        """For noise of variance 1: the waves' pairs first, and their frequencies last, in bins."""
        return _inverse(self._with_slopes())

    def set_frequencies(self, frequencies: FloatArray) -> None:
        """Fit with waves near these frequencies, which Gauss-Newton steps then refine."""
        # At half the pulse rate itself a wave has no slope to follow.
        lowest, highest = 1 / self.span, 0.5 - 0.02 / self.span
        self.frequencies = np.clip(frequencies, lowest, highest)
        self._solve()
        for _ in range(4 if frequencies.size else 0):
            columns, before = self._with_slopes(), self.residual @ self.residual
            shift = (_inverse(columns) @ (columns @ self.residual))[-frequencies.size :]
            moved = self.frequencies + np.clip(shift, -0.25, 0.25) / self.span
            self.frequencies = np.clip(moved, lowest, highest)
            self._solve()
            if before - self.residual @ self.residual < before / self.slots.size:
                break

    def take_out_jumps(self) -> None:
        """Drop the wild pulses that the residual shows, and give each lasting jump a step."""
        jumps = np.abs(np.diff(self.residual))
        limit = _JUMP * max(float(np.quantile(jumps, 0.9)), self.least_noise)
        if jumps.max() < limit:
            return
        tame = np.abs(self.residual - median_filter(self.residual, 5, mode="mirror")) < limit
        self.slots, self._values, rest = self.slots[tame], self._values[tame], self.residual[tame]
        jumps = np.abs(np.diff(rest))
        for at in np.argsort(-jumps)[: _MOST_STEPS - len(self.steps)] + 1:
            before, after = rest[max(0, at - _LASTING) : at], rest[at : at + _LASTING]
            if jumps[at - 1] > limit and abs(np.median(after) - np.median(before)) > limit / 2:
                self.steps.append(int(self.slots[at]))
        self._solve()
