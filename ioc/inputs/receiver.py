"""All the subscriptions of one process."""

from collections.abc import Callable, Sequence
from typing import Self

from llrfdiag.config.inputs import column_of
from llrfdiag.errors import UserError
from llrfdiag.ioc.inputs.events import Matching
from llrfdiag.ioc.inputs.feed import Feed
from llrfdiag.ioc.inputs.network import Network

__all__ = ["Receiver"]

_QUEUE_BYTES = 128 << 20


class Receiver:
    """Use it in `with`, on the thread that polls the feeds.

    `wake` is called on a protocol's thread when a feed may hold a whole pulse, and not again for
    that feed until it has been polled. Feeds need polling ten times a second regardless.
    """

    def __init__(self, wake: Callable[[], object] | None = None) -> None:
        self._network = Network()
        self._wake = wake
        self._feeds: list[Feed] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for feed in self._feeds:
            for link in feed.links:
                link.close()

    def add(self, sources: Sequence[str], matching: Matching, repetition_hz: float | None) -> Feed:
        """Subscribe to one cavity's waveforms."""
        for name in sources:
            if column_of(name) is not None:
                raise UserError(
                    f"{name} is read as a PV, which has no columns; column is for files"
                )
        feed = Feed(self._network, sources, matching, repetition_hz, self._wake)
        self._feeds.append(feed)
        for each in self._feeds:
            each.room_bytes = _QUEUE_BYTES // len(self._feeds)
        for link in feed.links:
            link.open()
        return feed
