"""Benchmarks of the running IOC. docs/explanation/performance.md gives the results.

Unless a run says otherwise:

- An EPICS base IOC replays prepared pulses at 120 Hz: four channels of 1000 64-bit floats.
- The IOC posts at 10 Hz with captures on. Where CPU is measured, its threads are held to one core.
- One client subscribes as the screens do: the overview, and every PV and waveform of one station.
  Another subscribes as the archiver does.
- The yardstick is a bare pyepics subscriber that only receives the same arrays. It uses the same
  libca, source and core, just before the IOC does.

A short run may hold no spectrum. With few cavities, waking up is much of the time, so only ratios
carry over. With `--against CHECKOUT`, `receive`, `pva` and `storm` measure another checkout too.
"""

import argparse
import random
import statistics
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks.live import rig, side_by_side
from benchmarks.live.inputs import FORMS, input_pvs
from benchmarks.live.side_by_side import Entrant, race
from benchmarks.live.storm import storm
from tests.station.rig import running_ioc, running_simulator
from tests.support import free_port

NO_CAPTURES = {"captures": {"enabled": False}}


def compare(cavities, form, args):
    with rig.source(cavities, form, args.dtype) as feed:
        bare = rig.subscriber_load(feed, cavities, form, args.seconds)
        ioc = rig.ioc_load(feed, cavities, form, args.seconds)
    print(
        f"{form} x {cavities}: IOC {ioc.us_per_pulse:.0f} us a pulse, {ioc.cores:.2f} cores, "
        f"lost {ioc.lost:.2%}, {ioc.megabytes:.0f} MB, source {ioc.source_hz:.0f} Hz; "
        f"subscriber {bare.us_per_pulse:.0f} us, lost {bare.lost:.2%}; "
        f"ratio {ioc.us_per_pulse / bare.us_per_pulse:.2f}",
        flush=True,
    )


def eight(args):
    """CPU and loss with eight arrays a cavity, beside a bare subscriber"""
    for cavities in args.cavities or (1, 10, 16):
        compare(cavities, "eight", args)


def packed(args):
    """CPU and loss with one packed PV a cavity, beside a bare subscriber"""
    for cavities in args.cavities or (32, 48):
        compare(cavities, "packed", args)


def idle(args):
    """CPU of cavities whose inputs are not found, and of those whose inputs send nothing"""
    (cavities,) = args.cavities or (480,)
    for form in FORMS[:2]:
        cores = rig.idle_cores(free_port(), cavities, form, "Disconnected", args.seconds)
        print(f"{form} x {cavities}, Disconnected: {cores:.1%} of a core", flush=True)
    with rig.source(cavities, "packed", args.dtype, rate_hz=1) as feed:
        feed.put("SIM:PAUSED", 1)
        cores = rig.idle_cores(feed.port, cavities, "packed", "Stale", args.seconds)
    print(f"packed x {cavities}, Stale: {cores:.1%} of a core")


def races(start, lineups, args):
    """With --against, Channel Access in the other checkout and in this one take their place."""
    if args.against:
        lineups = [[Entrant(form, args.against.resolve()), Entrant(form)] for form in FORMS[:2]]
    (cavities,) = args.cavities or (4,)
    with rig.source(cavities, "all", args.dtype) as feed:
        for entrants in lineups:
            race(start, entrants, feed, cavities, args.seconds)


def receive(args):
    """CPU to receive and match a pulse, in each form and over each protocol"""
    races(side_by_side.receiver, [list(map(Entrant, FORMS))], args)


def pva(args):
    """the whole IOC's CPU with inputs over PV Access, and with its server on but unused"""
    others = Entrant("pva-structure"), Entrant("packed", protocols=("ca", "pva"))
    races(side_by_side.ioc, [[Entrant("packed"), other] for other in others], args)


def growth(args):
    """CPU and memory at ten times the cavities or samples, at a rate that overloads nothing"""
    for cavities, samples in ((5, 1000), (50, 1000), (5, 10_000)):
        with rig.source(cavities, "packed", args.dtype, 30, samples) as feed:
            load = rig.ioc_load(feed, cavities, "packed", args.seconds, 30, samples=samples)
        print(
            f"{cavities} cavities of {samples} samples at 30 Hz: {load.cores:.3f} cores, "
            f"{load.us_per_pulse:.0f} us a pulse, {load.megabytes:.0f} MB"
        )


def memory(args):
    """resident memory of 48 cavities with captures off, over a minute"""
    (cavities,) = args.cavities or (48,)
    with (
        rig.source(cavities, "packed", args.dtype) as feed,
        rig.watched_ioc(feed, cavities, "packed", **NO_CAPTURES) as ioc,
    ):
        sizes = []
        for _ in range(6):
            time.sleep(args.seconds)
            sizes.append(f"{psutil.Process(ioc.pid).memory_info().rss / 1e6:.0f}")
        print(f"{cavities} cavities, every {args.seconds:g} s: {', '.join(sizes)} MB")


