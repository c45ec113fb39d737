"""What goes into pulse matching, and what comes out."""

import enum
import time
from typing import Any, NamedTuple

from numpy.typing import NDArray

from llrfdiag.config import Match


class Matching(NamedTuple):
    """Waveforms of one pulse share `nanoseconds & mask`, or without a mask are stamped close."""

    tolerance_s: float = 2e-3
    mask: int | None = None

    @classmethod
    def of(cls, match: Match) -> "Matching":
        """The rule that a configuration's `match` states."""
        return cls(match.tolerance_s, match.mask if match.by == "pulse_id" else None)


class Cause(enum.Enum):
    """Why a pulse was not delivered."""

    INCOMPLETE = enum.auto()
    MISMATCH = enum.auto()
    LATE = enum.auto()
    REPEATED = enum.auto()
    TIMESTAMP = enum.auto()
    INVALID = enum.auto()
    GAP = enum.auto()
    OVERLOAD = enum.auto()


class ReceivedPulse(NamedTuple):
    """One array from each source, the first source's POSIX stamp, and the monotonic arrival.

    The array of an optional source is empty if it sent nothing of use.
    """

    arrays: list[NDArray[Any]]
    time_ns: int
    received_s: float

    def source_now_ns(self) -> int:
        """The time on the source's clock, so that the stamps of later pulses come after it."""
        return self.time_ns + int(1e9 * (time.monotonic() - self.received_s))


class PulseLoss(NamedTuple):
    """Pulses to count. With neither count, it explains a pulse that is counted already."""

    cause: Cause
    reason: str
    missed: int = 0
    rejected: int = 0
