"""numba's decorators, with our options, types that mypy can follow, and a notice of compiling."""

import functools
import logging
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

from llrfdiag.estimator.notices import CANNOT_CACHE, COMPILING

# One record of named numbers. Compiled code reads it as `given[0].name`.
Settings = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])

# All of fast-math but the flags that assume there is no NaN or infinity.
_OPTIONS = {"fastmath": {"nsz", "arcp", "contract", "reassoc"}, "error_model": "numpy"}

_log = logging.getLogger(__name__)


class _Announcer(event.Listener):  # type: ignore[misc]
    """numba calls this before it compiles a function, and not when it loads one from its cache."""

    def __init__(self) -> None:
        # A program that imports llrfdiag may compile functions of its own, which we ignore.
        self.ours: set[object] = set()
        self._said = logging.NOTSET

    def on_start(self, started: Any) -> None:
        function = started.data["dispatcher"]
        if function in self.ours:
            kept = function.stats.cache_path is not None
            level, notice = (logging.INFO, COMPILING) if kept else (logging.WARNING, CANNOT_CACHE)
            if level > self._said:
                self._said = level
                _log.log(level, notice)

    def on_end(self, ended: Any) -> None:
        pass


_announcer = _Announcer()
event.register("numba:compile", _announcer)


@functools.cache
def _inlined_digest(folder: Path) -> int:
    """Of this file, and of those in the estimator and in that folder with an @inlined function."""
    paths = {
        path.resolve() for path in (*Path(__file__).parent.rglob("*.py"), *folder.glob("*.py"))
    }
    sources = [path.read_bytes() for path in paths]
    return sum(zlib.crc32(source) for source in sources if b"@inlined" in source) % 2**32


def compiled(function: _Function, *, nogil: bool = False) -> _Function:
    """Compile on first use, and keep the code on disk."""
    # numba notices edits only to a function's own file. The name is its cache key, so this makes
    # it notice edits to what it inlines from other files, and to these options.
    function.__qualname__ += f"_{_inlined_digest(Path(function.__code__.co_filename).parent):08x}"
    try:
        dispatcher = numba.njit(cache=True, nogil=nogil, **_OPTIONS)(function)
    except RuntimeError:
        # No writable place for the cache, as for a service account without a home.
        dispatcher = numba.njit(nogil=nogil, **_OPTIONS)(function)
    _announcer.ours.add(dispatcher)
    return cast(_Function, dispatcher)


def compiled_without_gil(function: _Function) -> _Function:
    """As `compiled`, and other threads run meanwhile. For a short call that costs too much."""
    return compiled(function, nogil=True)


def inlined(function: _Function) -> _Function:
    """Compile into each caller, for the small steps of a per-sample loop."""
    return cast(_Function, numba.njit(forceinline=True, **_OPTIONS)(function))


def inlined_in_order(function: _Function) -> _Function:
    """As `inlined`, with sums kept in order: on a few terms, vector code is slower."""
    return cast(_Function, numba.njit(forceinline=True, error_model="numpy")(function))


def settings(**fields: complex) -> Settings:
    """What a stage's compiled code needs to know. A named tuple takes far longer to pass."""
    kinds = [(name, np.asarray(value).dtype) for name, value in fields.items()]
    return np.array([tuple(fields.values())], np.dtype(kinds, align=True))
