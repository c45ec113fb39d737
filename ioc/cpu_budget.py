"""Holds the searches for onsets, and the traces, to a share of the event loop's CPU time."""

import math
import time
from collections.abc import Callable
from typing import TypeVar

_Result = TypeVar("_Result")
OnError = Callable[[Exception], object]
# The share of the time for each owner, and the CPU time that it may take ahead of that.
_OWN_SHARE, _BURST_S = 0.03, 0.1
# The share for all owners together, not counting time in which no pulse waits.
_SHARE = 0.1


class CpuBudget:
    """One for all the cavities of a process. An owner is any object whose jobs count together.

    Each owner has a token bucket, and all of them share one more.
    """

    def __init__(self) -> None:
        # The CPU time of all jobs so far.
        self.spent_s = 0.0
        # Each queued job, with its owner and who is told of its error.
        self.waiting: dict[Callable[[], object], tuple[object, OnError]] = {}
        # When each owner's bucket, and the shared one, will be full again.
        self._full_s: dict[object, float] = {}
        self._next_s = -math.inf
        self._last_owner: object = None

    def allows(self, owner: object, *, ahead: bool = True) -> bool:
        """Whether an owner has time left, with or without what it may take `ahead`."""
        lead_s = _BURST_S / _OWN_SHARE if ahead else 0.0
        return time.monotonic() + lead_s >= self._full_s.get(owner, -math.inf)

    def is_free(self, owner: object) -> bool:
        """Whether its job can run at once, so that no pulse waits for those of many owners."""
        return not self.waiting and (owner is self._last_owner or time.monotonic() >= self._next_s)

    def run(self, owner: object, job: Callable[[], _Result]) -> _Result:
        """Run a job while pulses may be waiting. It counts against the shared budget too."""
        before_s = self.spent_s
        try:
            return self.charge(owner, job)
        finally:
            self._last_owner = owner
            self._next_s = time.monotonic() + (self.spent_s - before_s) / _SHARE

    def charge(self, owner: object, job: Callable[[], _Result]) -> _Result:
        """Run a job, and charge it to its owner's budget alone."""
        now_s, before_s = time.monotonic(), time.thread_time()
        try:
            return job()
        finally:
            cost_s = time.thread_time() - before_s
            self.spent_s += cost_s
            self._full_s[owner] = max(now_s, self._full_s.get(owner, now_s)) + cost_s / _OWN_SHARE

    def queue(self, owner: object, job: Callable[[], object], on_error: OnError) -> None:
        """Leave a job to `run_queued`. One that is waiting keeps its place."""
        self.waiting[job] = owner, on_error

    def forget_rested(self) -> None:
        """Drop the owners whose buckets are full, so that one that is gone is not kept alive."""
        self._full_s = {it: at_s for it, at_s in self._full_s.items() if at_s > time.monotonic()}

    def run_queued(self, *, idle: bool) -> None:
        """Run the job that has waited longest, if no pulse waits or the shared budget allows."""
        if self.waiting and (idle or time.monotonic() >= self._next_s):
            job = next(iter(self.waiting))
            owner, on_error = self.waiting.pop(job)
            try:
                (self.charge if idle else self.run)(owner, job)
            except Exception as error:
                on_error(error)
