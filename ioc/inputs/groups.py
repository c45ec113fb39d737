"""The pulses still waiting for a waveform, and when to give each up."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from llrfdiag.ioc.inputs.events import Cause, Matching, PulseLoss
from llrfdiag.ioc.inputs.rhythm import Rhythm

_PATIENCE_S = 1.0
_MOST_OPEN = 128
# How long a late waveform is recognised as one.
_MEMORY_S = 10.0


class Group:
    """The waveforms of one pulse so far, by the index of their source."""

    __slots__ = ("arrays", "flaw", "key", "opened_s", "stamp_ns")

    def __init__(self, key: int, stamp_ns: int, opened_s: float) -> None:
        # The pulse ID, or 0 when matching by timestamp.
        self.key = key
        self.stamp_ns = stamp_ns
        self.opened_s = opened_s
        self.arrays: dict[int, Any] = {}
        self.flaw: PulseLoss | None = None


class Groups:
    """Reports each pulse given up through `report`, once."""

    def __init__(
        self,
        sources: Sequence[str],
        matching: Matching,
        rhythm: Rhythm,
        report: Callable[[PulseLoss], None],
    ) -> None:
        self._sources, self._rhythm, self._report = sources, rhythm, report
        self._by_id = bool(matching.mask)
        self._window_ns = matching.tolerance_s * 1e9
        if matching.mask:
            # IDs come round again, but only short ones do so within our memory.
            periods = max(matching.mask / 8, 1) if matching.mask < 0xFFFF else math.inf
            self._window_ns = periods * (rhythm.period_s or 0.01) * 1e9
        self.open: list[Group] = []
        self._abandoned: deque[Group] = deque(maxlen=_MOST_OPEN)
        self._stored: deque[Group] = deque(maxlen=len(sources))
        # Whether a waveform has to be placed. That of a lone source is a whole pulse.
        self.needed = len(sources) > 1

    @property
    def lacking(self) -> int:
        """The fewest waveforms that could complete a pulse."""
        fullest = max([len(group.arrays) for group in self.open]) if self.open else 0
        return len(self._sources) - fullest

    def restart(self, stored: Group) -> None:
        """Start after the pulse that a PV held as it connected; none up to it is ours to miss."""
        self.open.clear()
        self._stored.append(stored)
        self.needed = True

    def nearest(self, groups: Iterable[Group], index: int, key: int, stamp_ns: int) -> Group | None:
        """Of these groups, the one that a waveform belongs to."""
        best, best_ns = None, self._window_ns
        for group in groups:
            distance_ns = abs(stamp_ns - group.stamp_ns)
            if distance_ns <= best_ns and key == group.key and index not in group.arrays:
                best, best_ns = group, distance_ns
        return best

    def place(self, index: int, key: int, stamp_ns: int, arrived_s: float) -> Group | None:
        """The open group for a waveform, or None if its pulse is over."""
        if self.open and arrived_s - self.open[0].opened_s > _PATIENCE_S:
            self.expire(arrived_s)
        if group := self.nearest(self.open, index, key, stamp_ns):
            return group
        if self._abandoned or self._stored:
            for past in (self._abandoned, self._stored):
                while past and arrived_s - past[0].opened_s > _MEMORY_S:
                    past.popleft()
            if self.nearest(self._stored, index, key, stamp_ns):
                return None
            if group := self.nearest(self._abandoned, index, key, stamp_ns):
                group.arrays[index] = None
                self._report(PulseLoss(Cause.LATE, f"{self._sources[index]} came too late"))
                return None
        if len(self.open) >= _MOST_OPEN:
            self._abandon_first(self.open[: _MOST_OPEN // 2])
        self.open.append(Group(key, stamp_ns, arrived_s))
        return self.open[-1]

    def close(self, complete: Group) -> None:
        """Take a complete pulse out, and give up those that it has overtaken."""
        if self.open[0] is not complete:
            earlier = self.open[: self.open.index(complete)]
            overtaken = [group for group in earlier if not self._out_of_turn(group, complete)]
            while overtaken:
                del overtaken[: self._abandon_first(overtaken)]
        self.open.remove(complete)
        self._stored.clear()
        self.needed = len(self._sources) > 1

    def expire(self, now_s: float) -> None:
        """Give up the pulses that have waited too long."""
        patience_s = max(_PATIENCE_S, 1.5 * self._rhythm.period_s)
        while self.open and now_s - self.open[0].opened_s > patience_s:
            old = [group for group in self.open if now_s - group.opened_s > patience_s / 2]
            self._abandon_first(old)

    def _out_of_turn(self, group: Group, complete: Group) -> bool:
        """Whether a group is of a later pulse, though it began first, and so may yet complete."""
        # Sources matched by ID may have clocks of their own; a pulse goes by the first's.
        comparable = not self._by_id or 0 in group.arrays
        return comparable and 0 < group.stamp_ns - complete.stamp_ns < 1e9 * _PATIENCE_S

    def _abandon_first(self, groups: list[Group]) -> int:
        """Give up the first group, with those after it that are the rest of the same pulse."""
        parts: list[Group] = []
        present: set[int] = set()
        for group in groups:
            if not present.isdisjoint(group.arrays):
                break
            parts.append(group)
            present.update(group.arrays)
            self.open.remove(group)
            group.arrays = dict.fromkeys(group.arrays)
        if len(present) < len(self._sources):
            self._abandoned.extend(parts)
        self._rhythm.note_loss()
        self._report(self._explain(parts, present))
        return len(parts)

    def _explain(self, parts: list[Group], present: set[int]) -> PulseLoss:
        absent = [name for index, name in enumerate(self._sources) if index not in present]
        if absent:
            return PulseLoss(
                Cause.INCOMPLETE, f"no waveform came from {', '.join(absent)}", missed=1
            )
        for group in parts:
            if group.flaw is not None:
                return group.flaw
        usual, *_, odd = sorted(parts, key=lambda group: -len(group.arrays))
        pair = " and ".join(self._sources[min(group.arrays)] for group in (usual, odd))
        if self._by_id:
            reason = f"{pair} carry different pulse IDs, {usual.key} and {odd.key}"
        else:
            apart_s = abs(usual.stamp_ns - odd.stamp_ns) * 1e-9
            reason = f"{pair} are stamped {apart_s:.3g} s apart, more than match.tolerance_s"
        return PulseLoss(Cause.MISMATCH, reason, missed=1)
