"""Threads for the slow work, so that the event loop is left to pulses and clients."""

import asyncio
import contextlib
import queue
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

_Result = TypeVar("_Result")
# The share of the CPU's time that a worker takes while it gives way to the pulses.
_SHARE = 0.05


class Worker:
    """Runs jobs in order. Each caller limits how many it has waiting.

    A job that takes longer than `turn_s` goes on beside the next, so one that hangs holds up no
    other. Unlike an executor's, the threads do not keep the process alive. While `caught_up` is
    clear, it rests between jobs, so that many cavities' files at once cost no pulse.
    """

    def __init__(
        self, name: str, turn_s: float | None = None, caught_up: threading.Event | None = None
    ) -> None:
        self._caught_up, self._rested_s = caught_up, 0.0
        # For callers that hold much memory for a job to come, to see how many others do.
        self.booked: set[object] = set()
        self.working = False
        self._name, self._turn_s, self._loop = name, turn_s, asyncio.get_running_loop()
        self._jobs: queue.SimpleQueue[Callable[[], object]] = queue.SimpleQueue()
        self._mutex, self._began_s, self._watching = threading.Lock(), 0.0, False
        self._start_thread()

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
        if self._turn_s and not self._watching:
            self._watching = True
            self._loop.call_later(self._turn_s, self._watch, self._turn_s)

    def _start_thread(self) -> None:
        thread = threading.Thread(target=self._work, name=self._name, daemon=True)
        thread.start()
        self._thread, self.working = thread, False

    def _work(self) -> None:
        while True:
            job = self._jobs.get()
            if self._caught_up:
                self._caught_up.wait(max(0.0, self._rested_s - time.monotonic()))
            before_s = time.thread_time()
            with self._mutex:
                self._began_s, self.working = time.monotonic(), True
            job()
            # The job may hold much memory.
            del job
            self._rested_s = time.monotonic() + (time.thread_time() - before_s) / _SHARE
            with self._mutex:
                if self._thread is not threading.current_thread():
                    return
                self.working = False

    def _watch(self, turn_s: float) -> None:
        """While jobs wait, leave a thread whose turn is over to its job, and start another."""
        self._watching = not self._jobs.empty()
        if self._watching:
            # The process may have no more threads.
            with self._mutex, contextlib.suppress(RuntimeError):
                if self.working and time.monotonic() >= self._began_s + turn_s:
                    self._start_thread()
            left_s = self._began_s + turn_s - time.monotonic()
            self._loop.call_later(left_s if left_s > 0 else turn_s, self._watch, turn_s)
