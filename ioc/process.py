"""What one process holds: its stations as they start and stop, their folders, and the linac."""

import asyncio
import contextlib
import logging
import resource
import socket
import threading
import time
from importlib.metadata import version

from llrfdiag.config import CavityConfig, Config
from llrfdiag.ioc.calibration.fitter import Fitter
from llrfdiag.ioc.capture.folders import CaptureFolders
from llrfdiag.ioc.cpu_budget import CpuBudget
from llrfdiag.ioc.history.database import LINAC_FOLDER
from llrfdiag.ioc.linac.guard import Guard
from llrfdiag.ioc.linac.linac import Linac
from llrfdiag.ioc.linac.shard import Shard
from llrfdiag.ioc.publish.spare_time import SpareTime
from llrfdiag.ioc.pvs import IOC_PVS
from llrfdiag.ioc.pvs.records import Records, make_record
from llrfdiag.ioc.records import Record
from llrfdiag.ioc.scheduler import Schedule, Scheduler
from llrfdiag.ioc.sharding import Share
from llrfdiag.ioc.station import TICK_S, Shared, Station
from llrfdiag.ioc.storage.folder import StateFolder
from llrfdiag.ioc.storage.saver import DEADLINE_S
from llrfdiag.ioc.storage.worker import Worker

_log = logging.getLogger(__name__)
# The longest that a write holds up the next. A capture takes longer, and much memory meanwhile.
_WRITE_TURN_S, _CAPTURE_TURN_S = 0.05, 0.5
# A fit's thread only waits for a process, so the next need not wait for it.
_FIT_TURN_S = 0.01
# A cavity's lock, and its files if every write hangs.
_OPEN_FILES = 8
_POLL_S = 0.02
_CATCH_UP_S = 1.0


async def _wait_for_writes(folders: list[StateFolder]) -> None:
    # Every cavity logs its stop, each in a file of its own.
    for _ in range(round((DEADLINE_S + _WRITE_TURN_S * len(folders)) / _POLL_S)):
        if any(folder.busy for folder in folders):
            await asyncio.sleep(_POLL_S)


def _log_unsaved(folder: StateFolder) -> None:
    for what in folder.unsaved:
        _log.error("%s: stopped without saving %s", folder.path.name, what)


class Process:
    """All of it runs on the event loop. Its caller sees to the servers."""

    def __init__(self, config: Config, share: Share) -> None:
        self._caught_up = threading.Event()
        self._caught_up.set()
        self._shared = shared = Shared(
            config,
            Worker("fits", _FIT_TURN_S),
            Fitter(self._caught_up),
            Worker("state", _WRITE_TURN_S),
            Worker("captures", _CAPTURE_TURN_S, self._caught_up),
            Worker("history", _WRITE_TURN_S, self._caught_up),
            CaptureFolders(config.state_dir, (), config.captures.max_disk_mb),
            SpareTime(),
            CpuBudget(),
        )
        self.stations = {name: Station(config.cavities[name], shared) for name in share.cavities}
        # The folders of stations that have stopped, until their last writes are done.
        self.closing: dict[str, StateFolder] = {}
        self.own: Records = {
            key: make_record(config.prefix + share.infix, pv) for key, pv in IOC_PVS.items()
        }
        self.own["VERSION"].post(version("llrfdiag"))
        stations = list(self.stations.values())
        self.scheduler = Scheduler(shared, stations, self.own, self._caught_up)
        name = f"{share.infix.rstrip(':') or 'the IOC'} on {socket.gethostname()}"
        packer = Worker("post-mortems", None, self._caught_up)
        parts = (shared, stations, name, self.scheduler.receiver, packer)
        # The linac's own part, or else what tells that of these stations.
        self.linac = Linac(*parts) if share.linac else None
        self._linac_side = self.linac or Shard(*parts)
        self._other_files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]

    @property
    def records(self) -> list[Record]:
        """All that it has now."""
        groups = [station.records for station in self.stations.values()]
        groups += [self.linac.records] if self.linac else []
        return [record for group in (*groups, self.own) for record in group.values()]

    def claim_state(self) -> None:
        """Raise UserError if another IOC has one of its folders."""
        self._make_room()
        for station in self.stations.values():
            station.claim_folder()
        if self.linac:
            self.linac.claim_folder()
            self.linac.start()

    def follow(self, config: Config) -> None:
        """Take another configuration for the linac, and for the stations that start from now on."""
        self._shared = self._shared._replace(config=config)
        if self.linac:
            self.linac.follow(config)

    async def catch_up(self) -> None:
        """Wait while pulses do, before work that can. An IOC that is always behind must go on."""
        until_s = time.monotonic() + _CATCH_UP_S
        await asyncio.sleep(_POLL_S)
        while not self._caught_up.is_set() and time.monotonic() < until_s:
            await asyncio.sleep(_POLL_S)

    def start_station(self, config: CavityConfig) -> Station:
        """From its stored state. Raises UserError, and then holds nothing of it."""
        station = Station(config, self._shared)
        self.stations[config.name] = station
        try:
            self._make_room()
            self._linac_side.add(station)
            station.claim_folder()
            self.scheduler.add(station)
        except Exception:
            self.stop_station(config.name)
            raise
        return station

    def stop_station(self, name: str) -> Station:
        """Its folder is then `closing`."""
        station = self.stations.pop(name)
        self._close(name, station)
        self.scheduler.remove(station)
        self._linac_side.remove(station)
        return station

    async def wait_for_closing(self) -> None:
        """Give their last writes the time that a stop of the IOC would."""
        await _wait_for_writes(list(self.closing.values()))

    def release_folders(self) -> None:
        """A folder in which a write hangs stays ours, or that write might undo its next owner's."""
        for name in [name for name, folder in self.closing.items() if not folder.busy]:
            _log_unsaved(self.closing[name])
            self.closing.pop(name).release()
            self._make_room()

    async def tick_linac(self) -> None:
        """It runs from the start, and an error in it stops no station."""
        seconds, guard = Schedule(1.0), Guard()
        while True:
            await asyncio.sleep(TICK_S)
            now_s = time.monotonic()
            with guard:
                self._linac_side.tick(now_s)
            if seconds.due(now_s):
                with guard:
                    self._linac_side.close_second()

    async def stop(self) -> None:
        """Wait for the last writes, and log whatever is not saved."""
        self._caught_up.set()
        for name, station in self.stations.items():
            self._close(name, station)
        if self.linac:
            self.linac.stop()
            self.closing[LINAC_FOLDER] = self.linac.folder
        # A second signal ends the wait.
        with contextlib.suppress(asyncio.CancelledError):
            await self.wait_for_closing()
        for folder in self.closing.values():
            _log_unsaved(folder)

    def _close(self, name: str, station: Station) -> None:
        self.closing[name] = station.folder
        try:
            station.stop()
        except Exception:
            _log.exception("%s: internal error", name)

    def _make_room(self) -> None:
        """For the captures and the open files of the folders that it holds."""
        names = [*self.stations, *self.closing]
        self._shared.folders.cover([*names, *[LINAC_FOLDER] * bool(self.linac)])
        # The usual limit of 1024 files would leave a large IOC no sockets.
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        soft = max(soft, min(self._other_files + _OPEN_FILES * len(names), hard))
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
