"""numba's decorator, with our settings and with types that mypy can follow."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

__all__ = ["compiled", "inlined"]

_Function = TypeVar("_Function", bound=Callable[..., Any])

# All of fast-math but the two flags that assume there is no NaN or infinity.
_OPTIONS = {
    "fastmath": {"nsz", "arcp", "contract", "reassoc"},
    "error_model": "numpy",
    "nogil": True,
}


def compiled(function: _Function) -> _Function:
    """Compile on first use, and keep the machine code on disk for the next start."""
    return cast(_Function, numba.njit(cache=True, **_OPTIONS)(function))


def inlined(function: _Function) -> _Function:
    """Compile into each caller, for the small steps of a per-sample loop."""
    return cast(_Function, numba.njit(forceinline=True, **_OPTIONS)(function))
