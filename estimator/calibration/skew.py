"""Brings a pickup with a delay or filter of its own in step with the other two channels."""

from collections.abc import Sequence

import numpy as np

from llrfdiag.estimator.model import FORWARD, PICKUP, REFLECTED, ComplexArray, Windows

__all__ = ["deskewed", "fit_taps"]

_LARGEST_TAP = 6.0


def _differences(wave: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    change = np.zeros(wave.size + 1, np.complex128)
    change[1:-1] = wave[1:] - wave[:-1]
    return change[:-1], change[1:]


def deskewed(pulse: ComplexArray, taps: tuple[float, float]) -> ComplexArray:
    """The pulse with its pickup corrected by its own backward and forward differences."""
    if taps == (0.0, 0.0):
        return pulse
    backward, forward = _differences(pulse[PICKUP])
    result = pulse.copy()
    result[PICKUP] += taps[0] * backward + taps[1] * forward
    return result


def fit_taps(pulses: Sequence[ComplexArray], windows: Windows) -> tuple[float, float]:
    """The taps for `deskewed`, or zeros unless they remove most of the coupler's residual.

    Only the kinks at RF on and off tell a late pickup from cross-talk, so this works on the mean
    pulse, whose noise would otherwise hide them.
    """
    length = min(windows.end, *(pulse.shape[1] for pulse in pulses))
    mean = np.mean([pulse[:3, :length] for pulse in pulses], axis=0)
    inner = slice(windows.on + 1, length - 1)
    columns = np.column_stack([mean[PICKUP], *_differences(mean[PICKUP])])[inner]
    waves = mean[[FORWARD, REFLECTED], inner].T
    rest = columns - waves @ np.linalg.lstsq(waves, columns, rcond=None)[0]
    real = np.vstack([rest.real, rest.imag])
    # One tap undoes a filter and the other a delay. Together they could rebuild the cavity's own
    # equation, which fits as well and is no skew.
    best, lowest = (0.0, 0.0), 0.5 * np.linalg.norm(real[:, 0])
    if lowest > 5e-5 * np.linalg.norm(columns[:, 0]):
        for index in (1, 2):
            tap = -float(np.linalg.lstsq(real[:, [index]], real[:, 0], rcond=None)[0][0])
            left = np.linalg.norm(real[:, 0] + tap * real[:, index])
            if left < lowest and abs(tap) < _LARGEST_TAP:
                best, lowest = ((tap, 0.0) if index == 1 else (0.0, tap)), left
    return best
