"""Which parts of a station the pulses show."""

import math
from collections import deque
from collections.abc import Collection
from operator import itemgetter

from llrfdiag.estimator.quantities import ALARMED, Location
from llrfdiag.estimator.reasons import NO_REASON
from llrfdiag.estimator.result import COLUMN, Diagnosis
from llrfdiag.estimator.supervision.health import Circumstances
from llrfdiag.estimator.supervision.limits import Limits, can_alarm

# The pulses that are kept whole are those of the last of so many parts of a second.
_RECENT_SHARE = 10


class Coverage:
    """`channels` are the names of the station's inputs."""

    def __init__(self, channels: Collection[str]) -> None:
        self.quantities = [it for it in ALARMED if it.channel in ("", *channels)]
        # The parts that the inputs are meant to show, and those that a whole second did not.
        self.parts = frozenset(it.part for it in self.quantities if it.part)
        self.blind = frozenset[Location]()
        # Of the present second's pulses: their number, the last ones, and one for each set of
        # values that some lack.
        self._count, self._recent = 0, deque[Diagnosis]()
        self._kinds: dict[tuple[bool, ...], Diagnosis] = {}
        self._lacking: tuple[bool, ...] = ()
        # Whether the last pulse gave each value of an optional channel.
        self._optional = {it: True for it in self.quantities if it.channel}
        # Whether it gave no value at all, and the pulse that last changed any of this.
        self._empty, self.changed_ns = False, 0
        self._values = itemgetter(*(COLUMN[it.key] for it in self.quantities))

    def follow(self, limits: Limits) -> None:
        """A part that can raise no alarm under these limits need not be shown."""
        self.parts = frozenset(
            it.part for it in self.quantities if it.part and can_alarm(it.key, limits[it.key])
        )
        self.blind &= self.parts

    def add(self, pulse: Diagnosis, time_ns: int) -> None:
        """Take a pulse that is OK."""
        self._recent.append(pulse)
        if self._count % _RECENT_SHARE:
            self._recent.popleft()
        self._count += 1
        if (lacking := tuple(map(math.isnan, self._values(pulse.values)))) == self._lacking:
            return
        self._lacking, self._kinds[lacking] = lacking, pulse
        for quantity, known in self._optional.items():
            if math.isnan(getattr(pulse, quantity.key)) == known:
                self._optional[quantity], self.changed_ns = not known, time_ns
        if all(lacking) != self._empty:
            self._empty, self.changed_ns = not self._empty, time_ns

    def close_second(self) -> tuple[list[Diagnosis], list[Diagnosis]]:
        """Pulses that show all that the second's pulses showed, and the last tenth of those."""
        kinds, recent = list(self._kinds.values()), list(self._recent)
        self._count, self._kinds, self._lacking = 0, {}, ()
        self._recent.clear()
        return kinds, recent

    def note_blind(self, pulses: Collection[Diagnosis]) -> None:
        """Find the parts that none of these pulses shows."""
        self.blind = self.parts - {
            it.part
            for it in self.quantities
            for pulse in pulses
            if not math.isnan(pulse.values[COLUMN[it.key]])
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
