"""All the subscriptions of one process."""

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

_QUEUE_BYTES = 128 << 20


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
        self._links: list[Link] = []
        self._context: dict[str, ContextPv] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for link in self._links:
            link.close()

    def add(self, sources: Sequence[str], matching: Matching, repetition_hz: float | None) -> Feed:
        """Subscribe to one cavity's waveforms."""
        for name in sources:
            if column_of(name) is not None:
                raise UserError(
                    f"{name} is read as a PV, which has no columns; column is for files"
                )
        activity = Activity(self.activity)
        feed = Feed(self._network, sources, matching, repetition_hz, self._wake, activity)
        self._feeds.append(feed)
        for each in self._feeds:
            each.room_bytes = _QUEUE_BYTES // len(self._feeds)
        self._open(feed.links)
        return feed

    def add_scalars(self, names: Iterable[str]) -> Scalars:
        """Subscribe to one cavity's scalars."""
        scalars = Scalars(self._network, names, Activity(self.activity))
        self._open(scalars.links)
        return scalars

    def add_context(self, names: Mapping[str, str]) -> dict[str, ContextPv]:
        """Subscribe to one cavity's context PVs. Cavities that name the same one share it."""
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

    def _open(self, links: list[Link]) -> None:
        self._links += links
        for link in links:
            link.open()
