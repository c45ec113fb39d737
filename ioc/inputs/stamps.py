"""The time that a pulse's results carry: the source's, unless that would corrupt the records'."""

# The POSIX time from which an IOC counts: the start of 1990.
EPICS_EPOCH_S = 631_152_000
# A record's time never runs back, so after a wrong stamp it stands still for up to this long.
CLOCK_ERROR_S = 5
_ERROR_NS = CLOCK_ERROR_S * 10**9
# The archiver drops samples that are half an hour old.
_OLDEST_NS = 600 * 10**9


class Stamper:
    """Times are POSIX nanoseconds. Records are stamped with this host's time at the start."""

    def __init__(self, started_ns: int) -> None:
        self._latest_ns = started_ns

    def stamp(self, source_ns: int, arrived_ns: int) -> int:
        """A pulse that was only delayed keeps its stamp, since it still follows the one before."""
        usable = (
            arrived_ns - _OLDEST_NS < source_ns < arrived_ns + _ERROR_NS
            and source_ns > self._latest_ns - _ERROR_NS
        )
        self._latest_ns = source_ns if usable else arrived_ns
        return self._latest_ns
