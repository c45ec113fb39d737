"""The PV Access server: its start and end, and which names are ours."""

import asyncio
import logging
import threading
from collections.abc import Collection, Iterable
from typing import Any, Self

import p4p.server
from p4p.server.raw import SharedPV

from llrfdiag.errors import UserError
from llrfdiag.ioc.records import Record
from llrfdiag.ioc.transports.access import MayWrite
from llrfdiag.ioc.transports.ca.channel import find_channel
from llrfdiag.ioc.transports.pva.mirror import Mirror

log = logging.getLogger(__name__)


class PvaServer:
    """Serves records, within `async with`, where the EPICS_PVAS_ variables say."""

    def __init__(self, records: Iterable[Record], may_write: MayWrite) -> None:
        self._records: dict[str, Record] = {}
        # It gives `pvlist` the records, and answers for one that p4p remembers as not ours.
        self._listed, self._placeholder = p4p.server.StaticProvider(), SharedPV()
        self.add(records)
        # So that no mirror is made of a record that is being removed.
        self._mutex = threading.Lock()
        self._may_write = may_write
        # All that have a client, and by its name the one that the next client may share.
        self._mirrors: dict[Mirror, str] = {}
        self._newest: dict[str, Mirror] = {}

    def add(self, records: Iterable[Record]) -> None:
        """Serve these too."""
        for record in records:
            self._records[record.name] = record
            self._listed.add(record.name, self._placeholder)

    async def remove(self, records: Collection[Record]) -> None:
        """Serve these no more, and disconnect their channels. A client keeps its others."""
        gone = set(records)
        for record in gone:
            self._listed.remove(record.name)
        with self._mutex:
            for record in gone:
                del self._records[record.name]
            mirrors = [mirror for mirror in self._mirrors if mirror.record in gone]
        for mirror in mirrors:
            mirror.withdraw()
        for mirror in mirrors:
            mirror.close()
            await asyncio.sleep(0)

    async def __aenter__(self) -> Self:
        self._loop = asyncio.get_running_loop()
        # With their fields there are too many names to list, so channels are made on demand. The
        # second provider comes too late for any client.
        self._providers = [(p4p.server.DynamicProvider("llrfdiag", self), 0), (self._listed, 1)]
        try:
            self._server = p4p.server.Server(self._providers)
        except (RuntimeError, ValueError, OSError) as error:
            message = f"cannot serve over PV Access: {error}. Check the EPICS_PVAS_ variables"
            raise UserError(message) from None
        settings = self._server.conf()
        # Where connections come. It is a free one if another server has the usual port.
        self.port = int(settings["EPICS_PVAS_SERVER_PORT"])
        searches = settings["EPICS_PVAS_BROADCAST_PORT"]
        log.info("PV Access is on TCP port %d, and takes searches on %s", self.port, searches)
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._server.stop()
        for mirror in list(self._mirrors):
            mirror.end()

    def testChannel(self, name: str) -> bool:
        """Whether to answer a search. p4p calls it on a thread of its own."""
        return find_channel(self._records, name) is not None

    def makeChannel(self, name: str, peer: str) -> Any:
        """What serves a name to one more client. p4p calls it on a thread of its own."""
        with self._mutex:
            if (channel := find_channel(self._records, name)) is None:
                return None
            mirror = self._newest.get(name)
            if mirror is None or not mirror.exact:
                mirror = Mirror(channel, self._loop, self._may_write, self._forget)
                self._mirrors[mirror], self._newest[name] = name, mirror
            return mirror.pv

    def _forget(self, mirror: Mirror) -> None:
        # If a newer one has just taken the name and is dropped here, it is only not shared.
        name = self._mirrors.pop(mirror, "")
        if self._newest.get(name) is mirror:
            self._newest.pop(name, None)
