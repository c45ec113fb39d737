"""Servers on a thread of the test, so that the test decides what is sent and when."""

import asyncio
import threading

import numpy as np

from llrfdiag.ioc.records import Waveform
from llrfdiag.ioc.transports.ca.server import Server
from tests.support.processes import wait_for


class ServerThread:
    """Serves records within `with`."""

    def __init__(self, records, port, allow_writes=True):
        self.port = port
        self._server = Server(records, port, allow_writes)
        self.records = self._server.records

    def __enter__(self):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._run(self._server.__aenter__())
        return self

    def __exit__(self, *_):
        self._run(self._server.__aexit__())
        self._run(self._loop.shutdown_default_executor())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(30)

    def call(self, function, *arguments):
        """Run a function on the server's thread."""

        async def call():
            return function(*arguments)

        return self._run(call())

    def wait_delivered(self):
        """Wait until the clients' sockets have taken all that was posted.

        A server gives a client that lags only the latest values, so a source that does not wait
        loses pulses on a busy computer.
        """

        def unsent():
            transports = self._loop._transports.values()
            return any(transport.get_write_buffer_size() for transport in transports)

        wait_for(lambda: not self.call(unsent), what="a subscriber to read")


class Source(ServerThread):
    """An input IOC with a waveform for each entry `name: (length, dtype)`."""

    def __init__(self, waveforms, port):
        records = [
            Waveform(name, "Test input", length=length, dtype=dtype)
            for name, (length, dtype) in waveforms.items()
        ]
        super().__init__(records, port)

    def wait_watched(self, timeout=90, names=None):
        """Wait until every waveform, or each of these, has a subscriber."""
        records = [self.records[name] for name in names or self.records]
        wait_for(lambda: all(record.watched for record in records), timeout, "subscribers")

    def send(self, arrays, time_ns, severity=0):
        """Post `name: array` in order, with one stamp or with `name: stamp`."""

        def post():
            for name, array in arrays.items():
                stamp = time_ns[name] if isinstance(time_ns, dict) else time_ns
                self.records[name].post_verbatim(np.array(array), stamp, severity)

        self.call(post)
