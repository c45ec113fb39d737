"""Threads for the slow work, so that the event loop is left to pulses and clients."""

import asyncio
import contextlib
import queue
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

__all__ = ["Worker"]

_Result = TypeVar("_Result")


class Worker:
    """Runs jobs in order on one thread. Each caller limits how many it has waiting.

    Unlike an executor's, the thread does not keep the process alive when a disk hangs.
    """

    def __init__(self, name: str) -> None:
        # For callers that hold much memory for a job to come, to see how many others do.
        self.booked: set[object] = set()
        self.working = False
        self._loop = asyncio.get_running_loop()
        self._jobs: queue.SimpleQueue[Callable[[], object]] = queue.SimpleQueue()
        threading.Thread(target=self._work, name=name, daemon=True).start()

    def submit(
        self, job: Callable[[], _Result], done: Callable[[_Result | Exception], object]
    ) -> None:
        """Have `done` called on the loop with what the job returns or raises."""

        def run() -> None:
            outcome: Any
            try:
                outcome = job()
            except Exception as error:
                outcome = error
            # The loop is closed if the IOC has stopped meanwhile.
            with contextlib.suppress(RuntimeError):
                self._loop.call_soon_threadsafe(done, outcome)

        self._jobs.put(run)

    def drain(self, deadline_s: float) -> None:
        """Block until the jobs so far are done, or until a monotonic time."""
        reached = threading.Event()
        self._jobs.put(reached.set)
        reached.wait(max(deadline_s - time.monotonic(), 0))

    def _work(self) -> None:
        while True:
            job = self._jobs.get()
            self.working = True
            job()
            # The job would keep its pulses alive for as long as the thread waits.
            del job
            self.working = False
