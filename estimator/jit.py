"""The decorators for compiled code, which say so when they keep the user waiting.

The decorators themselves are in `decorators.py`. Every edit to that file makes all code compile
anew, so what does not change the machine code is kept here.
"""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

from numba.core import event

from llrfdiag.estimator import decorators
from llrfdiag.estimator.decorators import Settings, inlined, inlined_in_order, settings
from llrfdiag.estimator.notices import CANNOT_CACHE, COMPILING

__all__ = [
    "Settings",
    "compiled",
    "compiled_without_gil",
    "inlined",
    "inlined_in_order",
    "settings",
]

_Function = TypeVar("_Function", bound=Callable[..., Any])

_log = logging.getLogger(__name__)


class _Announcer(event.Listener):  # type: ignore[misc]
    """numba calls this before it compiles a function, and not when it loads one from its cache."""

    def __init__(self) -> None:
        self._ours: set[object] = set()
        self._said = logging.NOTSET

    def watch(self, function: _Function) -> _Function:
        """A program that imports llrfdiag may compile functions of its own, which we ignore."""
        self._ours.add(function)
        return function

    def on_start(self, started: Any) -> None:
        function = started.data["dispatcher"]
        if function in self._ours:
            kept = function.stats.cache_path is not None
            level, notice = (logging.INFO, COMPILING) if kept else (logging.WARNING, CANNOT_CACHE)
            if level > self._said:
                self._said = level
                _log.log(level, notice)

    def on_end(self, ended: Any) -> None:
        pass


_announcer = _Announcer()
event.register("numba:compile", _announcer)


def compiled(function: _Function) -> _Function:
    """Compile on first use, and keep the code on disk."""
    return _announcer.watch(decorators.compiled(function))


def compiled_without_gil(function: _Function) -> _Function:
    """As `compiled`, and other threads run meanwhile. For a short call that costs too much."""
    return _announcer.watch(decorators.compiled_without_gil(function))
