"""numba's decorator, with our settings and with types that mypy can follow."""

import functools
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

__all__ = [
    "Settings",
    "compiled",
    "compiled_without_gil",
    "inlined",
    "inlined_in_order",
    "settings",
]

# One record of named numbers. Compiled code reads it as `given[0].name`.
Settings = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])

# All of fast-math but the flags that assume there is no NaN or infinity.
_OPTIONS = {"fastmath": {"nsz", "arcp", "contract", "reassoc"}, "error_model": "numpy"}


@functools.cache
def _steps_digest(folder: Path) -> int:
    """Of the files, in the estimator and in that folder, whose steps other files can inline."""
    paths = {
        path.resolve() for path in (*Path(__file__).parent.rglob("*.py"), *folder.glob("*.py"))
    }
    sources = [path.read_bytes() for path in paths]
    return sum(zlib.crc32(source) for source in sources if b"@inlined" in source) % 2**32


def _cached(function: _Function, *, nogil: bool) -> _Function:
    # numba notices edits only to a function's own file. The name is its cache key, so this makes
    # it notice edits to the steps that it takes from other files, and to these options.
    function.__qualname__ += f"_{_steps_digest(Path(function.__code__.co_filename).parent):08x}"
    try:
        return cast(_Function, numba.njit(cache=True, nogil=nogil, **_OPTIONS)(function))
    except RuntimeError:
        # No writable place for the cache, as for a service account without a home.
        return cast(_Function, numba.njit(nogil=nogil, **_OPTIONS)(function))


def compiled_without_gil(function: _Function) -> _Function:
    """As `compiled`, and other threads run meanwhile. For a short call that costs too much."""
    return _cached(function, nogil=True)


def compiled(function: _Function) -> _Function:
    """Compile on first use, and keep the code on disk."""
    return _cached(function, nogil=False)


def inlined_in_order(function: _Function) -> _Function:
    """As `inlined`, with sums kept in order: on a few terms, vector code is slower."""
    return cast(_Function, numba.njit(forceinline=True, error_model="numpy")(function))


def inlined(function: _Function) -> _Function:
    """Compile into each caller, for the small steps of a per-sample loop."""
    return cast(_Function, numba.njit(forceinline=True, **_OPTIONS)(function))


def settings(**fields: complex) -> Settings:
    """What a stage's compiled code needs to know. A named tuple takes far longer to pass."""
    kinds = [(name, np.asarray(value).dtype) for name, value in fields.items()]
    return np.array([tuple(fields.values())], np.dtype(kinds, align=True))