def latency(args):
    """last waveform to posted value, with every_pulse and one cavity"""
    last, value = input_pvs("CAV01", "eight")[-1], "T:CAV01:DETUNING"
    with (
        rig.source(1, "eight", args.dtype) as feed,
        rig.watched_ioc(feed, 1, "eight", publish_hz="every_pulse") as ioc,
        rig.client_process([feed.port, ioc.port], "stopwatch", last, value) as stopwatch,
    ):
        time.sleep(3 * args.seconds)
        arrivals = {name: dict(pairs[1:]) for name, pairs in stopwatch.report().items()}
    stamps = arrivals[last].keys() & arrivals[value].keys()
    for label, delays_ns in (
        ("last waveform to value", [arrivals[value][t] - arrivals[last][t] for t in stamps]),
        ("source's trigger to value", [arrivals[value][t] - t for t in stamps]),
    ):
        median, tail = np.percentile(delays_ns, [50, 99]) / 1e6
        print(f"{label}, {len(stamps)} pulses: median {median:.2f} ms, 99 % under {tail:.2f} ms")


def fault(_):
    """FAULT's delay after a step in the simulator, at the default settings"""
    delays_ms = []
    with (
        running_simulator() as sim,
        rig.configuration(1, "eight") as config,
        running_ioc(config, sim.port) as (_, ioc),
    ):
        ioc.running()
        states = ioc.monitor("FAULT")
        for _ in range(50):
            time.sleep(random.uniform(0.2, 0.3))
            assert states[-1].value == "None"
            started_s = time.monotonic()
            sim.put("FAULT:FWD_DRIFT", 2)
            while states[-1].value != "Forward chain":
                assert time.monotonic() < started_s + 5
                time.sleep(0.001)
            delays_ms.append(1e3 * (time.monotonic() - started_s))
            sim.put("FAULT:CLEAR", 1)
    print(f"50 steps: median {statistics.median(delays_ms):.0f} ms, worst {max(delays_ms):.0f} ms")


def start(args):
    """process start to first diagnosis, without and then with a stored calibration"""
    for cavities in args.cavities or (1, 48):
        with (
            rig.source(cavities, "packed", args.dtype) as feed,
            rig.configuration(cavities, "packed") as config,
        ):
            for calibration in ("made from the first pulses", "stored", "stored"):
                started_s = time.monotonic()
                with running_ioc(config, feed.port) as (process, ioc):
                    for name in rig.cavity_names(cavities):
                        ioc.client.wait(f"T:{name}:STATE", "Running", timeout=150)
                    taken_s = time.monotonic() - started_s
                    process.stop()
                print(f"{cavities} running after {taken_s:.2f} s, calibration {calibration}")


def recalibrate(args):
    """CAL:START at all cavities at once, and the pulses that it costs"""
    for cavities in args.cavities or (48,):
        names = rig.cavity_names(cavities)
        with (
            rig.source(cavities, "packed", args.dtype) as feed,
            rig.configuration(cavities, "packed") as config,
            running_ioc(config, feed.port) as (_, ioc),
        ):
            client = ioc.client

            def unanalysed(feed=feed, client=client, names=names):
                # With the source at rest the counts are exact, whether or not it was ever late.
                feed.put("SIM:PAUSED", 1)
                time.sleep(1)
                sent = feed.get("SIM:TRIGGER")
                lacking = sum(sent - client.get(f"T:{name}:PULSES") for name in names)
                feed.put("SIM:PAUSED", 0)
                time.sleep(2)
                return lacking

            for name in names:
                client.wait(f"T:{name}:STATE", "Running", timeout=150)
            first, before = unanalysed(), unanalysed()
            times = {name: client.get(f"T:{name}:CAL:TIME") for name in names}
            started_s = time.monotonic()
            for name in names:
                client.press(f"T:{name}:CAL:START")
            for name in names:
                client.wait(f"T:{name}:CAL:TIME", times[name].__ne__, timeout=150)
            taken_s = time.monotonic() - started_s
            print(
                f"{cavities} calibrated in {taken_s:.1f} s, and lost {unanalysed() - before:.0f} "
                f"pulses. In 2 s without a calibration they lost {before - first:.0f}"
            )


def main():
    every = (
        eight,
        packed,
        idle,
        receive,
        pva,
        growth,
        memory,
        latency,
        fault,
        storm,
        start,
        recalibrate,
    )
    runs = {run.__name__: run for run in every}
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.live",
        description="\n".join(f"{name:8} {run.__doc__}" for name, run in runs.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("run", choices=runs)
    parser.add_argument("--cavities", type=int, nargs="+")
    parser.add_argument("--seconds", type=float, default=10, help="of each measurement")
    parser.add_argument("--dtype", choices=("float64", "float32"), default="float64")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="for receive, pva, storm")
    args = parser.parse_args()
    runs[args.run](args)


if __name__ == "__main__":
    main()
