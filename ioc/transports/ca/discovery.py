"""How clients find the server: answers to searches, and beacons."""

import asyncio
import contextlib
import itertools
import logging
import socket
import struct
from collections.abc import Collection, Iterator, Mapping

import caproto as ca

from llrfdiag.ioc.records.record import Record
from llrfdiag.ioc.transports.ca.channel import find_channel
from llrfdiag.ioc.transports.ca.environment import Address, Beacons
from llrfdiag.ioc.transports.ca.session import VERSION
from llrfdiag.ioc.transports.ca.sockets import Endpoint
from llrfdiag.ioc.transports.ca.subnets import ALL_INTERFACES

log = logging.getLogger(__name__)

_HEADER = struct.Struct(">HHHHII")
_FIRST_BEACON_S = 0.02


def answer_search(
    udp: socket.socket, endpoint: Endpoint, records: Mapping[str, Record], ignored: Collection[str]
) -> None:
    """Answer the datagram that waits at a socket of `endpoint`, if it asks for any of our names."""
    with contextlib.suppress(OSError):
        datagram, client = udp.recvfrom(0xFFFF)
        if client[0] in ignored:
            return
        found = [
            bytes(ca.SearchResponse(endpoint.tcp.getsockname()[1], None, cid, VERSION))
            for name, cid in _searches(datagram)
            if find_channel(records, name)
        ]
        if found:
            # libca paces its searches by the sequence number that comes back in the version.
            command, _, flag, _, sequence, _ = _HEADER.unpack_from(datagram)
            flag, sequence = (flag, sequence) if command == ca.VersionRequest.ID else (0, 0)
            version = _HEADER.pack(ca.VersionResponse.ID, 0, flag, VERSION, sequence, 0)
            for start in range(0, len(found), 40):
                endpoint.udp.sendto(version + b"".join(found[start : start + 40]), client)


def _searches(datagram: bytes) -> Iterator[tuple[str, int]]:
    # Every search on the network comes here, and most are for other IOCs: read only the names.
    start = 0
    while start + _HEADER.size <= len(datagram):
        command, size, _, _, cid, _ = _HEADER.unpack_from(datagram, start)
        start += _HEADER.size + size
        if command == ca.SearchRequest.ID:
            yield datagram[start - size : start].partition(b"\0")[0].decode(errors="replace"), cid


def beacon_socket(served: list[str], beacons: Beacons) -> socket.socket:
    """A socket whose beacons come from an address of the server, which is how clients know it."""
    udp = socket.socket(type=socket.SOCK_DGRAM)
    udp.setblocking(False)
    udp.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
    udp.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, beacons.multicast_ttl)
    udp.bind((served[0] if len(served) == 1 else ALL_INTERFACES, 0))
    return udp


async def send_beacons(
    udp: socket.socket, beacons: Beacons, tcp_port: int, news: asyncio.Event
) -> None:
    """Announce the server, quickly at first and after `news`, so that clients search again."""
    delay_s = _FIRST_BEACON_S
    failing: set[Address] = set()
    for number in itertools.count():
        beacon = bytes(ca.Beacon(VERSION, tcp_port, number % 2**32, ALL_INTERFACES))
        for address in beacons.addresses:
            try:
                udp.sendto(beacon, address)
            except OSError as error:
                if address not in failing:
                    log.warning("cannot send beacons to %s:%d: %s", *address, error.strerror)
                failing.add(address)
            else:
                failing.discard(address)
        news.clear()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(delay_s):
                await news.wait()
        delay_s = _FIRST_BEACON_S if news.is_set() else min(2 * delay_s, beacons.period_s)
