"""A record's value or field as p4p serves it, for as long as a client has it open.

p4p answers gets and queues updates on its own thread, from the copy that it was last posted. Its
callbacks come on that thread too, so each is handed over to the loop, where the records live.
"""

import asyncio
import ipaddress
from collections.abc import Callable
from typing import Any

from p4p.server.raw import SharedPV

from llrfdiag.ioc.records.record import ALARM, PROPERTY, VALUE, Record, failure
from llrfdiag.ioc.transports.access import MayWrite
from llrfdiag.ioc.transports.ca.channel import CaChannel
from llrfdiag.ioc.transports.pva.normative import Structure, written_in


def host_of(peer: str) -> str:
    """The address in p4p's `host:port`, in the IPv4 form that `allow_writes` goes by."""
    address = ipaddress.ip_address(peer.rpartition(":")[0].strip("[]"))
    if isinstance(address, ipaddress.IPv6Address):
        # A server on every interface listens through IPv6, for IPv4 clients too.
        return str(address.ipv4_mapped or ("127.0.0.1" if address.is_loopback else address))
    return str(address)


class Mirror:
    """A monitor of a record, and the handler of `pv`. It is never used again once it has ended."""

    mask = VALUE | ALARM | PROPERTY

    def __init__(
        self,
        channel: CaChannel,
        loop: asyncio.AbstractEventLoop,
        may_write: MayWrite,
        on_end: Callable[["Mirror"], None],
    ) -> None:
        self._channel, self._loop = channel, loop
        self._may_write, self._on_end = may_write, on_end
        self._structure = Structure(channel)
        self._field_value: Any = None
        # The record's time when it was last posted, or None before that.
        self._posted_ns: int | None = None
        self._left = self._withdrawn = False
        self.pv = SharedPV(self)

    @property
    def exact(self) -> bool:
        """Whether a new client may share it.

        A post within the record's deadband is not passed on, and yet a new client must see it.
        """
        return not self._left and self._posted_ns in (None, self._channel.record.time_ns)

    def onFirstConnect(self, _: SharedPV) -> None:
        """p4p holds the client's requests until the PV is opened."""
        self._loop.call_soon_threadsafe(self._start)

    def onLastDisconnect(self, _: SharedPV) -> None:
        """This is on the thread that asks `exact`, so no client can come in between."""
        self._left = True
        self._loop.call_soon_threadsafe(self.end)

    def put(self, _: SharedPV, operation: Any) -> None:
        """A client writes."""
        self._loop.call_soon_threadsafe(self._write, operation)

    def notify(self, events: int) -> None:
        """Post what a screen would be sent over Channel Access."""
        if self._channel.field != "VAL":
            last, self._field_value = self._field_value, self._channel.field_value()
            events = 0 if repr(last) == repr(self._field_value) else VALUE
        if events & self.mask:
            self._posted_ns = self._channel.record.time_ns
            self.pv.post(self._structure.now())

    def disconnect(self) -> None:
        """An array may change its length under a PV Access client."""

    def end(self) -> None:
        """Leave the record alone from now on."""
        self._left = True
        self._channel.detach(self)
        self._on_end(self)

    @property
    def record(self) -> Record:
        """What it serves."""
        return self._channel.record

    def withdraw(self) -> None:
        """The record is served no more, so no write reaches it. `close` must follow."""
        self._withdrawn = True
        self.end()

    def close(self) -> None:
        """Disconnect the clients, which then search anew. It waits for p4p's thread."""
        # Closing a PV that is not open would leave its clients waiting.
        if not self.pv.isOpen():
            self.pv.open(self._structure.now())
        self.pv.close()

    def _start(self) -> None:
        if self._withdrawn:
            self.close()
        if self._left:
            return
        channel, record = self._channel, self._channel.record
        channel.prepare()
        if channel.field != "VAL":
            self._field_value = channel.field_value()
        self._posted_ns = record.time_ns
        self.pv.open(self._structure.now())
        channel.attach(self)

    def _write(self, operation: Any) -> None:
        if self._withdrawn:
            self._answer(operation, "it is no longer served")
            return
        channel, host = self._channel, host_of(operation.peer())
        who = f"{operation.account()[:40]!r} at {host}"
        allowed = channel.allows(host, self._may_write)
        reason, done = channel.write(lambda: written_in(operation.value()), who, allowed)
        # As with EPICS base, a client asks to wait for the end of what it has started.
        # A field's write only has to be stored, and so is always waited for.
        block = operation.pvRequest().get("record._options.block", False)
        block = block if channel.field == "VAL" else True
        if done is not None and str(block).lower() in ("true", "1"):
            done.add_done_callback(lambda it: self._answer(operation, failure(it)))
        else:
            self._answer(operation, reason)

    def _answer(self, operation: Any, reason: str) -> None:
        operation.done(error=f"{self._channel.name}: {reason}" if reason else None)
