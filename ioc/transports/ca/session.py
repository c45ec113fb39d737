"""One client's channels, and the answer to each of its requests."""

import itertools
import logging
from collections.abc import Callable, Container, Mapping
from functools import partial
from typing import Any, NamedTuple

import caproto as ca

from llrfdiag.ioc.records.record import Completion, Record, failure
from llrfdiag.ioc.transports.access import MayWrite
from llrfdiag.ioc.transports.ca import dbr
from llrfdiag.ioc.transports.ca.channel import CaChannel, find_channel
from llrfdiag.ioc.transports.ca.outbox import Outbox, Subscription, data_message

log = logging.getLogger(__name__)

VERSION = ca.DEFAULT_PROTOCOL_VERSION
_READ, _READ_WRITE = 1, 3


class _Open(NamedTuple):
    channel: CaChannel
    cid: int
    # As the client was told, which is the most that it has room for.
    length: int
    subscriptions: dict[int, Subscription]
    # What answers each write whose action goes on, and the completion that it waits for.
    waiting: dict[Callable[[Completion], None], Completion]


class Session:
    """Answers the requests of the client at `host`."""

    def __init__(
        self,
        records: Mapping[str, Record],
        outbox: Outbox,
        host: str,
        port: int,
        may_write: MayWrite,
    ) -> None:
        self._records = records
        self._outbox = outbox
        self._host, self._port, self._user = host, port, ""
        self._may_write = may_write
        self._open: dict[int, _Open] = {}
        self._sids = itertools.count(1)

    @property
    def channel_count(self) -> int:
        """The channels that are open."""
        return len(self._open)

    def handle(self, request: Any) -> None:
        """Answer one request."""
        match request:
            case ca.CreateChanRequest():
                self._create(request.name, request.cid)
            case ca.ReadNotifyRequest() | ca.ReadRequest() | ca.EventAddRequest():
                self._read(request)
            case ca.WriteNotifyRequest() | ca.WriteRequest():
                self._write(request)
            case ca.EventCancelRequest():
                self._cancel(request)
            case ca.ClearChannelRequest():
                self._clear(request.sid)
                self._send(ca.ClearChannelResponse(request.sid, request.cid))
            case ca.EchoRequest():
                self._send(ca.EchoResponse())
            case ca.VersionRequest():
                self._send(ca.VersionResponse(VERSION))
            case ca.ClientNameRequest():
                self._user = request.name[:40]
            case ca.SearchRequest() if find_channel(self._records, request.name):
                # Over TCP, as from a client that has this IOC in EPICS_CA_NAME_SERVERS.
                self._send(ca.SearchResponse(self._port, None, request.cid, VERSION))

    def close(self) -> None:
        """Forget every channel."""
        for sid in list(self._open):
            self._clear(sid)

    def drop(self, records: Container[Record]) -> None:
        """Tell the client that its channels to these records are gone. It then searches anew."""
        for sid in [sid for sid, it in self._open.items() if it.channel.record in records]:
            self._disconnect(sid)

    def renew_rights(self, before: MayWrite) -> None:
        """Tell the client of each channel whose access is not what it was."""
        for channel, cid, *_ in self._open.values():
            if channel.allows(self._host, before) != channel.allows(self._host, self._may_write):
                self._send_rights(channel, cid)

    def _send_rights(self, channel: CaChannel, cid: int) -> None:
        rights = _READ_WRITE if channel.allows(self._host, self._may_write) else _READ
        self._send(ca.AccessRightsResponse(cid, rights))

    def _send(self, response: Any) -> None:
        self._outbox.send(bytes(response))

    def _create(self, name: str, cid: int) -> None:
        if (channel := find_channel(self._records, name)) is None:
            self._send(ca.CreateChFailResponse(cid))
            return
        sid = next(self._sids)
        self._open[sid] = _Open(channel, cid, channel.length, {}, {})
        self._send_rights(channel, cid)
        self._send(ca.CreateChanResponse(channel.kind, channel.length, cid, sid))

    def _clear(self, sid: int) -> None:
        if (entry := self._open.pop(sid, None)) is not None:
            for subscription in entry.subscriptions.values():
                subscription.cancel()
            # The action goes on, with nobody to tell.
            for answer, done in entry.waiting.items():
                done.remove_done_callback(answer)

    def _disconnect(self, sid: int) -> None:
        if sid in self._open:
            self._send(ca.ServerDisconnResponse(self._open[sid].cid))
            self._clear(sid)

    def _cancel(self, request: Any) -> None:
        entry, key = self._open.get(request.sid), request.subscriptionid
        if entry is not None and key in entry.subscriptions:
            entry.subscriptions.pop(key).cancel()
            header = request.header
            self._send(ca.EventCancelResponse(header.data_type, request.sid, key, 0))

    def _read(self, request: Any) -> None:
        header = request.header
        sid, key, dbr_type = header.parameter1, header.parameter2, header.data_type
        if (entry := self._open.get(sid)) is None:
            return
        channel, count = entry.channel, header.data_count
        try:
            if count > entry.length:
                raise ValueError(f"it holds at most {entry.length} elements")
            if isinstance(request, ca.EventAddRequest):
                if key in entry.subscriptions:
                    raise ValueError("the subscription exists already")
                entry.subscriptions[key] = Subscription(
                    self._outbox,
                    channel,
                    (key, dbr_type, count),
                    request.mask,
                    partial(self._disconnect, sid),
                )
                if channel.length != entry.length:
                    self._disconnect(sid)
            else:
                channel.prepare()
                payload, count = channel.encode(dbr_type, count)
                if count > entry.length:
                    payload, count = channel.encode(dbr_type, entry.length)
                self._outbox.send(data_message(header.command, dbr_type, payload, count, key))
        except Exception as error:
            if not isinstance(error, ValueError):
                log.exception("reading %s failed", channel.name)
            message = f"{channel.name}: {error}"
            self._send(ca.ErrorResponse(request, entry.cid, ca.CAStatus.ECA_GETFAIL, message))

    def _write(self, request: Any) -> None:
        header = request.header
        if (entry := self._open.get(header.parameter1)) is None:
            return
        channel, payload = entry.channel, b"".join(map(bytes, request.buffers))
        written = partial(dbr.decode, payload, header.data_type, header.data_count)
        allowed = channel.allows(self._host, self._may_write)
        reason, done = channel.write(written, f"{self._user!r} at {self._host}", allowed)
        status = ca.CAStatus.ECA_PUTFAIL if reason else ca.CAStatus.ECA_NORMAL
        if not allowed:
            status = ca.CAStatus.ECA_NOWTACCESS
        if not isinstance(request, ca.WriteNotifyRequest):
            if reason:
                message = f"{channel.name}: {reason}"
                self._send(ca.ErrorResponse(request, entry.cid, status, message))
        elif done is None:
            self._answer_write(request, status)
        else:
            self._answer_when_done(request, entry, done)

    def _answer_when_done(self, request: Any, entry: _Open, done: Completion) -> None:
        def answer(_: Completion) -> None:
            del entry.waiting[answer]
            if request.sid in self._open:
                status = ca.CAStatus.ECA_PUTFAIL if failure(done) else ca.CAStatus.ECA_NORMAL
                self._answer_write(request, status)

        entry.waiting[answer] = done
        done.add_done_callback(answer)

    def _answer_write(self, request: Any, status: Any) -> None:
        header = request.header
        self._send(
            ca.WriteNotifyResponse(header.data_type, header.data_count, status, request.ioid)
        )
