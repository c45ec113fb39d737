"""p4p's client, searching wherever EPICS_PVA_ADDR_LIST points at present."""

import os
import queue
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from p4p import Value
from p4p.client import raw

from llrfdiag.errors import UserError
from llrfdiag.ioc.inputs.addresses import AddressList

_ADDRESS_LIST = "EPICS_PVA_ADDR_LIST"
_ANSWER_S = 2.0


class PvaContext:
    """p4p's lowest level is used, which hands over updates with no thread or queue of its own."""

    def __init__(self) -> None:
        self._addresses = AddressList(_ADDRESS_LIST)
        # For each PV, the subscriptions that are connected. They share a channel.
        self.connected: dict[str, set[object]] = defaultdict(set)
        self._context = self._start_context()

    def monitor(self, pv: str, on_event: Callable[[], None], request: str) -> Any:
        """`on_event` is called when the monitor has something to pop, and must pop it all."""
        return self._context.monitor(pv, on_event, request)

    def forget(self, closed_monitor: Any, pv: str) -> None:
        """Drop a channel that nothing is connected to. p4p would keep it, and its slow search."""
        if not self.connected[pv]:
            closed_monitor.context.disconnect(pv)

    def get(self, requests: Sequence[tuple[str, str]]) -> list[Value | None]:
        """For each PV and pvRequest the reply, or None if none comes soon."""
        replies: list[queue.SimpleQueue[Any]] = [queue.SimpleQueue() for _ in requests]
        operations = [
            self._context.get(pv, reply.put, request)
            for (pv, request), reply in zip(requests, replies, strict=True)
        ]
        deadline_s = time.monotonic() + _ANSWER_S
        while time.monotonic() < deadline_s and any(reply.empty() for reply in replies):
            time.sleep(0.01)
        values = [None if reply.empty() else reply.get() for reply in replies]
        for operation in operations:
            operation.close()
        return [value if isinstance(value, Value) else None for value in values]

    def follow_addresses(self) -> None:
        """If a listed host has moved, use a new context. The old one ends with its monitors."""
        if self._addresses.moved():
            self._context = self._start_context()

    def _start_context(self) -> Any:
        # The default leaves a source that has vanished "connected" for over half a minute.
        settings = {"EPICS_PVA_CONN_TMO": "5"}
        settings |= {k: v for k, v in os.environ.items() if k.startswith("EPICS_PVA_") and v}
        settings[_ADDRESS_LIST] = self._addresses.current
        try:
            return raw.Context("pva", conf=settings, useenv=False, nt=False)
        except (RuntimeError, ValueError, OSError) as error:
            message = f"cannot search over PV Access: {error}. Check the EPICS_PVA_ variables"
            raise UserError(message) from None
