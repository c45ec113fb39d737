"""Channel Access as a `ProtocolClient`."""

import ctypes
from collections.abc import Mapping, Sequence

from llrfdiag.config.names import parse_name
from llrfdiag.ioc.inputs.ca.context import CaContext
from llrfdiag.ioc.inputs.ca.link import GRAPHIC_BYTES, GRAPHIC_DOUBLE, CaLink, unit_in
from llrfdiag.ioc.inputs.link import Deliver, Link

_ANSWER_S = 2.0


class CaClient:
    """Belongs to the thread that made it."""

    def __init__(self) -> None:
        self._context = CaContext()

    def links(
        self, names: Mapping[int, str], deliver: Deliver, matched: Sequence[str], id_mask: int
    ) -> dict[int, Link]:
        """Each has a subscription of its own."""
        return {
            n: CaLink(self._context, name, n, deliver, name in matched) for n, name in names.items()
        }

    def units(self, names: Sequence[str]) -> list[str]:
        """Each PV's EGU, as far as a client is told it."""
        libca, wait_s = self._context.libca, ctypes.c_double(_ANSWER_S)
        channels = [self._context.open(parse_name(name).pv, None) for name in names]
        replies = [ctypes.create_string_buffer(GRAPHIC_BYTES) for _ in names]
        libca.ca_pend_io(wait_s)
        request = ctypes.c_long(GRAPHIC_DOUBLE), ctypes.c_ulong(1)
        for (_, channel), reply in zip(channels, replies, strict=True):
            libca.ca_array_get(*request, channel, reply)
        libca.ca_pend_io(wait_s)
        for each in channels:
            self._context.close(*each)
        return [unit_in(each.raw) for each in replies]
