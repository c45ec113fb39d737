"""The protocols on which records are served, behind one interface."""

import contextlib
from collections.abc import AsyncIterator, Sequence

from llrfdiag.config import Config
from llrfdiag.errors import UserError
from llrfdiag.extras import require_p4p
from llrfdiag.ioc.records import Record, StringTable
from llrfdiag.ioc.transports.ca.server import Server


@contextlib.asynccontextmanager
async def serving(
    records: Sequence[Record], config: Config, port: int | None
) -> AsyncIterator[Server]:
    """Serve the records within `async with`. `port` is Channel Access's, or None for the site's.

    It gives the Channel Access server. Without `ca` under `protocols` that one is never started,
    so it counts no client, and its `port` is that of PV Access.
    """
    carried = [record for record in records if not isinstance(record, StringTable)]
    server = Server(carried, port, config.allow_writes)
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
        yield server
