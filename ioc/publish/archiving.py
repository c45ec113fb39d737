"""Samples that go to archivers alone.

Screens monitor a record for DBE_VALUE, and archivers for DBE_LOG. Keeping one of the screens' posts
in each second would misreport whatever alternates between pulses, such as beam in every other one.
So those posts are made without `log`, and archivers get a sample that stands for the whole second.
"""

from typing import Any

from llrfdiag.ioc.records import Record


class Archived:
    """What archivers get of one record, besides each change of its alarm."""

    def __init__(self, record: Record) -> None:
        self._record, self._time_ns = record, 0
        self._last: tuple[Any, int, int] | None = (record.value, record.severity, record.status)

    def offer(self, value: Any, time_ns: int, severity: int = 0, status: int = 0) -> bool:
        """Send a sample unless it is within ADEL of the last one, and say whether it was new."""
        record, last = self._record, self._last
        if (
            last
            and last[1:] == (severity, status)
            and not record.differ(value, last[0], record.adel)
        ):
            return False
        self._last = (value, severity, status)
        # An archiver drops a sample that is no later than the one before. The record's own post
        # for this time may reach it too, with a change of alarm, so this one goes 1 ns beside it.
        self._time_ns = max(time_ns - 1, record.time_ns + 1, self._time_ns + 1)
        if record.time_ns > time_ns:
            # The source's clock has stepped back, and the record's posts advance by 1 ns each.
            record.time_ns = self._time_ns
        record.send_to_archivers(value, severity, status, self._time_ns)
        return True

    def forget(self) -> None:
        """Send the next sample even if it repeats the last, since another has come between."""
        self._last = None
