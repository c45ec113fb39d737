"""The truth, averaged over the same pulses as a diagnostics IOC's estimates.

The IOC posts means, and stamps each with the time of its last pulse. So two posts in a row tell
which pulses the second one covers, and the simulator averages its truth over just those.

Pulses that the IOC missed or rejected are not known here, and are averaged too. At the one update
in which an alarm changes, the IOC posts a single pulse, which this does not follow.
"""

import math
from collections import defaultdict, deque
from typing import Any

from llrfdiag.estimator.supervision.averages import statistics
from llrfdiag.hwsim.truth import Truth
from llrfdiag.ioc.inputs.link import Parcel, unpack
from llrfdiag.ioc.inputs.network import Network
from llrfdiag.ioc.inputs.search import PvSearch
from llrfdiag.ioc.pvs import simulator as pvs
from llrfdiag.ioc.records import AlarmStatus, Analog, Record, Severity

# Over half a minute at 120 Hz, which is more than an IOC ever lags.
_KEPT_PULSES = 4096
# The IOC posts this value every time, changed or not, and all but the `:MEAN`s along with it.
_EVERY_POST = "DETUNING"


def analog(prefix: str, pv: pvs.SimPv, **more: Any) -> Analog:
    """The record of one of the simulator's numbers."""
    shown: dict[str, Any] = {"units": pv.units, "display": (pv.low, pv.high)}
    return Analog(prefix + pv.suffix, pv.description, pv.precision, **shown, **more)


class MatchedTruths:
    """One cavity's `MATCHED:*` records. They are INVALID until an IOC's posts are passed on."""

    def __init__(self, prefix: str) -> None:
        self.records: list[Record] = []
        self._truths: deque[tuple[int, list[float]]] = deque(maxlen=_KEPT_PULSES)
        # By the IOC's PV whose posts they follow, each with its column in `_truths`.
        self.following: dict[str, list[tuple[int, Record]]] = defaultdict(list)
        self._previous_ns: dict[str, int | None] = {}
        for column, pv in enumerate(pvs.MATCHED):
            self.records.append(record := analog(prefix, pv))
            clock = pv.ending if pv.ending.endswith(":MEAN") else _EVERY_POST
            self.following[clock].append((column, record))

    def add(self, time_ns: int, truth: Truth) -> None:
        """Keep a pulse's truth."""
        if not truth.beam_loading:
            truth = truth._replace(beam_phase_deg=math.nan)
        self._truths.append((time_ns, [pv.scale * getattr(truth, pv.key) for pv in pvs.MATCHED]))

    def follow(self, suffix: str, time_ns: int, invalid: bool) -> None:
        """The IOC has posted one of `following`: post the truth of the same pulses."""
        rows = self._between(self._previous_ns.get(suffix), time_ns)
        # A mean that stays unknown is not posted again, so the next one's start would be lost.
        self._previous_ns[suffix] = None if invalid and suffix != _EVERY_POST else time_ns
        for column, record in self.following[suffix]:
            is_phase = record.properties.units == "deg"
            mean, _, _ = statistics([row[column] for row in rows], is_phase=is_phase)
            if not math.isnan(mean):
                record.post_verbatim(mean, time_ns)
            elif not pvs.MATCHED[column].held:
                record.post_alarm(Severity.INVALID, AlarmStatus.CALC)

    def lose(self, suffix: str) -> None:
        """That PV of the IOC is not connected."""
        self._previous_ns[suffix] = None
        for _, record in self.following[suffix]:
            record.post_alarm(Severity.INVALID, AlarmStatus.LINK)

    def _between(self, after_ns: int | None, until_ns: int) -> list[list[float]]:
        """The pulses after one of ours, up to another. Empty if either time is not a pulse's."""
        rows: list[list[float]] = []
        for time_ns, row in reversed(self._truths):
            if time_ns == after_ns:
                return rows
            if rows or time_ns == until_ns:
                rows.append(row)
        return []


class IocMonitor:
    """Subscribes to an IOC's PVs, and hands their posts to one cavity's truths when polled."""

    def __init__(self, network: Network, ioc_prefix: str, truths: MatchedTruths) -> None:
        self._truths, self._suffixes = truths, list(truths.following)
        self._posts: deque[Parcel] = deque(maxlen=_KEPT_PULSES)
        names = [ioc_prefix + suffix for suffix in self._suffixes]
        self._links = network.links(names, self._posts.append, pulsed=False)
        self._search = PvSearch(self._links)
        for link in self._links:
            link.open()

    def poll(self, now_s: float) -> None:
        """Call it often, with the monotonic time."""
        while self._posts:
            update = unpack(self._posts.popleft())
            self._truths.follow(self._suffixes[update.source], update.stamp_ns, update.invalid)
        for suffix, link in zip(self._suffixes, self._links, strict=True):
            if not link.connected:
                self._truths.lose(suffix)
        self._search.step(now_s)

    def close(self) -> None:
        """Let go of the IOC."""
        for link in self._links:
            link.close()
