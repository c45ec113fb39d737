"""Work that can wait, held to a small share of the event loop's time."""

import math
import time
from collections.abc import Callable

_SHARE = 0.05


class SpareTime:
    """One for all the cavities of a process. Jobs are done one at a time, in the order asked."""

    def __init__(self) -> None:
        self._jobs: dict[Callable[[], object], None] = {}
        self._next_s = -math.inf

    def ask(self, job: Callable[[], object]) -> None:
        """Have a job done. One that is still waiting keeps its place. It must not raise."""
        self._jobs[job] = None

    def work(self) -> None:
        """Do the next job, if the pause after the last one is over."""
        if self._jobs and time.monotonic() >= self._next_s:
            self.do(next(iter(self._jobs)))

    def do(self, job: Callable[[], object]) -> None:
        """Do a job that cannot wait. The others make up for it."""
        now_s, before_s = time.monotonic(), time.thread_time()
        self._jobs.pop(job, None)
        job()
        self._next_s = max(now_s, self._next_s) + (time.thread_time() - before_s) / _SHARE
