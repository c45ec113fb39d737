"""The broadcast addresses of this host's interfaces."""

import ipaddress
import socket

import psutil

ALL_INTERFACES = "0.0.0.0"


def broadcast_addresses(interface: str) -> list[str]:
    """Those of the interface with this address, or of all that are up. Loopback has none.

    Unlike 255.255.255.255, they need no default route and reach every subnet. For a point-to-point
    link, the other end stands in.
    """
    down = {name for name, it in psutil.net_if_stats().items() if "up" not in it.flags.split(",")}
    found = []
    for name, entries in psutil.net_if_addrs().items():
        for entry in entries:
            if entry.family != socket.AF_INET or interface not in (ALL_INTERFACES, entry.address):
                continue
            subnet = ipaddress.IPv4Network(f"{entry.address}/{entry.netmask or 32}", strict=False)
            if name in down or subnet.is_loopback:
                continue
            given = entry.broadcast or entry.ptp
            if given and given not in (ALL_INTERFACES, entry.address):
                found.append(given)
            elif subnet.num_addresses > 2:
                # An address that was added without one, as in many containers.
                found.append(str(subnet.broadcast_address))
    return found
