"""A cavity's state folder: that it has one owner, and that its files are there and up to date."""

import contextlib
import fcntl
import logging
import os
import socket
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from llrfdiag.errors import UserError
from llrfdiag.estimator.supervision.events import EventKind
from llrfdiag.ioc.bus import Bus
from llrfdiag.ioc.clock import AwakeClock
from llrfdiag.ioc.storage.saver import RETRY_S, Saver
from llrfdiag.ioc.storage.worker import Worker

_log = logging.getLogger(__name__)
_LOCK = "lock"


def _owner(lock: int) -> str:
    return os.read(lock, 200).decode(errors="replace").strip() or "unknown"


def in_use(folder: Path, owner: str) -> UserError:
    """For a folder that another IOC has."""
    return UserError(
        f"{folder} is in use by another IOC ({owner}); "
        "stop that one, or give each its own cavities or its own state_dir"
    )


def holder_of(folder: Path) -> str:
    """The process that has a state folder, which may be this one, or "". It writes nothing."""
    with contextlib.suppress(OSError), open(folder / _LOCK, "rb", 0) as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return _owner(lock.fileno())
    return ""


def _lock(path: Path) -> int:
    """A descriptor that holds the lock until it is closed, however the process ends."""
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        owner = _owner(lock)
        os.close(lock)
        raise in_use(path.parent, owner) from None
    except OSError:
        os.close(lock)
        raise
    with contextlib.suppress(OSError):
        os.ftruncate(lock, 0)
        os.write(lock, f"process {os.getpid()} on {socket.gethostname()}\n".encode())
    return lock


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a state folder for a moment. Raises OSError, or UserError if an IOC has it."""
    lock = _lock(folder / "lock")
    try:
        yield
    finally:
        os.close(lock)


class StateFolder:
    """`worker` checks it every few seconds. `on_change` is called when `problem` changes."""

    def __init__(
        self,
        path: Path,
        bus: Bus,
        clock: AwakeClock,
        worker: Worker,
        on_change: Callable[[], object],
    ) -> None:
        self.path, self._bus, self._clock, self._on_change = path, bus, clock, on_change
        # Why something is not being stored, or what has been deleted; else "".
        self.problem = self._deletion = ""
        # Each file, with what it holds.
        self._files: dict[Saver, str] = {}
        self._missing: set[Saver] = set()
        self._mutex = threading.Lock()
        self._held: int | None = None
        self._released = False
        self._checker = Saver(path / _LOCK, self._check, worker, clock, self._follow)
        self._check_s = clock.now_s + RETRY_S

    @property
    def busy(self) -> bool:
        """Whether any write is under way."""
        return any(saver.busy for saver in (*self._files, self._checker))

    @property
    def wait_s(self) -> float:
        """For how long `tick` has nothing to do, unless something is saved."""
        pending = any(saver.busy or saver.owed for saver in (*self._files, self._checker))
        return 0.0 if pending else self._check_s - self._clock.now_s

    @property
    def unsaved(self) -> list[str]:
        """What the end of the process would lose, and why."""
        return [
            f"{holds}: {it.problem or f'{it.path} is still being written'}"
            for it, holds in self._files.items()
            if it.owed or it.busy
        ]

    @property
    def failing(self) -> list[str]:
        """As `unsaved`, without the writes that are only under way."""
        return [f"{holds}: {it.problem}" for it, holds in self._files.items() if it.problem]

    def add(
        self,
        holds: str,
        path: Path,
        write: Callable[[], object],
        worker: Worker,
        on_change: Callable[[], object] = lambda: None,
    ) -> Saver:
        """The saver of one more file. It writes nothing while another IOC has the folder."""

        def write_if_ours() -> None:
            if self._released:
                return
            with contextlib.suppress(OSError):
                self._check()
            # A write may itself take a damaged file away.
            saver.stored = False
            write()

        def changed() -> None:
            on_change()
            self._follow()

        saver = Saver(path, write_if_ours, worker, self._clock, changed)
        self._files[saver] = holds
        return saver

    def claim(self) -> None:
        """Raise UserError if another IOC has the folder. A bad disk is only reported."""
        try:
            self._check()
        except OSError:
            self._checker.save()

    def tick(self) -> None:
        """Keep the deadlines, and check the folder if it is time."""
        if self._clock.now_s >= self._check_s:
            self._check_s = self._clock.now_s + RETRY_S
            self._checker.save()
        for saver in (*self._files, self._checker):
            saver.tick()

    def dismiss(self) -> None:
        """Stop telling of files that were deleted."""
        self._deletion = ""
        self._follow()

    def close(self) -> None:
        """Check it, and try each unsaved file once more. `on_change` is not called again."""
        self._on_change = lambda: None
        for saver in [self._checker, *(it for it in self._files if it.owed)]:
            saver.save()

    def release(self) -> None:
        """Leave it to its next owner, and write nothing more. Call it while it is not `busy`."""
        self._released = True
        if self._held is not None:
            os.close(self._held)
        self._held = None

    def _check(self) -> None:
        """Note the files that have gone, and lock the folder unless it is. For any thread."""
        if self._released:
            return
        with self._mutex:
            for saver in self._files:
                if saver.stored and not os.path.lexists(saver.path):
                    saver.stored = False
                    self._missing.add(saver)
            path, held = self._checker.path, self._held
            if held is None or not (
                path.exists() and os.path.samestat(os.fstat(held), path.stat())
            ):
                self._held = _lock(path)
                if held is not None:
                    os.close(held)

    def _follow(self) -> None:
        if missing := [saver for saver in self._files if saver in self._missing]:
            self._missing.difference_update(missing)
            names = ", ".join(saver.path.name for saver in missing)
            self._deletion = f"Deleted from {self.path}: {names}. What is in force is written again"
            _log.error("%s", self._deletion)
            self._bus.log(EventKind.DAMAGED, self._deletion)
            for saver in missing:
                saver.save()
        problems = (
            f"{holds.capitalize()} will not outlast a restart: {saver.problem}"
            for saver, holds in self._files.items()
            if saver.problem
        )
        before, self.problem = self.problem, next(problems, self._checker.problem or self._deletion)
        if self.problem != before:
            self._on_change()
