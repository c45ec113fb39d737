"""`python flood.py serve` posts a large array quickly; `python flood.py watch` subscribes to it."""

import asyncio
import sys
import time

import numpy as np

LENGTH = 10_000


async def serve():
    from llrfdiag.ioc.records import Waveform
    from llrfdiag.ioc.transports.pva.server import PvaServer

    array = Waveform("ARRAY", "", length=LENGTH, value=np.zeros(LENGTH))
    async with PvaServer([array], lambda *_: False):
        for n in range(100_000):
            array.post(np.full(LENGTH, float(n)))
            await asyncio.sleep(0.002 if array.watched else 0.05)


def watch():
    from p4p.client.thread import Context

    with Context("pva", nt=False) as pvs, pvs.monitor("ARRAY", lambda it: print(it.value[0])):
        time.sleep(300)


if __name__ == "__main__":
    asyncio.run(serve()) if sys.argv[1] == "serve" else watch()
