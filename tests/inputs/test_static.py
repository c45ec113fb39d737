"""An input that is posted only when it changes."""

import sys
import time

import numpy as np

from llrfdiag.config.inputs import Source as Name
from llrfdiag.ioc.inputs.events import ReceivedPulse
from tests.inputs.test_matcher import ZERO_NS, Bench
from tests.support import Process, Source, free_port, wait_for

# It polls only once its queue has overflowed.
RECEIVER = """
import time
from llrfdiag.config.inputs import Source
from llrfdiag.ioc.inputs.events import Matching, PulseLoss
from llrfdiag.ioc.inputs.receiver import InputReceiver
with InputReceiver() as receiver:
    feed = receiver.add(["WAVE", Source("TABLE", static=True)], Matching(), 10)
    for _ in range(10_000):
        time.sleep(0.02)
        for event in feed.poll() if feed.links[0].updates >= 60 else ():
            print(event.reason if isinstance(event, PulseLoss) else f"table {event.arrays[1][0]}")
"""


def test_each_pulse_gets_the_latest_value_whatever_its_stamp():
    bench = Bench(sources=["A", Name("T", static=True), "B"])
    matcher = bench.matcher
    bench.send(0, [0, 2])
    matcher.connect(1, ZERO_NS, 0.0, np.array([7]))
    bench.run([1, 2], sources=[0, 2])
    bench.send(3, [0])
    matcher.add(1, ZERO_NS, bench.now_s, np.array([8]))
    bench.send(3, [2])
    matcher.add(1, ZERO_NS, bench.now_s, np.array([9]), invalid=True)
    bench.send(4, [0, 2])
    matcher.static.forget(1)
    bench.send(5, [0, 2])
    matcher.connect(1, ZERO_NS, bench.now_s, np.array([10]))
    bench.send(6, [0, 2])
    assert [
        [array[0] for array in each.arrays] if isinstance(each, ReceivedPulse) else each[1:]
        for each in matcher.events
    ] == [
        ("no waveform came from T", 0, 0),
        [1, 7, 1],
        [2, 7, 2],
        [3, 8, 3],
        ("T has the severity INVALID", 0, 1),
        ("T is not connected", 1, 0),
        [6, 10, 6],
    ]


def test_a_value_outlives_an_overflow_but_not_its_connection():
    port, table_port, stamps = free_port(), free_port(), iter(range(time.time_ns(), 2**63, 10**8))
    with (
        Source({"WAVE": (2, np.int32)}, port) as source,
        Process([sys.executable, "-c", RECEIVER], sources=[port, table_port]) as receiver,
    ):

        def pulse_until(words):
            def said():
                source.send({"WAVE": [1, 2]}, next(stamps))
                return words in receiver.stdout

            wait_for(said, 60, lambda: f"{words} in {receiver.stdout[-300:]}")

        with Source({"TABLE": (2, np.int32)}, table_port) as tables:
            source.wait_watched()
            tables.wait_watched()
            tables.send({"TABLE": [5, 0]}, ZERO_NS)
            pulse_until("table 5")
            assert "overloaded" in receiver.stdout
        pulse_until("TABLE is not connected")
        with Source({"TABLE": (2, np.int32)}, table_port) as tables:
            tables.send({"TABLE": [6, 0]}, ZERO_NS)
            pulse_until("table 6")
