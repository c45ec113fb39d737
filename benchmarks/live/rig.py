"""Starts the processes of a benchmark on loopback, and measures them over an interval."""

import contextlib
import ctypes
import json
import signal
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.live.inputs import cavity_names, inputs_setting
from tests.pva.support import server_settings
from tests.station.rig import running_ioc, write_config
from tests.support import Client, Process, free_port, wait_for

RATE_HZ = 120


class Load(NamedTuple):
    """What one process did with a source's pulses."""

    us_per_pulse: float
    cores: float
    lost: float
    source_hz: float
    megabytes: float


@contextlib.contextmanager
def source(cavities, form, dtype="float64", rate_hz=RATE_HZ, samples=1000):
    """A client of the C source, with `.port` and `.pva_port`."""
    port, pva_port = free_port(), free_port()
    command = [sys.executable, "-m", "benchmarks.live.source", cavities, form, dtype, rate_hz]
    command.append(samples)
    settings = {"EPICS_CA_SERVER_PORT": str(port), **server_settings(pva_port)}
    with Process(command, env=settings), Client(port) as client:
        client.wait("SIM:TRIGGER", lambda count: count > 0)
        client.port, client.pva_port = port, pva_port
        yield client


@contextlib.contextmanager
def client_process(ports, *arguments):
    """A process of clients.py, with `.report()`."""
    command = [sys.executable, "-m", "benchmarks.live.clients", *arguments]
    with Process(command, sources=ports) as process:
        process.report = reporter(process)
        yield process


def reporter(process):
    """For a process that prints a line of JSON when it is ready, and another for each SIGUSR1."""

    def report():
        lines = process.stdout.count("\n")
        process.send_signal(signal.SIGUSR1)
        wait_for(lambda: process.stdout.count("\n") > lines)
        return json.loads(process.stdout.splitlines()[-1])

    wait_for(lambda: "\n" in process.stdout, 90)
    return report


@contextlib.contextmanager
def configuration(cavities, form, rate_hz=RATE_HZ, samples=1000, **keys):
    with tempfile.TemporaryDirectory() as folder:
        each = {name: {"inputs": inputs_setting(form)} for name in cavity_names(cavities)}
        defaults = {"inputs": {}, "repetition_hz": rate_hz, "sample_period_s": 1e-3 / samples}
        yield write_config(Path(folder), each, defaults, **keys)


@contextlib.contextmanager
def watched_ioc(feed, cavities, form, rate_hz=RATE_HZ, **keys):
    """A calibrated IOC on one core, with a screen and an archiver subscribed."""
    names = cavity_names(cavities)
    with (
        configuration(cavities, form, rate_hz, **keys) as config,
        running_ioc(config, feed.port) as (process, pvs),
    ):
        for name in names:
            pvs.client.wait(f"T:{name}:STATE", "Running", timeout=150)
        with (
            client_process([process.port], "watcher", cavities, "screen"),
            client_process([process.port], "watcher", cavities, "archiver"),
        ):
            process.total = lambda suffix: sum(pvs.client.get(f"T:{n}:{suffix}") for n in names)
            yield process


def cpu_time_s(process):
    """Of all its threads. psutil counts in ticks of 10 ms, which is a tenth of a short round."""
    clock = ctypes.c_int()
    if ctypes.CDLL(None).clock_getcpuclockid(process.pid, ctypes.byref(clock)):
        raise ProcessLookupError(process.pid)
    return time.clock_gettime(clock.value)


def confine(process):
    """Keep every thread of a process on one core, and the benchmark's other processes off it."""
    *others, core = psutil.Process().cpu_affinity()
    for child in psutil.Process().children():
        cores = [core] if child.pid == process.pid else others or [core]
        for thread in child.threads():
            with contextlib.suppress(psutil.NoSuchProcess):
                psutil.Process(thread.id).cpu_affinity(cores)


def measure(process, received, feed, cavities, seconds):
    """`received()` gives the pulses that the process has taken so far."""
    confine(process)
    child = psutil.Process(process.pid)
    time.sleep(2)

    def sample():
        # With the source at rest for a moment, the counts are exact.
        feed.put("SIM:PAUSED", 1)
        time.sleep(0.25)
        return feed.get("SIM:TRIGGER"), received(), cpu_time_s(process)

    before = sample()
    feed.put("SIM:PAUSED", 0)
    time.sleep(seconds)
    sent, taken, cpu_s = (b - a for a, b in zip(before, sample(), strict=True))
    feed.put("SIM:PAUSED", 0)
    lost = max(1 - taken / (sent * cavities), 0)
    megabytes = child.memory_info().rss / 1e6
    return Load(1e6 * cpu_s / taken, cpu_s / seconds, lost, sent / seconds, megabytes)


def ioc_load(feed, cavities, form, seconds, rate_hz=RATE_HZ, **keys):
    with watched_ioc(feed, cavities, form, rate_hz, **keys) as ioc:
        return measure(ioc, lambda: ioc.total("PULSES"), feed, cavities, seconds)


def idle_cores(source_port, cavities, form, state, seconds):
    """The share of a core that an IOC takes, once every cavity's input alert has risen."""
    with (
        configuration(cavities, form) as config,
        running_ioc(config, source_port) as (process, pvs),
    ):
        for name in cavity_names(cavities):
            pvs.client.wait(f"T:{name}:ALERT:INPUT", "Major", timeout=150)
            pvs.client.wait(f"T:{name}:STATE", state)
        # The log of the lost input is written meanwhile.
        time.sleep(10)
        before_s = cpu_time_s(process)
        time.sleep(seconds)
        return (cpu_time_s(process) - before_s) / seconds


def subscriber_load(feed, cavities, form, seconds):
    with client_process([feed.port], "subscriber", cavities, form) as subscriber:
        return measure(subscriber, subscriber.report, feed, cavities, seconds)
