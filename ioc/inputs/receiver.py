"""All the subscriptions of one process."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Self

from llrfdiag.config.inputs import column_of
from llrfdiag.errors import UserError
from llrfdiag.ioc.inputs.activity import Activity
from llrfdiag.ioc.inputs.context import ContextPv
from llrfdiag.ioc.inputs.events import Matching
from llrfdiag.ioc.inputs.feed import Feed
from llrfdiag.ioc.inputs.link import Link
from llrfdiag.ioc.inputs.monitors import Monitors
from llrfdiag.ioc.inputs.network import Network
from llrfdiag.ioc.inputs.scalars import Scalars

# It holds 0.7 s of 48 cavities at 120 Hz, with four channels of 1000 samples as 64-bit floats.
_QUEUE_BYTES = 256 << 20


def check_sources(sources: Iterable[str]) -> None:
    """Raise UserError for an input that only a file can have."""
    for name in sources:
        if column_of(name) is not None:
            raise UserError(f"{name} is read as a PV, which has no columns; column is for files")


class InputReceiver:
    """Use it in `with`, on the thread that polls the feeds.

    `wake` is called on a protocol's thread when a feed may hold a whole pulse, and not again for
    that feed until it has been polled. A feed that is not at rest needs polling ten times a second
    regardless.
    """

    def __init__(self, wake: Callable[[], object] | None = None) -> None:
        self._network = Network()
        self._wake = wake
        # That of any feed or scalars.
        self.activity = Activity()
        self._feeds: list[Feed] = []
        self._links: set[Link] = set()
        self._context: dict[str, ContextPv] = {}
        self._context_users = Counter[str]()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for link in self._links:
            link.close()

    def add(self, sources: Sequence[str], matching: Matching, repetition_hz: float | None) -> Feed:
        """Subscribe to one cavity's waveforms."""
        check_sources(sources)
        activity = Activity(self.activity)
        feed = Feed(self._network, sources, matching, repetition_hz, self._wake, activity)
        self._feeds.append(feed)
        self._share_room()
        self._open(feed.links)
        return feed

    def add_scalars(self, names: Iterable[str]) -> Scalars:
        """Subscribe to one cavity's scalars."""
        scalars = Scalars(self._network, names, Activity(self.activity))
        self._open(scalars.links)
        return scalars

    def add_context(self, names: Mapping[str, str]) -> dict[str, ContextPv]:
        """Subscribe to one cavity's context PVs. Cavities that name the same one share it."""
        self._context_users.update(names.values())
        for name in names.values():
            if name not in self._context:
                self._context[name] = ContextPv(self._network, name)
                self._open([self._context[name].link])
        return {key: self._context[name] for key, name in names.items()}

    def add_monitors(self, names: Sequence[str], *, texts: bool = False) -> Monitors:
        """Subscribe to PVs that are no cavity's. With `texts`, a text comes as its bytes."""
        monitors = Monitors(self._network, names, Activity())
        for link in monitors.links:
            link.textual = texts
        self._open(monitors.links)
        return monitors

    def remove(self, *subscriptions: Feed | Monitors) -> None:
        """Unsubscribe. They must not be polled again, since that would search anew."""
        self._feeds = [feed for feed in self._feeds if feed not in subscriptions]
        self._share_room()
        for each in subscriptions:
            self._close(each.links)

    def remove_context(self, names: Mapping[str, str]) -> None:
        """Undo `add_context`, for those PVs that no other cavity names."""
        self._context_users -= Counter(names.values())
        for name in set(names.values()) - self._context_users.keys():
            self._close([self._context.pop(name).link])

    def _share_room(self) -> None:
        for each in self._feeds:
            each.room_bytes = _QUEUE_BYTES // len(self._feeds)

    def _open(self, links: list[Link]) -> None:
        self._links.update(links)
        for link in links:
            link.open()

    def _close(self, links: list[Link]) -> None:
        self._links.difference_update(links)
        for link in links:
            link.close()
