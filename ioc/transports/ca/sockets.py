"""The server's sockets, on a port of its own or on one that other IOCs of the host share."""

import contextlib
import errno
import logging
import socket
from typing import NamedTuple

from llrfdiag.errors import UserError
from llrfdiag.ioc.transports.ca import environment
from llrfdiag.ioc.transports.ca.subnets import ALL_INTERFACES, broadcast_addresses

log = logging.getLogger(__name__)

# A port that is free on the first interface may be taken on another, though hardly twice running.
_TRIES = 20


class Endpoint(NamedTuple):
    """The sockets of one interface."""

    address: str
    tcp: socket.socket
    # Takes the searches that are sent to `address`, and sends every answer.
    udp: socket.socket
    # A socket that is bound to one address hears no broadcast, so these do.
    broadcasts: list[socket.socket]


def open_endpoints(port: int, shared: bool, cleanup: contextlib.ExitStack) -> list[Endpoint]:
    """Listen on each interface, or raise UserError. `cleanup` closes the sockets.

    Searches come to `port`. So do connections, unless it is `shared` and another IOC has them.
    """
    listed, groups = environment.interfaces()
    addresses = _present(listed)
    endpoints = []
    for address, tcp in zip(addresses, _listeners(addresses, port, shared, cleanup), strict=True):
        try:
            udp = _udp(address, port, shared, cleanup)
        except OSError as error:
            raise _cannot_serve(address, port, error) from None
        for group in groups:
            _join(udp, group, address)
        endpoints.append(Endpoint(address, tcp, udp, _broadcast_sockets(address, port, cleanup)))
    return endpoints


def _present(listed: list[str]) -> list[str]:
    """A site may give all its hosts one list, so the addresses of other hosts are left out."""
    absent = []
    for address in listed:
        with socket.socket() as probe:
            try:
                probe.bind((address, 0))
            except OSError as error:
                if error.errno == errno.EADDRNOTAVAIL:
                    absent.append(address)
    problem = f"EPICS_CAS_INTF_ADDR_LIST: no interface of this host has {' or '.join(absent)}"
    if absent == listed:
        raise UserError(f"{problem}; correct the list, or unset it to serve on all")
    if absent:
        log.warning("%s, so that is left out", problem)
    return [address for address in listed if address not in absent]


def _listeners(
    addresses: list[str], port: int, shared: bool, cleanup: contextlib.ExitStack
) -> list[socket.socket]:
    """One for each address, all on one port, since a beacon names only one."""
    for wanted in [port] + [0] * (_TRIES if shared else 0):
        with contextlib.ExitStack() as attempt:
            listeners = []
            try:
                for address in addresses:
                    listeners.append(attempt.enter_context(socket.create_server((address, wanted))))
                    wanted = listeners[0].getsockname()[1]
            except OSError as error:
                failure = _cannot_serve(address, port, error)
                if error.errno != errno.EADDRINUSE:
                    break
            else:
                cleanup.push(attempt.pop_all())
                return listeners
    raise failure


def _udp(address: str, port: int, shared: bool, cleanup: contextlib.ExitStack) -> socket.socket:
    udp = cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    udp.setblocking(False)
    if shared:
        # Linux needs the first, and macOS the second.
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
    udp.bind((address, port))
    # A port of its own had to be free, but an IOC that starts later on it still can.
    udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    return udp


def _broadcast_sockets(
    address: str, port: int, cleanup: contextlib.ExitStack
) -> list[socket.socket]:
    sockets = []
    for broadcast in [] if address == ALL_INTERFACES else broadcast_addresses(address):
        try:
            sockets.append(_udp(broadcast, port, True, cleanup))
        except OSError as error:
            # The other end of a point-to-point link is no address to listen on.
            if error.errno != errno.EADDRNOTAVAIL:
                raise _cannot_serve(broadcast, port, error) from None
    return sockets


def _join(udp: socket.socket, group: str, address: str) -> None:
    membership = socket.inet_aton(group) + socket.inet_aton(address)
    try:
        udp.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
    except OSError as error:
        log.warning("cannot hear searches in the multicast group %s: %s", group, error.strerror)


def _cannot_serve(address: str, port: int, error: OSError) -> UserError:
    cause = error.strerror
    if error.errno == errno.EADDRINUSE:
        cause = "it is in use, perhaps by another IOC; choose another with --port"
    return UserError(f"cannot serve on port {port} of {address}: {cause}")
