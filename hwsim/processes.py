"""The paper's random processes (section V-A): stationary, and continuous from pulse to pulse."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from llrfdiag.estimator.jit import compiled_without_gil
from llrfdiag.estimator.model import Cavity, FloatArray

_SINES = 3
_SINE_RANGE_HZ = (30.0, 600.0)
# Rows: detuning, forward drift, receiver drift, disturbance I and Q. Columns: wander, thermal.
_CORRELATION_S = np.array([[2.0, 120.0], [600.0, 600.0], [600.0, 600.0], [2.0, 2.0], [2.0, 2.0]])


@dataclass(frozen=True)
class Amplitudes:
    """The size of each process: rms, but for the bias, which is uniform within this bound."""

    # In half-bandwidths, so that they suit any cavity.
    detuning_bias: float = 0.012
    detuning_sines: float = 0.004
    detuning_wander: float = 0.004
    detuning_thermal: float = 0.008
    forward_wander_deg: float = 0.05
    forward_sines_deg: float = 0.01
    receiver_wander_deg: float = 0.05
    receiver_sines_deg: float = 0.01
    # In each of I and Q, as a share of the nominal drive. Its part in quadrature with the field
    # is the same data as a detuning of as many half-bandwidths, so it is kept small.
    disturbance: float = 5e-5
    # The change of beam current from pulse to pulse, as a share of it.
    beam_jitter: float = 0.01


HEALTHY = Amplitudes()
QUIET = Amplitudes(*[0.0] * 10)


@compiled_without_gil
def _sample(
    start: FloatArray, slope: FloatArray, sines: FloatArray, time_s: float, step_s: float, n: int
) -> FloatArray:
    traces = np.empty((len(start), n))
    phasors, turns = np.empty(_SINES, np.complex128), np.empty(_SINES, np.complex128)
    for row in range(len(start)):
        for index in range(_SINES):
            size, rate, phase = sines[0, row, index], sines[1, row, index], sines[2, row, index]
            phasors[index] = size * cmath.exp(1j * (rate * time_s + phase))
            turns[index] = cmath.exp(1j * rate * step_s)
        # The sinusoids advance side by side, so that no product waits for the one before it.
        for k in range(n):
            value = start[row] + slope[row] * k * step_s
            for index in range(_SINES):
                value += phasors[index].imag
                phasors[index] *= turns[index]
            traces[row, k] = value
    return traces


class Processes:
    """One realization: each row is a bias, sinusoids and two Ornstein-Uhlenbeck processes."""

    def __init__(
        self, size: Amplitudes, cavity: Cavity, period_s: float, rng: np.random.Generator
    ) -> None:
        hz, half = cavity.half_bandwidth_hz, size.disturbance / math.sqrt(2)
        slow_detuning = size.detuning_wander, size.detuning_thermal
        bias, sines, wander, thermal = np.array(
            [
                hz * np.array([size.detuning_bias, size.detuning_sines, *slow_detuning]),
                [0.0, size.forward_sines_deg, size.forward_wander_deg, 0.0],
                [0.0, size.receiver_sines_deg, size.receiver_wander_deg, 0.0],
                [0.0, half, half, 0.0],
                [0.0, half, half, 0.0],
            ]
        ).T
        shape = (len(bias), _SINES)
        weights = rng.uniform(0.2, 1.0, shape)
        weights *= math.sqrt(2) / np.linalg.norm(weights, axis=1, keepdims=True)
        rates = 2 * math.pi * rng.uniform(*_SINE_RANGE_HZ, shape)
        self._sines = np.array(
            [sines[:, None] * weights, rates, rng.uniform(0, 2 * math.pi, shape)]
        )
        self._bias = bias * rng.uniform(-1, 1, len(bias))
        rms = np.column_stack([wander, thermal])
        self._slow = rms * rng.standard_normal(rms.shape)
        self._keep = np.exp(-period_s / _CORRELATION_S)
        self._kick = rms * np.sqrt(1 - self._keep**2)
        self._rng, self._period_s, self._step_s = rng, period_s, cavity.sample_period_s
        self._time_s = 0.0

    def zero_drifts(self) -> None:
        """Let both chains wander off from zero, as they do after a calibration."""
        self._slow[1:3] = 0

    def next_pulse(self, samples: int) -> FloatArray:
        """Rows of detuning (Hz), forward and receiver drift (degrees), disturbance I and Q."""
        start = self._slow.sum(axis=1)
        kicks = self._kick * self._rng.standard_normal(self._kick.shape)
        self._slow = self._keep * self._slow + kicks
        slope = (self._slow.sum(axis=1) - start) / self._period_s
        traces = _sample(
            self._bias + start, slope, self._sines, self._time_s, self._step_s, samples
        )
        self._time_s += self._period_s
        return traces
