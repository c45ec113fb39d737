"""Serves a large array that changes quickly: `python flood.py ours|plain PORT`."""

import asyncio
import os
import sys

import numpy as np

LENGTH = 10_000


async def ours(port):
    from llrfdiag.ioc.records import Integer, Waveform
    from llrfdiag.ioc.transports.ca.server import Server

    array, count = Waveform("ARRAY", "", length=LENGTH), Integer("COUNT", "")
    async with Server([array, count], port):
        for n in range(100_000):
            array.post(np.full(LENGTH, float(n)))
            count.post(n)
            await asyncio.sleep(0.002)


async def plain(port):
    os.environ["EPICS_CA_SERVER_PORT"] = str(port)
    # The queue that fills holds 10,000 updates; a shorter one only spares us the wait.
    os.environ["CAPROTO_MAX_TOTAL_SUBSCRIPTION_BACKLOG"] = "200"
    import caproto
    from caproto.asyncio.server import start_server

    array = caproto.ChannelDouble(value=np.zeros(LENGTH))
    count = caproto.ChannelInteger(value=0)
    server = asyncio.create_task(start_server({"ARRAY": array, "COUNT": count}))
    for n in range(100_000):
        await array.write(np.full(LENGTH, float(n)))
        await count.write(n)
        await asyncio.sleep(0.002)
    server.cancel()


if __name__ == "__main__":
    asyncio.run({"ours": ours, "plain": plain}[sys.argv[1]](int(sys.argv[2])))
