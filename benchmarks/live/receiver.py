"""Receives and matches pulses as the IOC does, and no more. It runs in any checkout.

Its argument is each cavity's PVs, in JSON. It prints its count of pulses for each SIGUSR1.
"""

import json
import signal
import sys
import time

from llrfdiag.ioc.inputs.events import Matching, ReceivedPulse
from llrfdiag.ioc.inputs.receiver import InputReceiver

if __name__ == "__main__":
    pulses = 0
    signal.signal(signal.SIGUSR1, lambda *_: print(pulses))
    with InputReceiver() as receiver:
        feeds = [receiver.add(names, Matching(), 120) for names in json.loads(sys.argv[1])]
        print(pulses)
        while True:
            time.sleep(0.02)
            pulses += sum(
                isinstance(each, ReceivedPulse) for feed in feeds for each in feed.poll(1000)
            )
