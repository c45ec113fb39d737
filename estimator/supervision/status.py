"""All that a supervisor holds of a station at one time, for whoever shows it."""

from collections.abc import Mapping
from typing import NamedTuple

from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.supervision.faults import Verdict
from llrfdiag.estimator.supervision.health import Condition
from llrfdiag.estimator.supervision.limits import Limits
from llrfdiag.estimator.supervision.saved import LastTrip, Latch, Service


class StationStatus(NamedTuple):
    """Levels are 1 for minor and 2 for major. Times are POSIX nanoseconds, and 0 for none."""

    condition: Condition
    state_since_ns: int
    # Whether the values are those of the present pulses.
    measuring: bool
    # The parts that the inputs are meant to show, and those of them that they do not show now.
    parts: frozenset[Location]
    blind: frozenset[Location]
    limits: Limits
    # The level of each value that is in alarm, negative if it is below its limits.
    sides: Mapping[str, int]
    verdict: Verdict
    # What an operator calls each part in alarm, the worst first. An arc is not "Loaded Q".
    names: list[str]
    fault_since_ns: int
    advice: str
    # The faults from before the restart that no pulse has spoken to yet, in words.
    earlier: str
    first: Latch
    recent: Latch
    # For an alarm server: by `Location.pv`, and for INPUT and STORAGE. All 0 out of service.
    alerts: Mapping[str, int]
    # Trouble that does not stop the diagnosis, such as a file that cannot be written.
    problem: str
    service: Service
    # The trip that ended the last pulse with RF, while nothing is measured after it.
    trip: LastTrip | None

    @property
    def level(self) -> int:
        """The worst alarm, that of the input included."""
        return max(self.verdict.level, self.condition.input_level)

    def level_of(self, key: str) -> int:
        """The level of one value."""
        return abs(self.sides.get(key, 0))
