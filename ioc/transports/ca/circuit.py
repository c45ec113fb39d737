"""One client's TCP connection, which can neither hold up the others nor grow memory."""

import asyncio
import logging
import socket
import time
from collections import deque
from collections.abc import Mapping
from typing import Any, cast

import caproto as ca

from llrfdiag.ioc.records.record import Record
from llrfdiag.ioc.transports.access import MayWrite
from llrfdiag.ioc.transports.ca.outbox import Outbox
from llrfdiag.ioc.transports.ca.session import Session

log = logging.getLogger(__name__)

# Nothing that can be written here is large.
_LARGEST_REQUEST_BYTES = 1 << 20
_READ_BYTES = 4096
# How long one client's requests may keep pulses and other clients waiting.
_TURN_S = 0.001
# libca asks for a pause at the slightest backlog; a client that soon catches up loses nothing.
_EVENTS_OFF_GRACE_S = 1.0


class Circuit(asyncio.BufferedProtocol):
    """Reads requests only as fast as the client takes the answers."""

    def __init__(
        self,
        records: Mapping[str, Record],
        may_write: MayWrite,
        circuits: set["Circuit"],
    ) -> None:
        self._records = records
        self._may_write = may_write
        self._circuits = circuits
        self._loop = asyncio.get_running_loop()
        self._buffer = bytearray(_READ_BYTES)
        self._requests: deque[Any] = deque()
        self._events_off: asyncio.TimerHandle | None = None
        self._reported = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        tcp = transport.get_extra_info("socket")
        # A client whose host has vanished is then forgotten in the end.
        tcp.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        # Otherwise an update waits for the client to acknowledge the last, for up to 40 ms.
        tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._peer = transport.get_extra_info("peername") or ("unknown", 0)
        host, port = self._peer[0], transport.get_extra_info("sockname")[1]
        self._parser = ca.VirtualCircuit(ca.SERVER, self._peer, None)
        self._outbox = Outbox(self._transport)
        self.session = Session(self._records, self._outbox, host, port, self._may_write)
        self._circuits.add(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._circuits.discard(self)
        self._requests.clear()
        self.session.close()

    def close(self) -> None:
        """Send what the socket takes at once, and hang up."""
        self._outbox.flush()
        self._transport.abort()

    def get_buffer(self, sizehint: int) -> bytearray:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        try:
            requests, bytes_needed = self._parser.recv(bytes(self._buffer[:nbytes]))
            if bytes_needed > _LARGEST_REQUEST_BYTES:
                raise ValueError(f"a request of {bytes_needed} bytes")
        except Exception as error:
            self._drop(error)
        else:
            self._requests.extend(requests)
            self._work()

    def pause_writing(self) -> None:
        self._outbox.holds.add("full")
        if not self._reported:
            self._reported = True
            log.warning("the client at %s:%d lags, and gets only the latest values", *self._peer)

    def resume_writing(self) -> None:
        self._outbox.release("full")
        self._work()

    def _drop(self, error: Exception) -> None:
        log.warning("dropped the client at %s:%d, which broke the protocol: %r", *self._peer, error)
        self._requests.clear()
        self._transport.abort()

    def _work(self) -> None:
        deadline = time.monotonic() + _TURN_S
        while self._requests and "full" not in self._outbox.holds:
            try:
                self._handle(self._requests.popleft())
            except Exception as error:
                self._drop(error)
            if self._requests and time.monotonic() > deadline:
                self._loop.call_soon(self._work)
                break
        if self._requests:
            self._transport.pause_reading()
        else:
            self._transport.resume_reading()

    def _handle(self, request: Any) -> None:
        if isinstance(request, ca.EventsOffRequest):
            self._events_off = self._events_off or self._loop.call_later(
                _EVENTS_OFF_GRACE_S, self._outbox.holds.add, "asked"
            )
        elif isinstance(request, ca.EventsOnRequest):
            if self._events_off is not None:
                self._events_off.cancel()
                self._events_off = None
            self._outbox.release("asked")
        else:
            self.session.handle(request)
