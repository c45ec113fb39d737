"""Keeps the PVs up to date that the iocStats module gives other IOCs."""

import asyncio
import os
import platform
import resource
import socket
import time
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path

import psutil

from llrfdiag.ioc.records import AlarmStatus, Record, Severity
from llrfdiag.ioc.transports.ca.server import Server

_Readers = Mapping[str, Callable[[], float | str]]

_TIME_FORMAT = "%m/%d/%Y %H:%M:%S"
# Reading what the process uses takes many system calls, and a load needs time to average over.
_USAGE_PERIOD_S = 5


def uptime_text(seconds: float) -> str:
    """As iocStats writes it, such as `2 days, 03:04:05`."""
    days, rest = divmod(int(seconds), 86400)
    clock = time.strftime("%H:%M:%S", time.gmtime(rest))
    return f"{days} day{'s' * (days > 1)}, {clock}" if days else clock


class _Load:
    """Each call gives the process's share of all cores since the call before, in percent."""

    def __init__(self) -> None:
        self._last = time.process_time(), time.monotonic()

    def __call__(self) -> float:
        (used_s, at_s), self._last = self._last, (time.process_time(), time.monotonic())
        return 100 * (self._last[0] - used_s) / (self._last[1] - at_s) / (os.cpu_count() or 1)


async def post_stats(records: Mapping[str, Record], server: Server, configuration: Path) -> None:
    """Post to the process's own records, which are given by suffix, until cancelled."""
    started_s = time.monotonic()
    each_second: _Readers = {
        "TOD": lambda: time.strftime(_TIME_FORMAT),
        "UPTIME": lambda: uptime_text(time.monotonic() - started_s),
        "RECORD_CNT": lambda: len(server.records),
        "CA_CLNT_CNT": lambda: server.client_count,
        "CA_CONN_CNT": lambda: server.channel_count,
    }
    loads: _Readers = {"IOC_CPU_LOAD": _Load(), "SYS_CPU_LOAD": psutil.cpu_percent}
    _post(records, {**_facts(configuration), **each_second, **_USAGE})
    while True:
        for _ in range(_USAGE_PERIOD_S):
            # Just after each whole second, so that UPTIME neither skips nor repeats one.
            await asyncio.sleep(1.01 - (time.monotonic() - started_s) % 1)
            _post(records, each_second)
        _post(records, {**loads, **_USAGE})


def _facts(configuration: Path) -> _Readers:
    return {
        "STARTTOD": lambda: time.strftime(_TIME_FORMAT),
        "HOSTNAME": socket.gethostname,
        "KERNEL_VERS": lambda: f"{platform.system()} {platform.release()} {platform.machine()}",
        "EPICS_VERS": lambda: f"caproto {version('caproto')}",
        "ENGINEER": lambda: os.environ.get("ENGINEER", ""),
        "LOCATION": lambda: os.environ.get("LOCATION", ""),
        "APP_DIR": os.getcwd,
        "ST_SCRIPT": lambda: str(configuration.absolute()),
        "PROCESS_ID": os.getpid,
        "PARENT_ID": os.getppid,
        "CPU_CNT": lambda: os.cpu_count() or 1,
    }


def _most_files() -> int:
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]


_USAGE: _Readers = {
    "MEM_USED": lambda: psutil.Process().memory_info().rss,
    "MEM_FREE": lambda: psutil.virtual_memory().available,
    "MEM_MAX": lambda: psutil.virtual_memory().total,
    "FD_CNT": lambda: psutil.Process().num_fds(),
    "FD_MAX": _most_files,
    "FD_FREE": lambda: _most_files() - psutil.Process().num_fds(),
}


def _post(records: Mapping[str, Record], readers: _Readers) -> None:
    for suffix, read in readers.items():
        try:
            value = read()
        except (OSError, psutil.Error):
            # /proc may be hidden, or there may be no file descriptor left to read it with.
            records[suffix].post_alarm(Severity.INVALID, AlarmStatus.READ)
        else:
            records[suffix].post(value if isinstance(value, str) else float(value))
