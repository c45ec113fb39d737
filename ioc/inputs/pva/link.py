"""Inputs that are fields of one PV Access structure, and the one subscription that feeds them."""

import contextlib
import math
import threading
import time
from typing import Any

import numpy as np
from p4p import Value
from p4p.client.raw import Disconnected

from llrfdiag.config.names import parse_name
from llrfdiag.ioc.inputs.link import Deliver, Link, ready
from llrfdiag.ioc.inputs.pva.context import PvaContext
from llrfdiag.ioc.inputs.pva.structure import FieldLayout, find_layout, request_for, samples_of
from llrfdiag.ioc.inputs.threads import keep_thread_state

_INVALID = 3
# Its links are opened one after another, and the first does it for all.
_JUST_OPENED_S = 0.5
_AT_ONCE = (
    "so its pulse is not known. Have the source post the whole pulse at once: in a group of "
    'records, give +trigger: "*" to the last one alone'
)
_UNSTAMPED = f"changes without its timeStamp, {_AT_ONCE}"
_PIECEMEAL = f"is posted in several updates under one timeStamp, {_AT_ONCE}"
_NO_STAMP = (
    "has no timeStamp to match it with the other PVs. Give it one, or send the whole pulse in it"
)


class _SharedStamp:
    """Notices a source that posts a pulse in pieces, under a timeStamp that its fields share.

    A queue that overflows merges updates, and would put two pulses' fields under one time. It takes
    two pulses in a row, since a single repeated update is only a slip.
    """

    def __init__(self, links: list["PvaLink"]) -> None:
        self.links, self.piecemeal = links, False
        self._stamp_ns: int | None = None
        self._repeated = self._repeated_before = False

    def see(self, value: Value, stamp_ns: int) -> None:
        if stamp_ns != self._stamp_ns:
            self._stamp_ns, self._repeated_before, self._repeated = stamp_ns, self._repeated, False
        elif any(link.layout and value.changed(link.layout.samples) for link in self.links):
            self._repeated = True
            self.piecemeal |= self._repeated_before


class PvaSubscription:
    """One monitor of a PV. Its callback runs on p4p's thread.

    With `alone`, the PV carries all that comes with each pulse, and so needs no timestamp.
    `id_mask` is as for `ProtocolClient.links`.
    """

    def __init__(
        self, context: PvaContext, pv: str, deliver: Deliver, alone: bool, id_mask: int
    ) -> None:
        self.context, self.deliver, self.alone = context, deliver, alone
        self.links: list[PvaLink] = []
        self._pv, self._id_mask = pv, id_mask
        self._monitor: Any = None
        # p4p may call back before it has returned the monitor.
        self._starting = threading.Lock()
        self._opened_s = -math.inf
        self._first = True
        self._refused = False
        self._shared: dict[str, _SharedStamp] = {}

    def open(self) -> None:
        """Search from the start."""
        if time.monotonic() < self._opened_s + _JUST_OPENED_S:
            return
        # A refusal stands while it is asked again, and lapses if that gets no answer.
        refused, self._refused = self._refused, False
        self._stop(keep_problems=refused)
        self._opened_s = time.monotonic()
        pulsed = all(link.pulsed for link in self.links)
        beside = ["timeStamp", "alarm", *["display"] * any(it.with_unit for it in self.links)]
        request = request_for((link.path for link in self.links), beside, pulsed)
        with self._starting:
            self._monitor = self.context.monitor(self._pv, self._drain, request)

    def close(self) -> None:
        """No callback runs after this."""
        self._opened_s = -math.inf
        self._stop(keep_problems=False)

    def _stop(self, keep_problems: bool) -> None:
        if self._monitor is not None:
            self._monitor.close()
            self._lose(keep_problems)
            self.context.forget(self._monitor, self._pv)
        self._monitor = None
        for link in self.links:
            link.subscribed = False

    def _lose(self, keep_problems: bool = False) -> None:
        self._first = True
        self.context.connected[self._pv].discard(self)
        for link in self.links:
            link.connected = False
            if not keep_problems:
                link.problem = ""

    def _drain(self) -> None:
        with self._starting:
            monitor = self._monitor
        while (event := monitor.pop()) is not None:
            if isinstance(event, Value):
                self._take(event)
                continue
            self._lose()
            if not isinstance(event, Disconnected):
                self._refused = True
                for link in self.links:
                    link.complain(f"is refused by its source: {event}. Check the name and field")

    def _take(self, value: Value) -> None:
        now_s, first, self._first = time.monotonic(), self._first, False
        if first:
            keep_thread_state()
            self.context.connected[self._pv].add(self)
            for link in self.links:
                link.connect(value)
            stamps = {link: link.layout.stamp for link in self.links if link.layout and link.pulsed}
            sharing = {
                it: [link for link in stamps if stamps[link] == it] for it in stamps.values()
            }
            self._shared = {
                it: _SharedStamp(links) for it, links in sharing.items() if it and len(links) > 1
            }
        # Fields mostly share their time and alarm, which are then read once.
        heads: dict[tuple[str, str], tuple[int, bool, bool]] = {}
        arrived_ns, unseen = time.time_ns(), dict(self._shared)
        for link in self.links:
            if (layout := link.layout) is not None:
                key = layout.stamp, layout.severity
                if key not in heads:
                    heads[key] = _head(value, *key, arrived_ns, self._id_mask)
                    if shared := unseen.pop(layout.stamp, None):
                        shared.see(value, heads[key][0])
                if link.pulsed and (shared := self._shared.get(layout.stamp)) and shared.piecemeal:
                    link.complain(_PIECEMEAL)
                else:
                    link.take(value, layout, heads[key], now_s, first)


