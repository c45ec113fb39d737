"""The names that one process serves."""

import logging
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from llrfdiag.ioc.pvs import CAVITY_PVS, IOC_PVS
from llrfdiag.ioc.pvs.kinds import Pv
from llrfdiag.ioc.pvs.linac import LINAC_PVS, linac_infix
from llrfdiag.ioc.sharding import Share

log = logging.getLogger(__name__)

# The longest name that a record of EPICS base can have.
_LONGEST_NAME = 60


class Served(NamedTuple):
    """A PV under its whole name. `cavity` is "" for one of the linac's or the process's own."""

    name: str
    cavity: str
    pv: Pv


def served_pvs(prefix: str, share: Share) -> Iterator[Served]:
    """Those of each cavity, the linac's if it has them, and then the process's own."""
    for cavity in share.cavities:
        for suffix, pv in CAVITY_PVS.items():
            yield Served(f"{prefix}{cavity}:{suffix}", cavity, pv)
    if share.linac:
        infix = linac_infix(share.linac)
        for suffix, pv in LINAC_PVS.items():
            yield Served(f"{prefix}{infix}{suffix}", "", pv)
    for suffix, pv in IOC_PVS.items():
        yield Served(f"{prefix}{share.infix}{suffix}", "", pv)


def warn_of_long_names(prefix: str, shares: Iterable[Share]) -> str:
    """They are served all the same, but tools that are built around base may cut or refuse them.

    Returns the warning that it has logged, or "".
    """
    names = [each.name for share in shares for each in served_pvs(prefix, share)]
    if not (count := sum(len(name) > _LONGEST_NAME for name in names)):
        return ""
    longest = max(names, key=len)
    warning = (
        f"PV names over the {_LONGEST_NAME} characters that EPICS base allows a record: {count}, "
        f"such as {longest}. Some tools may cut or refuse them; shorten the prefix or the "
        f"cavity's name by {len(longest) - _LONGEST_NAME}"
    )
    log.warning("%s", warning)
    return warning
