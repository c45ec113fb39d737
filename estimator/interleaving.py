"""From separate I and Q, or amplitude and phase, to complex samples.

numpy would give up the GIL for this, and getting it back costs an IOC more than the copy does.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrfdiag.estimator.jit import compiled, compiled_in_order
from llrfdiag.estimator.lanes import LANES, joined, put, take, where
from llrfdiag.estimator.model import ComplexArray, FloatArray, IntArray

# Those in which Channel Access gives a waveform. Any other is converted to the first.
_TYPES = tuple(map(np.dtype, (np.float64, np.float32, np.int32, np.int16)))


@compiled
def _join(real: NDArray[Any], imag: NDArray[Any], pulse: ComplexArray, row: int) -> None:
    wave = pulse[row]
    for k in range(wave.size):
        wave[k] = complex(real[k], imag[k])


@compiled
def _unpack(packed: NDArray[Any], blocks: IntArray, pulse: ComplexArray) -> None:
    samples = pulse.shape[1]
    for row in range(blocks.size):
        real = packed[2 * samples * blocks[row] :]
        _join(real, real[samples:], pulse, row)


@compiled_in_order
def _from_polar(
    amplitude: FloatArray, phase: FloatArray, quarter: float, wave: ComplexArray
) -> None:
    for k in range(0, wave.size, LANES):
        size, angle = take(amplitude, k), take(phase, k)
        quarters = np.floor(angle / quarter + 0.5)
        rest = (angle - quarters * quarter) * (math.pi / 2 / quarter)
        # Within an eighth of a turn, eight terms of each series leave less than the rounding.
        square, cos, sinc = rest * rest, 1.0, 1.0
        for n in range(16, 0, -2):
            cos = 1 - square * (1 / (n * (n - 1))) * cos
            sinc = 1 - square * (1 / (n * (n + 1))) * sinc
        quadrant, z = quarters - 4 * np.floor(quarters / 4), joined(cos, sinc * rest)
        z = where((quadrant == 1) | (quadrant == 3), joined(-z.imag, z.real), z)
        # Hardware gives NaN for the phase of nothing, and that sample is simply zero.
        put(wave, k, where(size == 0, 0.0, where(quadrant >= 2, -z, z) * size))


def _is_plain(values: NDArray[Any]) -> bool:
    """Whether it is as Channel Access gives it. Every other kind would be compiled anew."""
    flags = values.flags
    return not flags.writeable and flags.c_contiguous and flags.aligned and values.dtype in _TYPES


def _plain(values: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    values = np.require(values, dtype if dtype in _TYPES else _TYPES[0], ("C", "A")).view()
    values.flags.writeable = False
    return values


def unpack(packed: NDArray[Any], blocks: IntArray, pulse: ComplexArray) -> None:
    """Fill a pulse [channels, samples] from blocks of all I and then all Q, in that order."""
    _unpack(packed if _is_plain(packed) else _plain(packed, packed.dtype), blocks, pulse)


def join(real: NDArray[Any], imag: NDArray[Any], pulse: ComplexArray, row: int) -> None:
    """Fill one row of a contiguous pulse [channels, samples] from arrays of its length."""
    if not (real.dtype == imag.dtype and _is_plain(real) and _is_plain(imag)):
        dtype = np.result_type(real, imag)
        real, imag = _plain(real, dtype), _plain(imag, dtype)
    _join(real, imag, pulse, row)


def from_polar(
    amplitude: NDArray[Any], phase: NDArray[Any], turn: float, wave: ComplexArray
) -> None:
    """Fill a contiguous wave with amplitude exp(2 pi j phase / turn), from arrays of its length.

    numpy's sine and cosine would take longer than all of the analysis.
    """
    _from_polar(_plain(amplitude, _TYPES[0]), _plain(phase, _TYPES[0]), turn / 4, wave)


def warm_up_interleaving() -> None:
    """Load or compile all that the functions above may need."""
    pulse = np.empty((1, 1), np.complex128)
    from_polar(np.zeros(1), np.zeros(1), 360.0, pulse[0])
    for dtype in _TYPES:
        unpack(np.zeros(2, dtype), np.zeros(1, np.int64), pulse)
        join(np.zeros(1, dtype), np.zeros(1, dtype), pulse, 0)
