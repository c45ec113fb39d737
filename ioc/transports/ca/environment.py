"""The EPICS_CAS_* variables, read as the server of EPICS base reads them."""

import ipaddress
import logging
import os
import socket
from typing import NamedTuple

from llrfdiag.errors import UserError
from llrfdiag.ioc.transports.ca.subnets import ALL_INTERFACES, broadcast_addresses
from llrfdiag.text import number_in

log = logging.getLogger(__name__)

Address = tuple[str, int]


class Beacons(NamedTuple):
    """Where beacons go, how often once the server has settled, and how far if by multicast."""

    addresses: list[Address]
    period_s: float
    multicast_ttl: int


def site_port() -> int:
    """The port on which the site's clients search."""
    name, text = _first_set("EPICS_CAS_SERVER_PORT", "EPICS_CA_SERVER_PORT")
    if text and not _is_port(text):
        raise UserError(f"{name} is {text!r}, which is not a port number; correct or unset it")
    return int(text or 5064)


def interfaces() -> tuple[list[str], list[str]]:
    """The addresses to serve on, and the multicast groups to hear searches in."""
    name = "EPICS_CAS_INTF_ADDR_LIST"
    hosts = list(dict.fromkeys(host for host, _ in _addresses(name)))
    if _first_set(name)[1] and not hosts:
        # Base would serve on all interfaces, which is what the variable is there to prevent.
        raise UserError(f"{name} holds no address that can be found; correct or unset it")
    groups = [host for host in hosts if ipaddress.IPv4Address(host).is_multicast]
    own = [host for host in hosts if host not in groups]
    if ALL_INTERFACES in own and len(own) > 1:
        raise UserError(f"{name} holds 0.0.0.0, which means all, and others; give one or the other")
    return own or [ALL_INTERFACES], groups


def ignored_hosts() -> set[str]:
    """The addresses whose searches get no answer."""
    return {host for host, _ in _addresses("EPICS_CAS_IGNORE_ADDR_LIST")}


def beacons(served: list[str]) -> Beacons:
    """The beacons of a server on these interfaces."""
    port = int(_number(5065, 1, 65535, "EPICS_CAS_BEACON_PORT", "EPICS_CA_REPEATER_PORT"))
    addresses = _addresses("EPICS_CAS_BEACON_ADDR_LIST", port)
    # The manual of base says that this falls back on EPICS_CA_AUTO_ADDR_LIST. Its server does not.
    if _first_set("EPICS_CAS_AUTO_BEACON_ADDR_LIST")[1].upper() in ("", "YES"):
        for interface in served:
            local = interface.startswith("127.")
            hosts = ["127.0.0.1"] if local else broadcast_addresses(interface)
            addresses += [(host, port) for host in hosts]
    if not addresses:
        log.warning(
            "beacons have nowhere to go, so clients will be slow to see a restart; "
            "set EPICS_CAS_BEACON_ADDR_LIST"
        )
    return Beacons(
        list(dict.fromkeys(addresses)),
        _number(15.0, 0.02, 86400, "EPICS_CAS_BEACON_PERIOD", "EPICS_CA_BEACON_PERIOD"),
        int(_number(1, 0, 255, "EPICS_CA_MCAST_TTL")),
    )


def _first_set(*names: str) -> tuple[str, str]:
    """The name and text of the first variable that is not empty."""
    for name in names:
        if text := os.environ.get(name, "").strip():
            return name, text
    return names[0], ""


def _is_port(text: str) -> bool:
    return text.isdecimal() and 0 < int(text) < 65536


def _number(default: float, lowest: float, highest: float, *names: str) -> float:
    name, text = _first_set(*names)
    if lowest <= (number := number_in(text or default)) <= highest:
        return number
    log.warning(
        "%s is %r, not a number from %g to %g; using %g", name, text, lowest, highest, default
    )
    return default


def _addresses(name: str, default_port: int = 5064) -> list[Address]:
    """A list of HOST or HOST:PORT. A bad entry is left out, with a warning."""
    addresses = []
    for entry in os.environ.get(name, "").split():
        host, _, port = entry.partition(":")
        try:
            if not host or (port and not _is_port(port)):
                raise ValueError(entry)
            addresses.append((socket.gethostbyname(host), int(port or default_port)))
        except (OSError, ValueError):
            log.warning("%s: left out %r, which is no known HOST or HOST:PORT", name, entry)
    return addresses
