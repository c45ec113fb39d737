"""PVs that are followed one by one, and are not matched into pulses."""

import time
from collections import deque
from collections.abc import Iterator, Sequence

from llrfdiag.ioc.inputs.activity import Activity
from llrfdiag.ioc.inputs.link import Parcel, Update, unpack
from llrfdiag.ioc.inputs.network import Network
from llrfdiag.ioc.inputs.search import PvSearch

_MOST_CHANGES = 64
_SEARCH_S = 0.1


class Monitors:
    """Made by `InputReceiver`. It misses no change between two polls."""

    def __init__(self, network: Network, names: Sequence[str], activity: Activity) -> None:
        self._updates: deque[Parcel] = deque(maxlen=_MOST_CHANGES * len(names))
        self.links = network.links(names, self._deliver, pulsed=False)
        self.activity = activity
        for link in self.links:
            link.on_change = activity.note
        self.search, self._searched_s = PvSearch(self.links), time.monotonic()

    def updates(self, now_s: float) -> Iterator[Update]:
        """Those since the last call, which should come ten times a second. It also searches."""
        while self._updates:
            yield unpack(self._updates.popleft())
        if now_s > self._searched_s + _SEARCH_S:
            self._searched_s = now_s
            self.search.step(now_s)

    def _deliver(self, parcel: Parcel) -> None:
        self._updates.append(parcel)
        self.activity.note()
