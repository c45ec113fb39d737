"""The protocols on which records are served, behind one interface."""

import contextlib
from collections.abc import AsyncIterator, Collection, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from llrfdiag.config import Config
from llrfdiag.errors import UserError
from llrfdiag.extras import require_p4p
from llrfdiag.ioc.records import Record, StringTable
from llrfdiag.ioc.transports.ca.server import Server

if TYPE_CHECKING:
    from llrfdiag.ioc.transports.pva.server import PvaServer


def _carried_by_ca(records: Iterable[Record]) -> list[Record]:
    return [record for record in records if not isinstance(record, StringTable)]


class Servers(NamedTuple):
    """`ca` also holds the rule for writes, which both follow.

    Without `ca` under `protocols` it is never started, so it counts no client, and its `port` is
    that of PV Access.
    """

    ca: Server
    pva: "PvaServer | None"

    def add(self, records: Collection[Record]) -> None:
        """Serve these too."""
        self.ca.add(_carried_by_ca(records))
        if self.pva:
            self.pva.add(records)

    async def remove(self, records: Collection[Record]) -> None:
        """Disconnect their clients. No write reaches them from the moment of the call."""
        self.ca.remove(_carried_by_ca(records))
        if self.pva:
            await self.pva.remove(records)


@contextlib.asynccontextmanager
async def serving(
    records: Sequence[Record], config: Config, port: int | None
) -> AsyncIterator[Servers]:
    """Serve the records within `async with`. `port` is Channel Access's, or None for the site's."""
    server, pva = Server(_carried_by_ca(records), port, config.allow_writes), None
    async with contextlib.AsyncExitStack() as started:
        if "ca" in config.protocols:
            await started.enter_async_context(server)
        elif port is not None:
            raise UserError(
                "--port is for Channel Access, which protocols leaves out. "
                "Set EPICS_PVAS_SERVER_PORT and EPICS_PVAS_BROADCAST_PORT for PV Access"
            )
        if "pva" in config.protocols:
            require_p4p("pva under protocols")
            from llrfdiag.ioc.transports.pva.server import PvaServer

            pva = await started.enter_async_context(PvaServer(records, server.may_write))
            if "ca" not in config.protocols:
                server.port = pva.port
        yield Servers(server, pva)
