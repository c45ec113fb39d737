"""Threads for the slow work, so that the event loop is left to pulses and clients."""

import asyncio
import contextlib
import queue
import threading
from collections.abc import Callable
from typing import Any, TypeVar

_Result = TypeVar("_Result")


class Worker:
    """Runs jobs in order. Each caller limits how many it has waiting.

    A job that takes longer than `turn_s` goes on beside the next, so one that hangs holds up no
    other. Unlike an executor's, the threads do not keep the process alive.
    """

    def __init__(self, name: str, turn_s: float | None = None) -> None:
        # For callers that hold much memory for a job to come, to see how many others do.
        self.booked: set[object] = set()
        self.working = False
        self._name, self._turn_s, self._loop = name, turn_s, asyncio.get_running_loop()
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

    def _work(self) -> None:
        while True:
            self._take_turn(self._jobs.get())

    def _take_turn(self, job: Callable[[], object]) -> None:
        self.working = True
        thread = threading.Thread(target=job, name=self._name, daemon=True)
        try:
            thread.start()
        except RuntimeError:
            # The process may have no more threads.
            job()
        else:
            thread.join(self._turn_s)
        self.working = False
