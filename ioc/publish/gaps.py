"""Values that only some pulses give, such as the beam's phase with beam in every other pulse."""

from llrfdiag.ioc.records import Record, Severity

_PATIENCE_NS = 10**9
_PATIENCE_PERIODS = 1.5


class Gaps:
    """Keeps such a value from turning INVALID and back with every pulse.

    That would flicker on a screen and overflow an archiver's buffer. The last known value stands
    instead, under its own timestamp, for a second or for one pulse if those are further apart.
    A value that has been steady turns INVALID at once, unless its gaps are `expected`.
    """

    def __init__(self, record: Record, *, expected: bool) -> None:
        self._record, self._expected = record, expected
        self._missed_ns = 0

    def rides_out(self, time_ns: int, period_ns: int) -> bool:
        """The pulses up to this time did not give the value. Whether the last known one stands."""
        patience_ns = max(_PATIENCE_NS, _PATIENCE_PERIODS * period_ns)
        recurs = self._expected or time_ns - self._missed_ns <= 2 * patience_ns
        self._missed_ns = time_ns
        known = self._record.severity != Severity.INVALID
        return recurs and known and 0 <= time_ns - self._record.time_ns <= patience_ns
