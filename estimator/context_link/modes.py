"""A series as cosine modes without its daily and weekly cycles, and the spectra of its wander.

The modes of a wander are nearly independent, so generalised least squares is a weighted fit of
them. Gaps are closed up first. All of this is linear, so a link holds for the modes as it does
for the series.
"""

import itertools
import math

import numpy as np
import scipy.fft

from llrfdiag.estimator.context_link.screening import Indices
from llrfdiag.estimator.model import FloatArray

_DAY_S = 86400.0
_WEEK_S = 7 * _DAY_S
# In a shorter span a weekly cycle is one more slow wander.
_WEEKLY_FROM_S = 13 * _DAY_S
# A spectrum counts as flat within a band, whose edges have this ratio.
_BAND_RATIO = 1.3
# The spectra that are tried: see `Modes._spectra`.
_CORRELATIONS = (0.0, 0.2, 0.4, 0.6, 0.8, 0.93)
_SLOPES = (1, 2, 4)
_KNEE_RATIO = 2.0


class Modes:
    """The transform for one set of points of a grid. A series is a row, over those points."""

    def __init__(self, points: Indices, step_s: float) -> None:
        self.points = points
        # In radians for each point. The mean, which is mode 0, is left out.
        angles = np.pi * np.arange(1, points.size) / points.size
        # The cycles are fitted to the changes from point to point, where slow wander is small.
        self._differencing = 2 * np.sin(angles / 2)
        cycles = self._transform(_cycles(points, step_s)) * self._differencing
        self._cycles = np.linalg.inv(np.linalg.cholesky(cycles @ cycles.T)) @ cycles
        powers = np.arange(math.ceil(math.log(angles.size, _BAND_RATIO)))
        starts = np.unique((_BAND_RATIO**powers).astype(int)) - 1
        self.bands = [slice(*ends) for ends in itertools.pairwise([*starts, angles.size])]
        self.widths = np.diff(starts, append=angles.size)
        # The degrees of freedom that the cycles leave, in each mode and in each band.
        self.mode_freedom = 1 - np.sum(self._cycles**2, axis=0)
        self.freedom = np.add.reduceat(self.mode_freedom, starts)
        self.weights = 1 / self._spectra(np.add.reduceat(angles, starts) / self.widths)

    def of(self, series: FloatArray) -> FloatArray:
        """The modes of each row, less its cycles."""
        modes = self._transform(series) * self._differencing
        return np.asarray((modes - modes @ self._cycles.T @ self._cycles) / self._differencing)

    def in_time(self, modes: FloatArray) -> FloatArray:
        """The series, with a mean of 0, that has these modes."""
        return np.asarray(scipy.fft.idct(np.insert(modes, 0, 0.0, axis=-1), norm="ortho"))

    @staticmethod
    def _transform(series: FloatArray) -> FloatArray:
        return np.asarray(scipy.fft.dct(series, norm="ortho"))[..., 1:]

    @staticmethod
    def _spectra(angles: FloatArray) -> FloatArray:
        """S(w) = (1 + (knee / w)^slope) / (1 - 2 r cos w + r^2), a row for each choice of these.

        That is a fast wander with the correlation r from point to point, which below the knee
        turns into flicker noise, a random walk or a wandering rate.
        """
        octaves = math.ceil(math.log(angles[-1] / angles[0], _KNEE_RATIO))
        knees = angles[0] * _KNEE_RATIO ** np.arange(octaves + 1)
        slow = np.array([1 + (knee / angles) ** slope for knee in knees for slope in _SLOPES])
        fast = np.array([1 - 2 * r * np.cos(angles) + r**2 for r in _CORRELATIONS])
        return (slow[:, None] / fast).reshape(-1, angles.size)


def _cycles(points: Indices, step_s: float) -> FloatArray:
    """A row for each time of the week, or of the day, that is 1 at its points.

    The first is left out, as the mean stands for it.
    """
    weekly = (points[-1] - points[0]) * step_s >= _WEEKLY_FROM_S
    slots = (points * step_s % (_WEEK_S if weekly else _DAY_S)) // step_s
    return 1.0 * (slots == np.unique(slots)[1:, None])
