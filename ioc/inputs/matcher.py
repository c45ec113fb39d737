"""Assembles pulses from waveforms, and accounts for every one that it cannot. No I/O, no clock.

A pulse that is out of order or stamped apart may be counted twice if the IOC stalls in the middle
of it. Setting the source's clock costs one pulse. A PV's stored value at connection may be of any
age, and is not counted.
"""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from numpy.typing import NDArray

from llrfdiag.config.inputs import auxiliary_of
from llrfdiag.ioc.inputs.events import Cause, Matching, PulseLoss, ReceivedPulse
from llrfdiag.ioc.inputs.groups import Group, Groups
from llrfdiag.ioc.inputs.optional import OptionalWaveforms
from llrfdiag.ioc.inputs.stamps import EPICS_EPOCH_S
from llrfdiag.ioc.inputs.static import StaticValues
from llrfdiag.ioc.inputs.timeline import Timeline

# How many waveforms back a repeat is recognised as one.
_MEMORY = 128
# Keys that match no pulse ID, nor each other: of an update, and of a stored value, with no stamp.
_NO_ID, _NEVER = -1, -2
_SHED = PulseLoss(Cause.OVERLOAD, "the IOC is overloaded and dropped its oldest pulse", missed=1)
_SET_STAMP_NS = (EPICS_EPOCH_S + 1) * 10**9


def is_zero(stamp_ns: int) -> bool:
    """Whether a POSIX time stands for an EPICS timestamp that was never set."""
    return stamp_ns < _SET_STAMP_NS


