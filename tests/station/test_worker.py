"""A worker gives way to the pulses."""

import asyncio
import itertools
import threading
import time

from llrfdiag.ioc.storage.worker import Worker


def test_it_rests_between_jobs_until_the_loop_has_caught_up(monkeypatch):
    # Each job seems to take a minute.
    monkeypatch.setattr(time, "thread_time", itertools.count(0, 60).__next__)

    async def run():
        caught_up, done = threading.Event(), asyncio.Queue()
        worker = Worker("test", 0.01, caught_up)
        for number in (1, 2):
            worker.submit(lambda number=number: number, done.put_nowait)
        assert await done.get() == 1
        await asyncio.sleep(0.1)
        assert done.empty()
        caught_up.set()
        assert await done.get() == 2

    asyncio.run(asyncio.wait_for(run(), 30))
