"""Keeping one file up to date on a disk that may fail or hang."""

import logging
import math
from collections.abc import Callable
from pathlib import Path

from llrfdiag.errors import UserError
from llrfdiag.ioc.clock import AwakeClock
from llrfdiag.ioc.records import Completion
from llrfdiag.ioc.storage.worker import Worker

_log = logging.getLogger(__name__)
# PV Access clients wait 5 s for a put by default, and should hear why it has failed.
DEADLINE_S = 4.0
RETRY_S = 5.0


def cause(error: Exception) -> str:
    """An error in an operator's words."""
    return (isinstance(error, OSError) and error.strerror) or str(error) or type(error).__name__


class Saver:
    """Calls `write` off the loop, one call at a time, and again after a failure.

    `write` stores what is in force when it is called. `on_change` follows each call, and the
    deadline of one that hangs.
    """

    def __init__(
        self,
        path: Path,
        write: Callable[[], object],
        worker: Worker,
        clock: AwakeClock,
        on_change: Callable[[], object],
    ) -> None:
        self.path, self._write, self._on_change = path, write, on_change
        self._worker, self._clock = worker, clock
        # Why the last write has failed or is overdue, or "".
        self.problem = ""
        # Whether the file holds what is in force, whether a write is due, and whether one runs.
        self.stored = self.owed = self.busy = False
        # The puts that wait for the write that runs, and for the one after it.
        self._this_write: list[Completion] = []
        self._next_write: list[Completion] = []
        self._retry_s, self._deadline_s = -math.inf, math.inf

    def save(self, done: Completion | None = None) -> None:
        """Write as soon as it can. `done` ends once that has succeeded, failed or is overdue."""
        self._next_write += [done] if done else []
        self.owed, self._retry_s = True, -math.inf
        self.tick()

    def tick(self) -> None:
        """Start a write that is due, or report one that is overdue."""
        if self._clock.now_s > self._deadline_s:
            waiting = self._this_write + self._next_write
            self._this_write, self._next_write = [], []
            self._report(f"{self.path} cannot be written: no answer in {DEADLINE_S:g} s", waiting)
        elif self.owed and not self.busy and self._clock.now_s >= self._retry_s:
            self.owed, self.busy = False, True
            self._this_write, self._next_write = self._next_write, []
            self._worker.submit(self._run, self._done)

    def _run(self) -> None:
        # Not from `save`, since all the cavities may be writing at once.
        self._deadline_s = self._clock.now_s + DEADLINE_S
        try:
            self._write()
            self.stored = self.path.is_file()
        finally:
            self._deadline_s = math.inf

    def _done(self, error: Exception | None) -> None:
        self.busy, problem = False, ""
        if error:
            named = isinstance(error, UserError)
            problem = cause(error) if named else f"{self.path} cannot be written: {cause(error)}"
            if not self.owed:
                self.owed, self._retry_s = True, self._clock.now_s + RETRY_S
        self._report(problem, self._this_write)
        self.tick()

    def _report(self, problem: str, waiting: list[Completion]) -> None:
        before, self.problem = self.problem, problem
        if problem and problem != before:
            _log.error("%s", problem)
        for done in waiting:
            if not done.done():
                done.set_result(problem and f"in force, but a restart would lose it: {problem}")
        if problem != before or not self.busy:
            self._on_change()