class Matcher:
    """Takes waveforms in their order of arrival, and appends the outcome to `events`.

    A static source takes no part in the matching: each pulse gets its latest value. Optional
    sources come last, and no pulse is lost to them.
    """

    def __init__(
        self, sources: Sequence[str], matching: Matching, repetition_hz: float | None
    ) -> None:
        self.events: list[ReceivedPulse | PulseLoss] = []
        self.timeline = Timeline(repetition_hz, matching.mask or 0, self.events.append)
        self.static = StaticValues(sources)
        optional = {index: name for index, name in enumerate(sources) if auxiliary_of(name)}
        # From here on, sources and indices count only those that must come with every pulse.
        required = range(len(sources) - len(optional))
        matched = [index for index in required if index not in self.static.values]
        self._places = {index: place for place, index in enumerate(matched)}
        self._sources = sources = [sources[index] for index in matched]
        self._mask = matching.mask or 0
        self.groups = Groups(sources, matching, self.timeline.rhythm, self.events.append)
        # A pulse passes each auxiliary channel in turn, so that one that fails costs no other.
        self.optional: dict[str, OptionalWaveforms] = {}
        self._joiners: dict[int, tuple[OptionalWaveforms, int]] = {}
        self._deliver: Callable[[ReceivedPulse, int], object] = lambda it, _: self.events.append(it)
        for channel in reversed(dict.fromkeys(map(auxiliary_of, optional.values()))):
            own = {index: name for index, name in optional.items() if auxiliary_of(name) == channel}
            joiner = OptionalWaveforms(list(own.values()), self.groups, self._deliver)
            self.optional[channel], self._deliver = joiner, joiner.join
            self._joiners |= {index: (joiner, place) for place, index in enumerate(own)}
        self._stamps = [deque([0], maxlen=_MEMORY) for _ in sources]
        self._highest_ns = [0] * len(sources)
        self._previous: list[NDArray[Any] | None] = [None] * len(sources)
        self._repeat = Group(_NEVER, 0, 0.0)

    @property
    def lacking(self) -> float:
        """The fewest waveforms that could bring a pulse to `events`."""
        if self.optional:
            return min(self.groups.lacking, *(it.lacking for it in self.optional.values()))
        return self.groups.lacking

    @property
    def at_rest(self) -> bool:
        """Whether `idle` would report nothing, however much time had passed."""
        waiting = self.groups.open or any(it.waiting for it in self.optional.values())
        return not waiting and self.timeline.rhythm.settled

    def connect(
        self,
        index: int,
        stamp_ns: int,
        arrived_s: float,
        samples: NDArray[Any] | None = None,
        invalid: bool = False,
    ) -> None:
        """Take the value that a PV delivers as it connects, which may be of any age."""
        if index not in self._places:
            if index in self._joiners:
                joiner, place = self._joiners[index]
                joiner.connect(place, arrived_s)
            else:
                self.static.hold(index, arrived_s, samples, invalid)
            return
        index = self._places[index]
        self.timeline.restart()
        self._stamps[index].clear()
        self._stamps[index].append(0)
        key = _NEVER if is_zero(stamp_ns) else stamp_ns % 10**9 & self._mask
        self.groups.restart(Group(key, stamp_ns, arrived_s))

    def add(
        self,
        index: int,
        stamp_ns: int,
        arrived_s: float,
        samples: NDArray[Any] | None,
        invalid: bool = False,
    ) -> None:
        """Take a waveform; `samples` is None if they were dropped for want of room."""
        key, flaw = stamp_ns % 10**9 & self._mask, None
        if index not in self._places:
            if index in self._joiners:
                joiner, place = self._joiners[index]
                why = "has the severity INVALID" if invalid else "was dropped in an overload"
                usable = why if invalid or samples is None else samples
                joiner.add(place, key, stamp_ns, arrived_s, usable)
            else:
                self.static.hold(index, arrived_s, samples, invalid)
            return
        index = self._places[index]
        if stamp_ns < _SET_STAMP_NS:
            key, flaw = _NO_ID, self._flaw(Cause.TIMESTAMP, index, "has a timestamp of zero")
        elif stamp_ns > self._highest_ns[index]:
            self._highest_ns[index] = stamp_ns
        elif stamp_ns == self._stamps[index][-1] and self._is_new(index, key, stamp_ns, samples):
            flaw = self._flaw(Cause.TIMESTAMP, index, "has new data under its last timestamp")
        elif stamp_ns in self._stamps[index]:
            self._count_repeat(index, key, stamp_ns)
            return
        else:
            self._highest_ns[index] = max(stamp_ns, *self._stamps[index])
        if self._mask and not flaw:
            flaw = self._bad_id(index, key)
        if invalid:
            flaw = flaw or self._flaw(Cause.INVALID, index, "has the severity INVALID")
        self._stamps[index].append(stamp_ns)
        self._previous[index] = samples

        if not (flaw or samples is None or self.groups.needed):
            if self.timeline.accept(stamp_ns, arrived_s):
                self._pass([samples], key, stamp_ns, arrived_s)
            return
        group = self.groups.place(index, key, stamp_ns, arrived_s)
        if group is None:
            return
        group.arrays[index] = samples
        if index == 0:
            group.stamp_ns = stamp_ns
        if flaw or samples is None:
            group.flaw = group.flaw or flaw or _SHED
        if len(group.arrays) == len(self._sources):
            self._complete(group, arrived_s)

    def idle(self, now_s: float) -> None:
        """Let time pass, once every waveform that has arrived by now has been added."""
        self.groups.expire(now_s)
        self.timeline.idle(now_s)
        for joiner in reversed(self.optional.values()):
            joiner.expire(now_s)

    def _complete(self, group: Group, arrived_s: float) -> None:
        self.groups.close(group)
        if group.flaw is not None and group.flaw is not _SHED:
            self.timeline.rhythm.note_loss()
            self.events.append(group.flaw)
        elif self.timeline.accept(group.stamp_ns, arrived_s):
            if group.flaw:
                self.events.append(group.flaw)
            else:
                arrays = [group.arrays[index] for index in range(len(self._sources))]
                self._pass(arrays, group.key, group.stamp_ns, arrived_s)

    def _pass(self, arrays: list[NDArray[Any]], key: int, stamp_ns: int, arrived_s: float) -> None:
        if self.static.values and (flaw := self.static.insert(arrays)):
            self.events.append(flaw)
        else:
            self._deliver(ReceivedPulse(arrays, stamp_ns, arrived_s), key)

    def _flaw(self, cause: Cause, index: int, complaint: str) -> PulseLoss:
        return PulseLoss(cause, f"{self._sources[index]} {complaint}", rejected=1)

    def _bad_id(self, index: int, key: int) -> PulseLoss | None:
        """An ID that names no one pulse. After a lost waveform, it would pair the wrong ones."""
        if key == self._mask:
            return self._flaw(Cause.TIMESTAMP, index, "has the invalid pulse ID")
        last_ns = self._stamps[index][-1]
        if not is_zero(last_ns) and key == last_ns % 10**9 & self._mask:
            return self._flaw(Cause.TIMESTAMP, index, "has the pulse ID of its last waveform")
        return None

    def _is_new(self, index: int, key: int, stamp_ns: int, samples: NDArray[Any] | None) -> bool:
        """Whether a waveform stamped as the last one is of a new pulse, rather than a repeat."""
        # The first waveform of a pulse decides for the rest.
        if self.groups.nearest(self.groups.open, index, key, stamp_ns):
            return True
        if self.groups.nearest([self._repeat], index, key, stamp_ns):
            return False
        previous = self._previous[index]
        # If that is unknown it is new: taken for a repeat, it would be counted again as a gap.
        return samples is None or previous is None or samples.tobytes() != previous.tobytes()

    def _count_repeat(self, index: int, key: int, stamp_ns: int) -> None:
        # However many of a pulse's waveforms come again, that is one rejected pulse.
        if self.groups.nearest([self._repeat], index, key, stamp_ns) is None:
            self._repeat = Group(key, stamp_ns, 0.0)
            self.events.append(self._flaw(Cause.REPEATED, index, "repeated an earlier waveform"))
        self._repeat.arrays[index] = None
