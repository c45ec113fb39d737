"""The IOC's times: how they are written, and how long it has been listening."""

import functools
import time
from datetime import UTC, datetime


# The table of events asks for the same times at each new entry.
@functools.lru_cache(maxsize=1024)
def utc(time_s: float) -> str:
    """A POSIX time for people to read."""
    return datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%d %H:%M:%S.%f")[:-3] + " UTC"


class AwakeClock:
    """Monotonic seconds, without the time in which this process stood still.

    It could hear no pulse then, so that time must not end any wait for one.
    """

    def __init__(self) -> None:
        self.now_s = self._read_s = time.monotonic()

    def advance(self, longest_s: float) -> float:
        """Bring `now_s` up to date, and return it.

        Up to `longest_s` of a stall counts, so that a process that is always slow still sees its
        input go.
        """
        before_s, self._read_s = self._read_s, time.monotonic()
        self.now_s += min(self._read_s - before_s, longest_s)
        return self.now_s
