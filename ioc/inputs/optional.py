"""Joins to each whole pulse the waveforms of one auxiliary channel, which it can do without."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrfdiag.ioc.inputs.events import ReceivedPulse
from llrfdiag.ioc.inputs.groups import Group, Groups

# So long a pulse waits for them. Any longer, and the wait would look like an input that is stale.
_PATIENCE_S = 0.5
# So long after the other sources they may take to connect.
_CONNECTING_S = 2.0
# So long they wait for their pulse, and so many of either are kept.
_KEPT_S, _MOST_KEPT = 2.0, 128
# So many pulses in a row must come without them, or with them, to change `complaint`.
_IN_A_ROW = 3
# The pulse's own place in a group, beside those of the waveforms.
_PULSE = -1
_ABSENT = np.empty(0)


class OptionalWaveforms:
    """Passes each pulse on to `deliver` with its key, in order, with an empty array for a gap.

    A pulse waits for them only while they keep coming, so a source that has gone costs one wait.
    `groups` has the rule by which waveforms belong together.
    """

    def __init__(
        self,
        sources: Sequence[str],
        groups: Groups,
        deliver: Callable[[ReceivedPulse, int], object],
    ) -> None:
        self._sources, self._nearest, self._deliver = sources, groups.nearest, deliver
        # Why the pulses come without them, or "".
        self.complaint = ""
        self._against = 0
        self._early: deque[Group] = deque(maxlen=_MOST_KEPT)
        self.waiting: deque[Group] = deque()
        self._heard_s = [-math.inf] * len(sources)
        # When the last pulse arrived that was passed on for want of patience.
        self._given_up_s = -math.inf
        self._starting_until_s = -math.inf

    @property
    def lacking(self) -> float:
        """The fewest waveforms that could end a pulse's wait."""
        missing = (len(self._sources) + 1 - len(group.arrays) for group in self.waiting)
        return min(missing, default=math.inf)

    def connect(self, index: int, arrived_s: float) -> None:
        """A source has connected, so its waveforms are worth waiting for."""
        self._heard_s[index] = arrived_s

    def restart(self, arrived_s: float) -> None:
        """Another source has connected. Pulses from before these join it are not ours to miss."""
        # If they were missing before, there is no reason to give up pulses for them.
        if not self.complaint:
            self._starting_until_s = arrived_s + _CONNECTING_S

    def add(
        self, index: int, key: int, stamp_ns: int, arrived_s: float, samples: NDArray[Any] | str
    ) -> None:
        """Take a waveform, or in its place why it is of no use."""
        self._heard_s[index] = arrived_s
        self.expire(arrived_s)
        if group := self._nearest(self.waiting, index, key, stamp_ns):
            group.arrays[index] = samples
            self._pass_if_whole(group, arrived_s)
            return
        if not (group := self._nearest(self._early, index, key, stamp_ns)):
            self._early.append(group := Group(key, stamp_ns, arrived_s))
        group.arrays[index] = samples

    def join(self, pulse: ReceivedPulse, key: int) -> None:
        """Take a pulse that has all its other waveforms."""
        group = Group(key, pulse.time_ns, pulse.received_s)
        if early := self._nearest(self._early, _PULSE, key, pulse.time_ns):
            self._early.remove(early)
            group.arrays = early.arrays
        group.arrays[_PULSE] = pulse
        self.waiting.append(group)
        self._pass_if_whole(group, pulse.received_s)
        self.expire(pulse.received_s)

    def expire(self, now_s: float) -> None:
        """Pass on the pulses that would wait in vain."""
        while self._early and now_s - self._early[0].opened_s > _KEPT_S:
            self._early.popleft()
        while self.waiting:
            since_s = self.waiting[0].opened_s
            if min(self._heard_s) > self._given_up_s:
                if now_s - since_s < _PATIENCE_S and len(self.waiting) < _MOST_KEPT:
                    return
                self._given_up_s = since_s
            self._pass(self.waiting.popleft(), since_s)

    def _pass_if_whole(self, group: Group, arrived_s: float) -> None:
        if len(group.arrays) > len(self._sources):
            # The waveforms of the pulses before it have been overtaken, and will not come.
            while (first := self.waiting.popleft()) is not group:
                self._pass(first, first.opened_s)
            self._pass(group, arrived_s)

    def _pass(self, group: Group, arrived_s: float) -> None:
        pulse, complaint = group.arrays[_PULSE], ""
        for index, name in enumerate(self._sources):
            samples = group.arrays.get(index, "sent no waveform that is stamped as the pulse")
            if isinstance(samples, str):
                samples, complaint = _ABSENT, complaint or f"{name} {samples}"
            pulse.arrays.append(samples)
        if not complaint:
            self._starting_until_s = -math.inf
        elif arrived_s < self._starting_until_s:
            # Diagnosed without the channel, it could raise an alarm that the next would end.
            return
        self._against = self._against + 1 if bool(complaint) != bool(self.complaint) else 0
        if self._against in (0, _IN_A_ROW):
            self.complaint, self._against = complaint, 0
        self._deliver(ReceivedPulse(pulse.arrays, pulse.time_ns, arrived_s), group.key)
