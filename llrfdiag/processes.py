"""Forks of this process, for work on other cores. They have all that it has loaded."""

import contextlib
import multiprocessing
import os
import signal
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import NoReturn


def usable_cores() -> int:
    """Those of the computer's cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Fork:
    """Runs `work` with the other end of `pipe`, which closes at the latest when this process ends.

    It has none of this process's files and sockets, and leaves signals to it. No other thread may
    be in code that `work` needs a lock of, such as numba's compiler. Raises OSError.
    """

    def __init__(self, work: Callable[[Connection], object]) -> None:
        self.pipe, theirs = multiprocessing.Pipe()
        # Until it has handlers of its own, a signal to the fork would reach this one's event loop.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        try:
            self.pid = os.fork() or _run(work, theirs)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            theirs.close()

    def wait(self) -> None:
        """Until it has ended."""
        with contextlib.suppress(ChildProcessError):
            os.waitpid(self.pid, 0)


def _run(work: Callable[[Connection], object], pipe: Connection) -> NoReturn:
    try:
        os.closerange(3, pipe.fileno())
        os.closerange(pipe.fileno() + 1, os.sysconf("SC_OPEN_MAX"))
        signal.set_wakeup_fd(-1)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, signal.SIG_IGN)
        signal.pthread_sigmask(signal.SIG_SETMASK, [])
        work(pipe)
    finally:
        os._exit(0)
