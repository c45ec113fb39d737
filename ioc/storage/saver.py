"""What the stored files of a cavity share: one owner, and saving that outlasts a bad disk."""

import contextlib
import fcntl
import logging
import os
import socket
import time
from collections.abc import Callable
from pathlib import Path

from llrfdiag.errors import UserError
from llrfdiag.ioc.storage.worker import Worker

__all__ = ["Saver", "cause", "claim"]

_log = logging.getLogger(__name__)
_RETRY_S = 5.0


def cause(error: Exception) -> str:
    """An error in an operator's words."""
    return (isinstance(error, OSError) and error.strerror) or str(error) or type(error).__name__


def claim(folder: Path) -> None:
    """Hold a cavity's folder until this process ends, however it ends. Raises OSError."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o666)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        owner = os.read(lock, 200).decode(errors="replace").strip() or "unknown"
        os.close(lock)
        raise UserError(
            f"{folder} is in use by another IOC ({owner}); "
            "stop that one, or give each its own cavities or its own state_dir"
        ) from None
    except OSError:
        os.close(lock)
        raise
    with contextlib.suppress(OSError):
        os.ftruncate(lock, 0)
        os.write(lock, f"process {os.getpid()} on {socket.gethostname()}\n".encode())


class Saver:
    """Writes the newest version of one file off the loop, and tries again after a failure."""

    def __init__(self, worker: Worker, path: Path, on_change: Callable[[], object]) -> None:
        # Why the last attempt failed, or "".
        self.problem = ""
        self.busy = False
        self._worker = worker
        self._path = path
        self._on_change = on_change
        self._owed: Callable[[], object] | None = None
        self._retry_s = 0.0

    def save(self, write: Callable[[], object]) -> None:
        """Have `write` called, unless a later one takes its place first."""
        self._owed = write
        if not self.busy:
            self.flush()

    def tick(self, now_s: float) -> None:
        """Try again if it is time."""
        if self._owed and not self.busy and now_s >= self._retry_s:
            self.flush()

    def flush(self) -> None:
        """Hand what is owed to the worker now."""
        if write := self._owed:
            self._owed, self.busy = None, True
            self._worker.submit(write, lambda outcome: self._done(write, outcome))

    def _done(self, write: Callable[[], object], outcome: object) -> None:
        self.busy, problem = False, ""
        if isinstance(outcome, Exception):
            problem = f"{self._path} cannot be written: {cause(outcome)}"
            self._owed, self._retry_s = self._owed or write, time.monotonic() + _RETRY_S
            if problem != self.problem:
                _log.error("%s", problem)
        self.problem = problem
        if not problem:
            self.flush()
        self._on_change()