def _head(
    value: Value, stamp: str, severity: str, arrived_ns: int, id_mask: int
) -> tuple[int, bool, bool]:
    """The POSIX time in nanoseconds, whether this update set it, and whether it is INVALID."""
    # UNDEFINED, one higher, is no better.
    invalid = bool(severity) and value[severity] >= _INVALID
    if not stamp:
        return arrived_ns, True, invalid
    seconds, nanoseconds = value[f"{stamp}.secondsPastEpoch"], value.get(f"{stamp}.nanoseconds", 0)
    if id_mask and not int(nanoseconds) & id_mask:
        # For a record with info(Q:time:tag), EPICS base clears these bits and sends them apart.
        nanoseconds += int(value.get(f"{stamp}.userTag", 0)) & id_mask
    return int(seconds * 10**9 + nanoseconds), value.changed(stamp), invalid


class PvaLink(Link):
    """One field. An update of the structure counts for it only if it marks that field as changed.

    So fields with times of their own may be posted one by one.
    """

    def __init__(self, subscription: PvaSubscription, name: str, index: int, pulsed: bool) -> None:
        super().__init__(name, pulsed)
        self.path = parse_name(name).path
        self.layout: FieldLayout | None = None
        self._subscription, self._index = subscription, index
        # A table that changes along with a pulse must be there before the pulse is complete.
        subscription.links.insert(0 if self.static else len(subscription.links), self)

    def open(self) -> None:
        self._subscription.open()

    def close(self) -> None:
        self._subscription.close()

    def follow_addresses(self) -> None:
        self._subscription.context.follow_addresses()

    def connect(self, value: Value) -> None:
        """Find the field anew, since a source may come back with another structure."""
        self.layout, self.problem = None, ""
        try:
            layout = find_layout(value, self.path)
            if self.pulsed and not layout.stamp and not self._subscription.alone:
                raise ValueError(_NO_STAMP)
        except ValueError as error:
            self.complain(str(error))
        else:
            self.layout, self.enumerated = layout, layout.enumerated
            self.length = int(isinstance(value[layout.samples], int | float))
        self.connected = self.subscribed = True

    def take(
        self,
        value: Value,
        layout: FieldLayout,
        head: tuple[int, bool, bool],
        now_s: float,
        first: bool,
    ) -> None:
        """Deliver the field, if this update of the structure is news for it."""
        stamp_ns, stamped, invalid = head
        if self.with_unit and layout.units:
            # A unit that is not UTF-8 must not cost the value.
            with contextlib.suppress(UnicodeError):
                self.unit = str(value[layout.units]).strip()
        if not first:
            if not value.changed(layout.samples):
                # A value that holds until the next may still turn INVALID, or recover.
                if self.pulsed or not self.latest or invalid == self.latest.invalid:
                    return
            elif self.pulsed and not stamped:
                self.complain(_UNSTAMPED)
                return
            self.updates += 1
        samples = value[layout.samples]
        if self.textual and isinstance(samples, str):
            samples = np.frombuffer(samples.encode(), np.uint8)
        if type(samples) is not np.ndarray or samples.dtype.kind == "b":
            try:
                samples = samples_of(samples)
            except ValueError as error:
                self.complain(str(error))
                return
        self.problem = ""
        self._latest = parcel = ready(self._index, (stamp_ns, invalid, samples), now_s, first)
        self._subscription.deliver(parcel)
