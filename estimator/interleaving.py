"""From separate I and Q to complex samples."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrfdiag.estimator.jit import compiled
from llrfdiag.estimator.model import ComplexArray, FloatArray, IntArray


@compiled
def _interleave(packed: FloatArray, blocks: IntArray, pulse: ComplexArray) -> None:
    samples = pulse.shape[1]
    for row in range(blocks.size):
        real = packed[2 * samples * blocks[row] :]
        imag, wave = real[samples:], pulse[row]
        for k in range(samples):
            wave[k] = complex(real[k], imag[k])


def unpack(packed: NDArray[Any], blocks: IntArray, pulse: ComplexArray) -> None:
    """Fill a pulse [channels, samples] from blocks of all I and then all Q, in that order.

    numpy would give up the GIL for this, and getting it back costs an IOC more than the copy does.
    """
    packed = np.ascontiguousarray(packed, np.float64)
    if packed.flags.writeable:
        # One type of array needs only one compiled function.
        packed = packed.view()
        packed.flags.writeable = False
    _interleave(packed, blocks, pulse)
