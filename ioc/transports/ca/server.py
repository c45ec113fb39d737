"""The Channel Access server: its start and end."""

import asyncio
import contextlib
import logging
from collections.abc import Collection, Iterable
from typing import Self

from llrfdiag.config.access import AllowWrites, Role
from llrfdiag.errors import UserError
from llrfdiag.ioc.records.record import Record
from llrfdiag.ioc.transports.access import MayWrite, write_rule
from llrfdiag.ioc.transports.ca import environment
from llrfdiag.ioc.transports.ca.circuit import Circuit
from llrfdiag.ioc.transports.ca.discovery import answer_search, beacon_socket, send_beacons
from llrfdiag.ioc.transports.ca.sockets import Endpoint, open_endpoints

log = logging.getLogger(__name__)


class Server:
    """Serves records, within `async with`, on the interfaces of EPICS_CAS_INTF_ADDR_LIST.

    A `port` that is given must be free. Without one, the server shares `usual_port`, or else the
    site's, with the other IOCs of the host.
    """

    def __init__(
        self,
        records: Iterable[Record],
        port: int | None,
        allow_writes: AllowWrites = True,
        usual_port: int | None = None,
    ) -> None:
        self._shared = port is None
        if port is None:
            port = usual_port or environment.site_port()
        if not 0 < port < 65536:
            raise UserError(f"port {port} is not between 1 and 65535")
        # Where searches come.
        self.port = port
        self.records: dict[str, Record] = {}
        self._has_new_records = asyncio.Event()
        self.add(records)
        self._rule = write_rule(allow_writes)
        self._circuits: set[Circuit] = set()
        self._cleanup = contextlib.ExitStack()

    @property
    def client_count(self) -> int:
        """The TCP connections."""
        return len(self._circuits)

    @property
    def channel_count(self) -> int:
        """The channels that all clients together have open."""
        return sum(circuit.session.channel_count for circuit in self._circuits)

    def may_write(self, address: str, role: Role) -> bool:
        """By the rule in force."""
        return self._rule(address, role)

    def allow(self, rule: MayWrite) -> None:
        """Put another rule in force, also for the clients that are connected."""
        before, self._rule = self._rule, rule
        for circuit in self._circuits:
            circuit.session.renew_rights(before)

    def add(self, records: Iterable[Record]) -> None:
        """Serve these too."""
        for record in records:
            if self.records.setdefault(record.name, record) is not record:
                raise UserError(f"two PVs would be named {record.name}")
        self._has_new_records.set()

    def remove(self, records: Collection[Record]) -> None:
        """Serve these no more, and disconnect their channels. A client keeps its others."""
        gone = set(records)
        for record in gone:
            del self.records[record.name]
        for circuit in self._circuits:
            circuit.session.drop(gone)

    async def __aenter__(self) -> Self:
        with contextlib.ExitStack() as cleanup:
            endpoints = open_endpoints(self.port, self._shared, cleanup)
            ignored = environment.ignored_hosts()
            for endpoint in endpoints:
                await self._listen(endpoint, ignored, cleanup)
            self._announce(endpoints, cleanup)
            self._cleanup = cleanup.pop_all()
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._cleanup.close()
        for circuit in list(self._circuits):
            circuit.close()
        # The sockets close on the loop's next turn.
        await asyncio.sleep(0)

    async def _listen(
        self, endpoint: Endpoint, ignored: set[str], cleanup: contextlib.ExitStack
    ) -> None:
        loop = asyncio.get_running_loop()
        listener = await loop.create_server(
            lambda: Circuit(self.records, self.may_write, self._circuits), sock=endpoint.tcp
        )
        cleanup.callback(listener.close)
        for udp in (endpoint.udp, *endpoint.broadcasts):
            loop.add_reader(udp, answer_search, udp, endpoint, self.records, ignored)
            cleanup.callback(loop.remove_reader, udp)

    def _announce(self, endpoints: list[Endpoint], cleanup: contextlib.ExitStack) -> None:
        tcp_port = endpoints[0].tcp.getsockname()[1]
        if tcp_port != self.port:
            log.warning(
                "another server has TCP port %d, so connections come to port %d. Broadcast "
                "searches find both; a search sent to this host's address reaches only one. "
                "For such clients, give this one its own --port",
                self.port,
                tcp_port,
            )
        served = [endpoint.address for endpoint in endpoints]
        beacons = environment.beacons(served)
        udp = cleanup.enter_context(beacon_socket(served, beacons))
        sending = send_beacons(udp, beacons, tcp_port, self._has_new_records)
        cleanup.callback(asyncio.create_task(sending).cancel)
