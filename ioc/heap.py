"""Gives freed memory back to the system."""

import ctypes
import functools
from collections.abc import Callable


@functools.cache
def _malloc_trim() -> Callable[[int], int] | None:
    return getattr(ctypes.CDLL(None), "malloc_trim", None)


def trim_heap() -> None:
    """glibc would keep all that the worst burst of queued waveforms ever took."""
    if trim := _malloc_trim():
        trim(0)
