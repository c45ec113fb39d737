"""numba's decorators, with our options, types that mypy can follow, and a notice of compiling."""

import functools
import logging
import re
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

_IMPORT = re.compile(r"^from llrfdiag\.estimator([\w.]*) import (\([^)]*|.*)", re.MULTILINE)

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
def _sources(path: Path) -> dict[Path, int]:
    """The checksum of this file, and of each that it imports from the estimator, however deeply."""
    source = path.read_bytes()
    found = {path: zlib.crc32(source)}
    for module, names in _IMPORT.findall(source.decode()):
        for name in (module, *(f"{module}.{it}" for it in re.findall(r"\w+", names))):
            imported = Path(__file__).parent.joinpath(*name.split(".")).with_suffix(".py")
            found |= _sources(imported.resolve()) if imported.is_file() else {}
    return found


def compiled(function: _Function, **options: object) -> _Function:
    """Compile on first use, and keep the code on disk."""
    # numba notices edits only to a function's own file. The name is its cache key, so this makes
    # it notice edits to the constants and functions of other files, and to these options.
    checksums = _sources(Path(function.__code__.co_filename).resolve()).values()
    function.__qualname__ += f"_{sum(checksums) % 2**32:08x}"
    options = _OPTIONS | options
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # No writable place for the cache, as for a service account without a home.
        dispatcher = numba.njit(**options)(function)
    _announcer.ours.add(dispatcher)
    return cast(_Function, dispatcher)


def compiled_without_gil(function: _Function) -> _Function:
    """As `compiled`, and other threads run meanwhile. For a short call that costs too much."""
    return compiled(function, nogil=True)


def compiled_exactly(function: _Function) -> _Function:
    """As `compiled`, and it rounds as the interpreter does."""
    return compiled(function, fastmath=False)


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
