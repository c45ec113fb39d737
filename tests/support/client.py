"""A Channel Access client for given ports, on caproto's protocol core.

libca reads its address list once for each process, so it cannot follow tests from port to port.
This one goes straight to the ports, and connects again by itself when a server has restarted.
"""

import contextlib
import itertools
import queue
import socket
import threading
from typing import Any, NamedTuple

import caproto as ca
import numpy as np

from tests.support.processes import PATIENCE_S, wait_for


class Reading(NamedTuple):
    value: Any
    severity: int
    status: int
    time_ns: int


class Refused(Exception):
    """The server did not accept a request."""


class _Connection:
    def __init__(self, port):
        self.socket = socket.create_connection(("127.0.0.1", port))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.handlers = {}
        self.rights = {}
        self.ids = itertools.count(1)
        self.alive = True
        self.reading = threading.Lock()
        self.thread = threading.Thread(target=self._receive, args=(port,), daemon=True)
        self.thread.start()
        try:
            self.send(ca.VersionRequest(0, 13))
            self.send(ca.HostNameRequest("tests"))
            self.send(ca.ClientNameRequest("tester"))
        except OSError:
            # Docker's proxy accepts and hangs up until the server behind it listens.
            self.close()
            raise

    def send(self, request):
        self.socket.sendall(bytes(request))

    def ask(self, build):
        """Send the request that `build` makes from a new id, and return the reply."""
        key, replies = next(self.ids), queue.SimpleQueue()
        self.handlers[key] = replies.put
        try:
            if not self.alive:
                raise ConnectionError("the server has gone")
            self.send(build(key))
            reply = replies.get(timeout=PATIENCE_S)
        finally:
            del self.handlers[key]
        if reply is None:
            raise ConnectionError("the server has gone")
        if isinstance(reply, ca.ErrorResponse):
            raise Refused(bytes(reply.error_message).rstrip(b"\0").decode())
        return reply

    def _receive(self, port):
        parser = ca.VirtualCircuit(ca.CLIENT, ("127.0.0.1", port), 0)
        with contextlib.suppress(OSError):
            while data := self.socket.recv(1 << 16):
                with self.reading:
                    for reply in parser.recv(data)[0]:
                        self._dispatch(reply)
        self.alive = False
        for handler in list(self.handlers.values()):
            handler(None)

    def _dispatch(self, reply):
        key = reply.header.parameter2
        if isinstance(reply, ca.AccessRightsResponse):
            self.rights[reply.cid] = reply.access_rights
            return
        if isinstance(reply, ca.ServerDisconnResponse):
            self.rights.pop(reply.cid, None)
            return
        if isinstance(reply, ca.CreateChanResponse | ca.CreateChFailResponse):
            key = reply.cid
        elif isinstance(reply, ca.ErrorResponse):
            key = reply.original_request.parameter2
        if handler := self.handlers.get(key):
            handler(reply)

    def close(self):
        with contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)
        self.thread.join()
        self.socket.close()


