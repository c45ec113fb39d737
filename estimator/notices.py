"""What is logged about compiling. Apart from `jit.py`, so that reading it does not load numba."""

COMPILING = (
    "Compiling the numerical code, which can take a minute or two. "
    "The result is kept, so the next start is quick."
)
CANNOT_CACHE = (
    "Compiling the numerical code, which can take a minute or two. The result cannot be kept, "
    "so every start will be as slow: neither llrfdiag's own folder nor this user's cache folder "
    "is writable. Set NUMBA_CACHE_DIR to a folder that this user can write."
)
