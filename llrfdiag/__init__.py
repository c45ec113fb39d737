"""Tell which part of an RF station is drifting. See docs/reference/results.md."""

import importlib
from typing import TYPE_CHECKING

from llrfdiag.errors import UserError

if TYPE_CHECKING:
    from llrfdiag.api import Result, analyze, calibrate, events, spectrum, trends

__all__ = ["Result", "UserError", "analyze", "calibrate", "events", "spectrum", "trends"]


def __getattr__(name: str) -> object:
    # Loaded on first use, so that the command line starts without numpy and numba.
    if name in __all__:
        return getattr(importlib.import_module("llrfdiag.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
