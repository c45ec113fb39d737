"""numba's decorators, with our options, types that mypy can follow, and a notice of compiling."""

import contextlib
import functools
import logging
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

from llrfdiag.estimator.linking import linking_only
from llrfdiag.estimator.notices import CANNOT_CACHE, COMPILING, before_compiling
from llrfdiag.estimator.sources import checksum, remove_outdated

# One record of named numbers. Compiled code reads it as `given[0].name`.
Settings = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])

# All of fast-math but the flags that assume there is no NaN or infinity.
_OPTIONS = {
    "fastmath": {"nsz", "arcp", "contract", "reassoc"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}

_log = logging.getLogger(__name__)


class _Compiling(event.Listener):  # type: ignore[misc]
    """numba calls this around compiling a function, and not when it loads one from its cache."""

    def __init__(self) -> None:
        # A program that imports llrfdiag may compile functions of its own, which we ignore.
        self.ours: set[object] = set()
        self._said = logging.NOTSET
        self._open: list[contextlib.ExitStack] = []

    def on_start(self, started: Any) -> None:
        function = started.data["dispatcher"]
        if function not in self.ours:
            return
        self._open.append(contextlib.ExitStack())
        self._open[-1].enter_context(linking_only(function.targetctx))
        if cache := function.stats.cache_path:
            remove_outdated(Path(cache), Path(function.__code__.co_filename), function.__module__)
            while before_compiling:
                before_compiling.pop()()
        level, notice = (logging.INFO, COMPILING) if cache else (logging.WARNING, CANNOT_CACHE)
        if level > self._said:
            self._said = level
            _log.log(level, notice)

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"] in self.ours:
            self._open.pop().close()


_compiling = _Compiling()
event.register("numba:compile", _compiling)


def compiled(function: _Function, **options: object) -> _Function:
    """Compile on first use, and keep the code on disk."""
    # The name is numba's cache key.
    function.__qualname__ += f"_{checksum(function.__module__)}"
    options = _OPTIONS | options
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # No writable place for the cache, as for a service account without a home.
        dispatcher = numba.njit(**options)(function)
    _compiling.ours.add(dispatcher)
    return cast(_Function, dispatcher)


def _either(from_python: Callable[..., Any], from_compiled: Any) -> Callable[..., Any]:
    both = functools.update_wrapper(functools.partial(from_python), from_compiled.py_func)
    # numba's type holds the function only weakly.
    vars(both).update(_numba_type_=numba.typeof(from_compiled), from_compiled=from_compiled)
    return both


def interpret(*modules: ModuleType) -> None:
    """Have Python run the source of `inlined` steps, and of all that these modules compile."""
    names = tuple(f"{module.__name__}." for module in modules)
    chosen = {id(it) for it in _compiling.ours if f"{it.__module__}.".startswith(names)}
    for module in [it for name, it in sys.modules.items() if name.startswith("llrfdiag.")]:
        for name, value in vars(module).items():
            if function := value if id(value) in chosen else getattr(value, "from_compiled", None):
                setattr(module, name, _either(functools.partial(_run_source, function), function))


def _run_source(function: Any, *arguments: Any) -> Any:
    # Of numpy's arrays, only this kind lets `Settings` be read as compiled code reads them.
    named = (
        it.view(np.recarray) if isinstance(it, np.ndarray) and it.dtype.names else it
        for it in arguments
    )
    with np.errstate(all="ignore"):
        return function.py_func(*named)


def compiled_without_gil(function: _Function) -> _Function:
    """As `compiled`, and other threads run meanwhile. For a short call that costs too much."""
    return compiled(function, nogil=True)


def compiled_exactly(function: _Function) -> _Function:
    """As `compiled`, and it rounds as the interpreter does."""
    return compiled(function, fastmath=False)


def compiled_in_order(function: _Function) -> _Function:
    """As `compiled`, with sums kept in order, for a loop whose speed hangs on that."""
    return compiled(function, fastmath={"nsz", "contract"})


def inlined(function: _Function, **options: object) -> _Function:
    """Compile into each caller, for the small steps of a per-sample loop.

    A call from Python gets a `compiled` copy.
    """
    step = numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS | options)(function)
    return cast(_Function, _either(compiled(function, **options), step))


def settings(**fields: complex) -> Settings:
    """What a stage's compiled code needs to know. A named tuple takes far longer to pass."""
    kinds = [(name, np.asarray(value).dtype) for name, value in fields.items()]
    return np.array([tuple(fields.values())], np.dtype(kinds, align=True))
