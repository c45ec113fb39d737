"""Which parts of a station the pulses show."""

import math
from collections.abc import Collection
from operator import attrgetter

from llrfdiag.estimator.quantities import ALARMED, Location
from llrfdiag.estimator.reasons import NO_REASON
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.supervision.health import Circumstances


class Coverage:
    """`channels` are the names of the station's inputs."""

    def __init__(self, channels: Collection[str]) -> None:
        self.quantities = [it for it in ALARMED if it.channel in ("", *channels)]
        # The parts that the inputs are meant to show, and those that a whole second did not.
        self.parts = frozenset(it.part for it in self.quantities if it.part)
        self.blind = frozenset[Location]()
        # The pulses of the present second.
        self.pulses: list[Diagnosis] = []
        # Whether the last pulse gave each value of an optional channel.
        self._optional = {it: True for it in self.quantities if it.channel}
        # Whether it gave no value at all, and the pulse that last changed any of this.
        self._empty, self.changed_ns = False, 0
        self._values = attrgetter(*(it.key for it in self.quantities))

    def add(self, pulse: Diagnosis, time_ns: int) -> None:
        """Take a pulse that is OK."""
        self.pulses.append(pulse)
        for quantity, known in self._optional.items():
            if math.isnan(getattr(pulse, quantity.key)) == known:
                self._optional[quantity], self.changed_ns = not known, time_ns
        if all(map(math.isnan, self._values(pulse))) != self._empty:
            self._empty, self.changed_ns = not self._empty, time_ns

    def note_blind(self, pulses: Collection[Diagnosis]) -> None:
        """Find the parts that none of these pulses shows."""
        self.blind = self.parts - {
            it.part
            for it in self.quantities
            if any(not math.isnan(getattr(pulse, it.key)) for pulse in pulses)
        }

    def failed_channel(self, last: Diagnosis | None, around: Circumstances) -> str:
        """Why an auxiliary channel fails, if one does."""
        for channel, cause in around.incomplete.items():
            return f"The {channel} is missing: {cause}"
        for quantity in self._optional:
            why = last.why_unknown(quantity.key) if last else NO_REASON
            if quantity.part in self.blind and why.channel == quantity.channel:
                return f"The {around.undecoded.get(why.channel, why).removeprefix('the ')}"
        return ""
