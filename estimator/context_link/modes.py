"""A series as cosine modes without its daily and weekly cycles, and the spectra of its wander.

The modes of a wander are nearly independent, so generalised least squares is a weighted fit of
them. Gaps are closed up first. All of this is linear, so a link holds for the modes as it does
for the series.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from llrfdiag.estimator.context_link.screening import Indices
from llrfdiag.estimator.model import FloatArray

_DAY_S = 86400.0
_WEEK_S = 7 * _DAY_S
# With readings of less time than this, a weekly cycle or a ramp's bend would take up most of what
# the weather does, and they count as wander.
_LONG_S = 12 * _DAY_S
# A spectrum counts as flat within a band, whose edges have this ratio.
_BAND_RATIO = 1.3
# The spectra that are tried: see `Modes._spectra`.
_CORRELATIONS = (0.0, 0.2, 0.4, 0.6, 0.8, 0.93)
_SLOPES = (1, 2, 4)
_KNEE_RATIO = 2.0


class Spectrum(NamedTuple):
    """One over a wander's power, at some frequencies in radians for each point."""

    angles: FloatArray
    weights: FloatArray


class Modes:
    """The transform for one set of points of a grid. A series is a row, over those points.

    The cycles are fitted with the weights of `spectrum`. Without one this is a first look: only
    the daily cycle is fitted, with a random walk's weights, which no slow wander can upset.
    """

    def __init__(self, points: Indices, step_s: float, spectrum: Spectrum | None = None) -> None:
        self.points, self._step_s = points, step_s
        self._long = points.size * step_s >= _LONG_S
        # In radians for each point. The mean, which is mode 0, is left out.
        angles = np.pi * np.arange(1, points.size) / points.size
        self._whitening = np.sin(angles / 2)
        if spectrum:
            self._whitening = np.exp(np.interp(np.log(angles), *np.log(spectrum)) / 2)
        weekly = spectrum and self._long
        cycles = self._transform(_cycles(points, step_s, _WEEK_S if weekly else _DAY_S))
        cycles *= self._whitening
        self._cycles = np.linalg.inv(np.linalg.cholesky(cycles @ cycles.T)) @ cycles
        powers = np.arange(math.ceil(math.log(angles.size, _BAND_RATIO)))
        starts = np.unique((_BAND_RATIO**powers).astype(int)) - 1
        self.bands = [slice(*ends) for ends in itertools.pairwise([*starts, angles.size])]
        self.widths = np.diff(starts, append=angles.size)
        # The degrees of freedom that the cycles leave, in each mode and in each band.
        self.mode_freedom = 1 - np.sum(self._cycles**2, axis=0)
        self.freedom = np.add.reduceat(self.mode_freedom, starts)
        self._angles = np.add.reduceat(angles, starts) / self.widths
        # [spectrum, band]
        self.weights = 1 / self._spectra(self._angles)

    @functools.cached_property
    def ageing(self) -> FloatArray:
        """The modes of a ramp, which in a long span may bend."""
        times = self.points - self.points.mean()
        return self.of(np.array([times, times**2] if self._long else [times]))

    def weekend(self, series: FloatArray) -> list[FloatArray]:
        """In a span too short for a weekly cycle: the daily profile on the two days that lack it.

        Working hours would otherwise link all that follows them. The profile counts from its
        median, and a day begins where it is nearest to that. It is empty without such days.
        """
        if self._long:
            return []
        times_s, series = self.points * self._step_s, series - np.median(series)
        slots = np.unique(times_s % _DAY_S // self._step_s, return_inverse=True)[1]
        profile = (np.bincount(slots, series) / np.bincount(slots))[slots]
        rest, profile = series - profile, profile - np.median(profile)
        days = (times_s - times_s[np.abs(profile).argmin()]) // _DAY_S
        rows = (profile * ((days - first) % 7 < 2) for first in range(7))
        # Without its profile, the series is nearer to its median there than with it.
        lacking = [it for it in rows if -it @ rest > it @ it / 2]
        return sorted(lacking, key=lambda it: it @ rest / math.sqrt(it @ it))[:1]

    def spectrum(self, row: int) -> Spectrum:
        """One of those that are tried."""
        return Spectrum(self._angles, self.weights[row])

    def of(self, series: FloatArray) -> FloatArray:
        """The modes of each row, less its cycles."""
        modes = self._transform(series) * self._whitening
        return np.asarray((modes - modes @ self._cycles.T @ self._cycles) / self._whitening)

    def in_time(self, modes: FloatArray) -> FloatArray:
        """Whitened modes as moments, in two ways: [..., way, moment].

        A spike in white noise comes to one moment by cosines, and a step in a random walk by sines.
        """
        cosines = scipy.fft.idct(np.insert(modes, 0, 0.0, axis=-1), norm="ortho")
        sines = np.insert(scipy.fft.idst(modes, type=1, norm="ortho"), 0, 0.0, axis=-1)
        return np.stack([cosines, sines], axis=-2)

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
        return np.asarray(slow[:, None] / fast).reshape(-1, angles.size)


def _cycles(points: Indices, step_s: float, period_s: float) -> FloatArray:
    """A row for each time within the period, that is 1 at its points.

    The first is left out, as the mean stands for it.
    """
    slots = points * step_s % period_s // step_s
    return np.asarray(slots == np.unique(slots)[1:, None], float)
