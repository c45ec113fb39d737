"""The IOC through a long bad day: `python -m benchmarks.soak [--duration S]`.

Four imperfect, healthy cavities send eight arrays each at 120 Hz, watched by a screen. Once a
second each corrupts a pulse, in one of the ways that the tests know. In every cycle the screen
freezes, twenty more open, the IOC is stopped while pulses pile up, and the source falls silent and
is closed. It fails unless every pulse sent is counted once, nothing is blamed on a station, and
memory is flat.
"""

import argparse
import contextlib
import itertools
import logging
import os
import signal
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from llrfdiag.hwsim.processes import HEALTHY
from llrfdiag.hwsim.settings import IMPERFECT
from llrfdiag.ioc.pvs import CAVITY_PVS
from tests.hardware.sender import PERIOD_NS, RATE_HZ, Sender, counts
from tests.hardware.spoils import SPOILS
from tests.station.rig import EIGHT_ARRAYS, Pvs, running_ioc, write_config
from tests.support import Source, free_port, wait_for
from tests.support.processes import LOOPBACK
from tests.support.screens import Screens

NAMES = ["CAV01", "CAV02", "CAV03", "CAV04"]
FLAT_MB = 5


class Machine:
    """The four cavities, pulsing in real time, and the count of what they have sent."""

    def __init__(self):
        self.senders = [
            Sender(name, hardware=IMPERFECT, amplitudes=HEALTHY, noise=1e-3, seed=seed)
            for seed, name in enumerate(NAMES)
        ]
        self.port = free_port()
        self.sent = dict.fromkeys(NAMES, 0)
        self.corrupt = dict.fromkeys(NAMES, 0)
        self._flaws = itertools.cycle(SPOILS.values())

    @contextlib.contextmanager
    def serving(self):
        waveforms = {k: v for sender in self.senders for k, v in sender.waveforms().items()}
        with Source(waveforms, self.port) as source:
            source.wait_watched(300)
            for sender in self.senders:
                sender.source, sender.time_ns = source, time.time_ns()
            yield

    def fall_silent(self, seconds):
        time.sleep(seconds)
        for sender in self.senders:
            sender.time_ns += seconds * 10**9

    def pulse(self, seconds, corrupting=True):
        for tick in range(seconds * RATE_HZ):
            time.sleep(max(self.senders[0].time_ns + PERIOD_NS - time.time_ns(), 0) * 1e-9)
            flaw = next(self._flaws) if corrupting and tick % RATE_HZ == RATE_HZ // 2 else None
            for sender in self.senders:
                sender.advance()
                sender.send()
                self.sent[sender.name] += 1
                if flaw:
                    flaw.do(sender)
                    self.sent[sender.name] += flaw.analysed + flaw.missed + flaw.rejected
                    self.corrupt[sender.name] += flaw.missed + flaw.rejected


def let_counters_catch_up(machine, cavities):
    with contextlib.suppress(AssertionError):
        wait_for(lambda: all(counts(cavities[n]).sum() >= machine.sent[n] for n in NAMES), 10)


def cycle(machine, ioc, cavities, screen):
    """About half a minute of trouble. Returns the IOC's memory in MB at its end."""
    first = cavities[NAMES[0]]
    with machine.serving():
        wait_for(lambda: machine.pulse(1, False) or first.get("STATE") == "Running", 300)
        screen.send_signal(signal.SIGSTOP)
        machine.pulse(10)
        screen.send_signal(signal.SIGCONT)
        with Screens(ioc.port, [first.prefix + suffix for suffix in CAVITY_PVS], 20) as crowd:
            machine.pulse(2)
            crowd.begin_opening()
            wait_for(lambda: machine.pulse(2) or crowd.opened, 120, "twenty screens")
        # Nothing is corrupt here, since the source drops what a stalled client has no room for,
        # and a repeat that is dropped leaves no trace.
        ioc.send_signal(signal.SIGSTOP)
        machine.pulse(2, False)
        ioc.send_signal(signal.SIGCONT)
        machine.pulse(2, False)
        let_counters_catch_up(machine, cavities)
        machine.fall_silent(3)
        first.wait("STATE", "Stale")
        machine.pulse(10)
        let_counters_catch_up(machine, cavities)
    first.wait("STATE", "Disconnected")
    return psutil.Process(ioc.pid).memory_info().rss / 1e6


def judge(machine, cavities, memory_mb, log):
    """Print the results, and return what is wrong with them."""
    failures = []
    print("cavity      sent  analysed    missed  rejected   corrupt  unaccounted  first fault")
    for name, pvs in cavities.items():
        counted, fault = counts(pvs), pvs.get("FAULT:FIRST")
        unaccounted = machine.sent[name] - counted.sum()
        numbers = (machine.sent[name], *counted, machine.corrupt[name])
        print(name, *(f"{number:9}" for number in numbers), f"{unaccounted:13}  {fault}")
        if unaccounted:
            failures.append(f"{name}: {unaccounted} pulses are not accounted for")
        if fault != "None":
            failures.append(f"{name}: a false alarm: {pvs.get('FAULT:FIRST:TEXT')}")
    print("memory after each cycle, MB:", *(f"{size:.1f}" for size in memory_mb))
    if len(memory_mb) < 4:
        print("too few cycles to judge memory")
    else:
        # In the first quarter the queues and the allocator reach their working size.
        _, early, _, late = np.array_split(memory_mb, 4)
        growth_mb = np.median(late) - np.median(early)
        print(f"growth from the second quarter to the last: {growth_mb:+.1f} MB")
        if growth_mb > FLAT_MB:
            failures.append(f"memory grew by {growth_mb:.1f} MB")
    if "Traceback" in log:
        failures.append("the IOC logged an exception")
    return failures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--duration", type=float, default=1200, metavar="S")
    duration_s = parser.parse_args().duration
    os.environ.update(LOOPBACK)
    # Our source would report the IOC each time that we stop it.
    logging.getLogger("llrfdiag.ioc").setLevel(logging.ERROR)
    machine, memory_mb = Machine(), []
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        keys = {"inputs": EIGHT_ARRAYS, "repetition_hz": RATE_HZ}
        config = write_config(folder, {name: {} for name in NAMES}, keys)
        ioc, pvs = stack.enter_context(running_ioc(config, machine.port))
        cavities = {name: Pvs(pvs.client, f"T:{name}:") for name in NAMES}
        shown = [each.prefix + suffix for each in cavities.values() for suffix in CAVITY_PVS]
        screen = stack.enter_context(Screens(ioc.port, shown))
        pvs.get("STATE")
        screen.open()
        start_s = time.monotonic()
        while not memory_mb or time.monotonic() - start_s < duration_s:
            memory_mb.append(cycle(machine, ioc, cavities, screen))
            unaccounted = [int(machine.sent[n] - counts(cavities[n]).sum()) for n in NAMES]
            elapsed_s = time.monotonic() - start_s
            progress = f"{elapsed_s:5.0f} s, {memory_mb[-1]:.1f} MB, unaccounted {unaccounted}"
            print(progress, file=sys.stderr)
        print(f"{len(memory_mb)} cycles in {elapsed_s:.0f} s")
        failures = judge(machine, cavities, memory_mb, ioc.stderr)
        if failures:
            print(ioc.stderr[-3000:], file=sys.stderr)
    print("\n".join(f"FAILED: {failure}" for failure in failures) or "passed")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
