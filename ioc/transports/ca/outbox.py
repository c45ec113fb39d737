"""What goes out to one client, in bounded memory however slowly the client reads."""

import asyncio
import struct
from collections.abc import Callable

from llrfdiag.ioc.records.record import LOG, VALUE
from llrfdiag.ioc.transports.ca.channel import CaChannel
from llrfdiag.ioc.transports.ca.dbr import encode_timed_scalar, is_timed_scalar

BUFFER_BYTES = 2 << 20
_BATCH_BYTES = 256 << 10
_EVENT_ADD, _ECA_NORMAL = 1, 1
_HEADER = struct.Struct(">HHHHII")
_LARGE_HEADER = struct.Struct(">HHHHIIII")


def data_message(command: int, dbr_type: int, payload: bytes, count: int, request: int) -> bytes:
    """A reply that carries a value. Building it as a caproto command costs ten times as much."""
    size = len(payload) + -len(payload) % 8
    if size < 0xFFFF and count < 0xFFFF:
        header = _HEADER.pack(command, size, dbr_type, count, _ECA_NORMAL, request)
    else:
        header = _LARGE_HEADER.pack(command, 0xFFFF, dbr_type, 0, _ECA_NORMAL, request, size, count)
    return header + payload.ljust(size, b"\0")


class Outbox:
    """Gathers the messages of one turn of the loop into one write.

    While it is held, it only notes which subscriptions have news, and sends their latest values
    when it is released, as a C IOC does.
    """

    def __init__(self, transport: asyncio.Transport) -> None:
        transport.set_write_buffer_limits(BUFFER_BYTES)
        self._transport = transport
        self._loop = asyncio.get_running_loop()
        self._messages: list[bytes] = []
        self._size = 0
        self.holds: set[str] = set()
        self.owed: dict[Subscription, None] = {}

    def send(self, message: bytes) -> None:
        """Queue a message."""
        if not self._messages:
            self._loop.call_soon(self.flush)
        self._messages.append(message)
        self._size += len(message)
        if self._size > _BATCH_BYTES:
            self.flush()

    def flush(self) -> None:
        """Write what is queued."""
        data = b"".join(self._messages)
        self._messages.clear()
        self._size = 0
        if data and not self._transport.is_closing():
            self._transport.write(data)

    def release(self, hold: str) -> None:
        """End one reason for holding updates back."""
        self.holds.discard(hold)
        while self.owed and not self.holds:
            subscription = next(iter(self.owed))
            del self.owed[subscription]
            subscription.send()


class Subscription:
    """One monitor of one client. `disconnect` makes the client connect to the channel anew."""

    def __init__(
        self,
        outbox: Outbox,
        channel: CaChannel,
        request: tuple[int, int, int],
        mask: int,
        disconnect: Callable[[], None],
    ) -> None:
        self._outbox = outbox
        self._channel = channel
        self._id, self._dbr_type, self._count = request
        self.mask = mask
        self.disconnect = disconnect
        channel.prepare()
        self._of_field = channel.field != "VAL"
        # What comes before the payload, if that is the same in every update.
        self._header = b""
        if not self._of_field and is_timed_scalar(channel.reading(), self._dbr_type):
            size = len(channel.encode(self._dbr_type, 1)[0])
            self._header = _HEADER.pack(_EVENT_ADD, size, self._dbr_type, 1, _ECA_NORMAL, self._id)
        # A request that cannot be met raises here, before it is attached to the record.
        self.send()
        if self._of_field:
            self._field_value = channel.field_value()
        channel.attach(self)

    def notify(self, events: int) -> None:
        """Send the present value if the mask asks for one of these events."""
        if self._of_field:
            last, self._field_value = self._field_value, self._channel.field_value()
            events = 0 if last is self._field_value or last == self._field_value else VALUE | LOG
        if events & self.mask:
            if self._outbox.holds:
                self._outbox.owed[self] = None
            else:
                self.send()

    def send(self) -> None:
        """Send the present value."""
        if self._header:
            it = self._channel.record
            payload = encode_timed_scalar(
                self._dbr_type, it.served(), it.severity, it.status, it.time_ns
            )
            self._outbox.send(self._header + payload)
            return
        payload, count = self._channel.encode(self._dbr_type, self._count)
        self._outbox.send(data_message(_EVENT_ADD, self._dbr_type, payload, count, self._id))

    def cancel(self) -> None:
        """Send nothing more."""
        self._channel.detach(self)
        self._outbox.owed.pop(self, None)
