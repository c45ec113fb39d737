"""Who may write what, over either protocol."""

import logging
import socket
from collections.abc import Callable, Mapping

from llrfdiag.config.access import AllowWrites, Hosts, Role
from llrfdiag.errors import UserError

log = logging.getLogger(__name__)

# Whether the client at an IP address has a role.
MayWrite = Callable[[str, Role], bool]


def write_rule(allow_writes: AllowWrites, *, strict: bool = False) -> MayWrite:
    """Host names are looked up now. A role that is left out has no hosts of its own.

    A host without an address may not write. If `strict`, it raises UserError.
    """
    by_role = allow_writes if isinstance(allow_writes, Mapping) else {Role.CALIBRATE: allow_writes}
    operates = _among(by_role.get(Role.OPERATE, False), strict)
    calibrates = _among(by_role.get(Role.CALIBRATE, False), strict)
    return lambda address, role: calibrates(address) or (role is Role.OPERATE and operates(address))


def _among(hosts: Hosts, strict: bool) -> Callable[[str], bool]:
    if isinstance(hosts, bool):
        return lambda address: hosts
    # A client can claim any host name, so it is judged by the address that it connects from.
    addresses: set[str] = set()
    for host in hosts:
        if own := host.lower() == socket.gethostname().lower():
            addresses.add("127.0.0.1")
        try:
            addresses.update(socket.gethostbyname_ex(host)[2])
        except (OSError, UnicodeError):
            problem = f"allow_writes: found no address for {host!r}"
            if strict and not own:
                raise UserError(problem) from None
            log.warning("%s", problem)
    return addresses.__contains__
