"""Cheaper callbacks on the threads of a C library."""

import ctypes
import itertools
import threading

_MOST_KEPT_STATES = 1000
_kept_states = itertools.count()
_this_thread = threading.local()


def keep_thread_state() -> None:
    """Stop Python from making and discarding a thread state for each callback on this thread.

    That is a quarter of the cost of an update. A state that is kept outlives its thread, of which
    libca starts one for each connection to a source, so only so many are kept.
    """
    if not hasattr(_this_thread, "kept") and next(_kept_states) < _MOST_KEPT_STATES:
        _this_thread.kept = ctypes.pythonapi.PyGILState_Ensure()