class Client:
    """Each call waits until its PV is served on one of the ports."""

    def __init__(self, *ports):
        self._connections = dict.fromkeys(ports)
        self._channels = {}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        for connection in filter(None, self._connections.values()):
            connection.close()

    def exists(self, name):
        """Whether a server has this PV right now."""
        for port, connection in self._connections.items():
            with contextlib.suppress(OSError):
                if connection is None or not connection.alive:
                    if connection is not None:
                        connection.close()
                    connection = self._connections[port] = _Connection(port)
                channel = connection.ask(lambda cid: ca.CreateChanRequest(name, cid, 13))
                if isinstance(channel, ca.CreateChanResponse):
                    self._channels[name] = connection, channel
                    return True
        return False

    def _channel(self, name):
        connection, channel = self._channels.get(name, (None, None))
        if connection is None or not connection.alive or channel.cid not in connection.rights:
            wait_for(lambda: self.exists(name), PATIENCE_S, f"{name} to be served")
        return self._channels[name]

    def request(self, name, family, count=0):
        """The raw reply to a read in one family of DBR types: 14 for TIME, 28 for CTRL."""
        for last_try in (False, True):
            connection, channel = self._channel(name)
            arguments = (family + channel.data_type, count, channel.sid)
            try:
                return connection.ask(lambda key, a=arguments: ca.ReadNotifyRequest(*a, key))
            except ConnectionError:
                connection.alive = False
                if last_try:
                    raise
        return None

    def control(self, name):
        """The units, precision, limits or states."""
        return self.request(name, 28).metadata

    def _converter(self, name):
        channel = self._channel(name)[1]
        kind = channel.data_type
        states = self.control(name).enum_strings if kind == ca.ChannelType.ENUM else ()

        def convert(reply):
            if kind == ca.ChannelType.STRING:
                value = reply.data[0].decode()
            elif kind == ca.ChannelType.CHAR and channel.data_count > 1:
                value = bytes(reply.data).partition(b"\0")[0].decode()
            elif channel.data_count > 1:
                value = np.array(reply.data, reply.data.dtype.newbyteorder("="))
            else:
                value = reply.data[0].item()
                value = states[value].decode() if states and value < len(states) else value
            head = reply.metadata
            time_ns = (head.stamp.secondsSinceEpoch + 631152000) * 10**9 + head.stamp.nanoSeconds
            return Reading(value, int(head.severity), int(head.status), time_ns)

        return convert

    def read(self, name):
        reply = self.request(name, 14)
        return self._converter(name)(reply)

    def get(self, name):
        """A number, an array, a text or the name of a state."""
        return self.read(name).value

    def wait(self, name, expected, timeout=PATIENCE_S):
        """Poll until the value equals `expected`, or satisfies it if it is a function."""
        seen = [None]

        def arrived():
            seen[0] = self.get(name)
            return expected(seen[0]) if callable(expected) else seen[0] == expected

        self._channel(name)
        wait_for(arrived, timeout, lambda: f"{name} to be {expected!r}; it is {seen[0]!r}")
        return seen[0]

    def frozen(self, name):
        """A context in which nothing is read from the server of this PV."""
        return self._channel(name)[0].reading

    def writable(self, name):
        connection, channel = self._channel(name)
        return bool(connection.rights[channel.cid] & ca.AccessRights.WRITE)

    def put(self, name, value):
        """Write and wait, even without the right to, so that it is the server that refuses."""
        connection, channel = self._channel(name)
        if isinstance(value, str):
            data, kind = [value.encode()], ca.ChannelType.STRING
        else:
            data, kind = np.atleast_1d(value).astype(float), ca.ChannelType.DOUBLE
        reply = connection.ask(
            lambda key: ca.WriteNotifyRequest(data, kind, len(data), channel.sid, key)
        )
        if not reply.status.success:
            raise Refused(f"{name}: {reply.status.name}")

    def press(self, name):
        """Write 1 to a button, and do not wait for its action to end."""
        self.send(name, 1)

    def send(self, name, number):
        """Write without completion."""
        connection, channel = self._channel(name)
        connection.send(ca.WriteRequest([number], ca.ChannelType.DOUBLE, 1, channel.sid, 0))
        self.read(name)

    def monitor(self, name, mask=None, count=0):
        """A list of readings that grows, starting with the present one, while the server lives."""
        convert, readings = self._converter(name), []
        connection, channel = self._channel(name)
        key = next(connection.ids)
        connection.handlers[key] = lambda reply: reply is None or readings.append(convert(reply))
        mask = 5 if mask is None else int(mask)
        connection.send(
            ca.EventAddRequest(14 + channel.data_type, count, channel.sid, key, 0, 0, 0, mask)
        )
        wait_for(lambda: readings, PATIENCE_S, f"the first update of {name}")
        return readings
