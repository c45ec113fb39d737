"""The count of the pulses in an archive that could not be put together."""

import dataclasses
import logging

from llrfdiag.ioc.inputs.events import Cause, PulseLoss
from llrfdiag.offline.times import iso

_log = logging.getLogger(__name__)

_MOST_OUTAGES = 10
_EVERY_UPDATE = (
    "the appliance must keep every update of each waveform: MONITOR, with a sampling period no "
    "longer than the pulses'"
)
_REMEDIES: dict[Cause | str, str] = {
    Cause.INCOMPLETE: _EVERY_UPDATE,
    Cause.MISMATCH: f"check match; {_EVERY_UPDATE}",
}


@dataclasses.dataclass
class Lost:
    """How many pulses were lost to one cause, and the reason and rough time of the first.

    The cause is the matcher's, or a word for one that comes after the matching.
    """

    cause: Cause | str
    reason: str
    time_ns: int
    pulses: int

    def __str__(self) -> str:
        remedy = f" ({_REMEDIES[self.cause]})" if self.cause in _REMEDIES else ""
        return f"near {iso(self.time_ns)}, {self.reason}{remedy}"

    @property
    def total(self) -> str:
        """A sentence with the count."""
        return f"Left out {self.pulses} pulse{'s' * (self.pulses != 1)}, the first {self}."


class LostPulses:
    """Counts one reading of a range. A range may be read twice, but nothing is said twice."""

    def __init__(self) -> None:
        self.by_cause: dict[Cause | str, Lost] = {}
        self._said: set[Cause | str] = set()
        self._outages: set[tuple[int, int]] = set()

    @property
    def pulses(self) -> int:
        """How many were lost in all."""
        return sum(lost.pulses for lost in self.by_cause.values())

    def add(self, loss: PulseLoss, time_ns: int) -> None:
        """Count what the matcher reports."""
        # Live, a pulse from before a static command's first value is not counted. Here it is.
        if count := loss.missed + loss.rejected or int(loss.cause is Cause.INCOMPLETE):
            self.count(Lost(loss.cause, loss.reason, time_ns, count))

    def count(self, lost: Lost) -> None:
        """Count pulses. The first of each cause is said at once, since a range may take hours."""
        if lost.cause in self.by_cause:
            self.by_cause[lost.cause].pulses += lost.pulses
        else:
            self.by_cause[lost.cause] = lost
        if lost.cause not in self._said:
            self._said.add(lost.cause)
            _log.warning("pulses are left out: %s", lost)

    def note_outage(self, pv: str, outage_ns: tuple[int, int]) -> None:
        """Say when the appliance had lost a PV; once, if it lost several together."""
        if outage_ns not in self._outages and len(self._outages) < _MOST_OUTAGES:
            self._outages.add(outage_ns)
            _log.warning("the appliance had lost %s from %s to %s", pv, *map(iso, outage_ns))
