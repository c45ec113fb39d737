"""The statistics of one case's errors over the flattop."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrfdiag.estimator.jit import compiled_without_gil
from llrfdiag.estimator.model import ComplexArray, FloatArray
from llrfdiag.estimator.phasor import angle, inverse, power
from llrfdiag.hwsim.program import Program
from llrfdiag.hwsim.study.realization import StudyRun

# Each error, and the power of ten of its lowest threshold.
ERRORS = {
    "amplitude_percent": -4,
    "phase_deg": -4,
    "detuning_hz": -1,
    "forward_drift_deg": -4,
    "receiver_drift_deg": -4,
}
_PER_DECADE = 10
_COUNT = 6 * _PER_DECADE + 1
_LOWEST = tuple(ERRORS.values())


def thresholds(error: str) -> list[float]:
    """Six decades of thresholds, ten to the decade."""
    return [10 ** (ERRORS[error] + n / _PER_DECADE) for n in range(_COUNT)]


@compiled_without_gil
def _exceeded(size: float, row: int) -> int:
    """How many thresholds lie below a size. An estimate that is missing exceeds them all."""
    place = _PER_DECADE * (math.log(max(size, 1e-300)) / math.log(10) - _LOWEST[row])
    return max(0, math.ceil(place)) if size == size and place < _COUNT else _COUNT


@compiled_without_gil
def _add(
    counts: NDArray[np.int64],
    sums: FloatArray,
    field: ComplexArray,
    setpoint: ComplexArray,
    misses: FloatArray,
) -> None:
    sizes = np.empty((len(_LOWEST), len(field)))
    for k in range(len(field)):
        ratio = field[k] * inverse(setpoint[k])
        sizes[0, k] = 100 * abs(math.sqrt(power(ratio)) - 1)
        sizes[1, k] = abs(math.degrees(angle(ratio)))
        for row in range(3):
            sizes[2 + row, k] = abs(misses[row, k])
    for row in range(len(_LOWEST)):
        total = squares = known = 0.0
        for size in sizes[row]:
            counts[0, row, _exceeded(size, row)] += 1
            total += size
            if size == size:
                squares, known = squares + size * size, known + 1
        sums[0, row] += squares
        sums[1, row] += known
        counts[1, row, _exceeded(total / len(field), row)] += 1


class Tally:
    """Histograms and sums, so that memory does not grow with the realizations."""

    def __init__(self) -> None:
        # Of each sample's error, and of each realization's mean error.
        self._counts = np.zeros((2, len(ERRORS), _COUNT + 1), np.int64)
        # Of the squares of the errors that are known, and of their number.
        self._sums = np.zeros((2, len(ERRORS)))

    def add(self, outcome: StudyRun, program: Program) -> None:
        """Count one realization."""
        flattop = slice(program.flattop, program.rf_off)
        misses = outcome.estimates[:, flattop] - outcome.truth[:, flattop]
        _add(self._counts, self._sums, outcome.field[flattop], program.setpoint[flattop], misses)

    def merge(self, other: "Tally") -> None:
        """Count another tally's realizations too."""
        self._counts += other._counts
        self._sums += other._sums

    def summary(self) -> dict[str, dict[str, Any]]:
        """For each error, its rms and its likelihoods of exceeding each of `thresholds`."""
        totals = self._counts.sum(axis=2, keepdims=True)
        likelihoods = (totals - self._counts.cumsum(axis=2)[..., :-1]) / totals
        return {
            error: {
                "rms": math.sqrt(squares / known) if known else None,
                "unknown_share": float(1 - known / totals[0, row, 0]),
                "likelihood": likelihoods[0, row].tolist(),
                "likelihood_of_mean": likelihoods[1, row].tolist(),
            }
            for row, (error, (squares, known)) in enumerate(zip(ERRORS, self._sums.T, strict=True))
        }
