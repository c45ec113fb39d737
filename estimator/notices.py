"""Notices of compiling. They are apart from `jit.py`, so that reading them does not load numba."""

from collections.abc import Callable

# Each is called once, when something is about to be compiled whose code will be kept on disk.
before_compiling: list[Callable[[], object]] = []

COMPILING = (
    "Compiling the numerical code, which can take a minute or two. "
    "The result is kept, so the next start is quick."
)
CANNOT_CACHE = (
    "Compiling the numerical code, which can take a minute or two. The result cannot be kept, "
    "so every start will be as slow: neither llrfdiag's own folder nor this user's cache folder "
    "is writable. Set NUMBA_CACHE_DIR to a folder that this user can write."
)
