"""From separate I and Q to complex samples.

numpy would give up the GIL for this, and getting it back costs an IOC more than the copy does.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrfdiag.estimator.jit import compiled
from llrfdiag.estimator.model import ComplexArray, IntArray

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


def warm_up_interleaving() -> None:
    """Load or compile all that `unpack` and `join` may need."""
    pulse = np.empty((1, 1), np.complex128)
    for dtype in _TYPES:
        unpack(np.zeros(2, dtype), np.zeros(1, np.int64), pulse)
        join(np.zeros(1, dtype), np.zeros(1, dtype), pulse, 0)
