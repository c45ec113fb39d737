"""Which parts of a station the pulses show."""

import math
from collections.abc import Collection

from llrfdiag.estimator.quantities import ALARMED, Location
from llrfdiag.estimator.reasons import NO_REASON
from llrfdiag.estimator.result import COLUMN, Diagnosis
from llrfdiag.estimator.supervision.averages import Pulses
from llrfdiag.estimator.supervision.health import Circumstances
from llrfdiag.estimator.supervision.limits import Limits, can_alarm


class Coverage:
    """`channels` are the names of the station's inputs."""

    def __init__(self, channels: Collection[str]) -> None:
        self.quantities = [it for it in ALARMED if it.channel in ("", *channels)]
        # The parts that the inputs are meant to show, and those that a whole second did not.
        self.parts = frozenset(it.part for it in self.quantities if it.part)
        self.blind = frozenset[Location]()
        self._second = Pulses()
        self._optional = [it for it in self.quantities if it.channel]
        self._columns = [COLUMN[it.key] for it in self.quantities]
        # Whether the last pulse lacked the value in each column of an optional channel.
        self._lacking = {COLUMN[it.key]: False for it in self._optional}
        # Whether it gave no value at all, and the pulse that last changed any of this.
        self._empty, self.changed_ns = False, 0
        # How often it has changed.
        self.changes = 0

    def follow(self, limits: Limits) -> None:
        """A part that can raise no alarm under these limits need not be shown."""
        self.parts = frozenset(
            it.part for it in self.quantities if it.part and can_alarm(it.key, limits[it.key])
        )
        self.blind &= self.parts

    def is_news(self, pulse: Diagnosis) -> bool:
        """Whether it differs from the last in having values at all, or an optional channel's."""
        values = pulse.values
        for column, lacking in self._lacking.items():
            if math.isnan(values[column]) is not lacking:
                return True
        return self._is_empty(values) is not self._empty

    def as_last(self) -> tuple[list[str], list[str]]:
        """Values that a pulse must know, and must lack, to be sure that it is no news."""
        known = [it.key for it in self._optional if not self._lacking[COLUMN[it.key]]]
        if self._empty:
            return [], [it.key for it in self.quantities]
        lacking = [it.key for it in self._optional if it.key not in known]
        return known or [self.quantities[0].key], lacking

    def add(self, pulses: Pulses, last_ns: int) -> None:
        """Take pulses that are OK. Only the last may be news."""
        self._second.extend(pulses)
        if (last := pulses.last) and self.is_news(last):
            self._lacking = {column: math.isnan(last.values[column]) for column in self._lacking}
            self._empty, self.changed_ns = self._is_empty(last.values), last_ns
            self.changes += 1

    def close_second(self) -> Pulses:
        """The pulses since the last time."""
        pulses, self._second = self._second, Pulses()
        return pulses

    def note_blind(self, pulses: Pulses) -> None:
        """Find the parts that none of these pulses shows."""
        shown = (it for it in self.quantities if not all(map(math.isnan, pulses.values(it.key))))
        self.blind = self.parts - {it.part for it in shown}

    def _is_empty(self, values: tuple[float, ...]) -> bool:
        first = values[self._columns[0]]
        return first != first and all(math.isnan(values[column]) for column in self._columns)

    def failed_channel(self, last: Diagnosis | None, around: Circumstances) -> str:
        """Why an auxiliary channel fails, if one does."""
        for channel, cause in around.incomplete.items():
            return f"The {channel} is missing: {cause}"
        for quantity in self._optional:
            why = last.why_unknown(quantity.key) if last else NO_REASON
            if quantity.part in self.blind and why.channel == quantity.channel:
                return f"The {around.undecoded.get(why.channel, why).removeprefix('the ')}"
        return ""
