"""The diagnostics IOC: stations, their inputs and the server, on one event loop."""

import asyncio
import collections
import contextlib
import gc
import logging
import math
import resource
import socket
import threading
import time
from collections.abc import Callable, Iterable
from importlib.metadata import version
from pathlib import Path

from llrfdiag.config import Config
from llrfdiag.estimator.analyzer import warm_up
from llrfdiag.estimator.linac.layout import LINAC
from llrfdiag.ioc.calibration.calibrator import AT_ONCE
from llrfdiag.ioc.calibration.fitter import Fitter
from llrfdiag.ioc.capture.folders import CaptureFolders
from llrfdiag.ioc.cpu_budget import CpuBudget
from llrfdiag.ioc.fair_share import FairShare
from llrfdiag.ioc.heap import trim_heap
from llrfdiag.ioc.history.database import LINAC_FOLDER
from llrfdiag.ioc.inputs.events import Matching
from llrfdiag.ioc.inputs.receiver import InputReceiver
from llrfdiag.ioc.linac.linac import Linac
from llrfdiag.ioc.linac.shard import Shard
from llrfdiag.ioc.publish.spare_time import SpareTime
from llrfdiag.ioc.pvs import IOC_PVS
from llrfdiag.ioc.pvs.records import make_record
from llrfdiag.ioc.records import AlarmStatus, Severity
from llrfdiag.ioc.sharding import Share
from llrfdiag.ioc.station import LOG_ERRORS_EVERY_S, TICK_S, Shared, Station
from llrfdiag.ioc.stats import post_stats
from llrfdiag.ioc.storage.saver import DEADLINE_S
from llrfdiag.ioc.storage.worker import Worker
from llrfdiag.ioc.transports.serving import serving
from llrfdiag.processes import usable_cores

_log = logging.getLogger(__name__)
# Waking costs as much as a pulse does, so pulses are taken a few at a time.
_POLL_S = 0.02
# The longest that clients wait while the stations are busy.
_TURN_S = 0.01
# From so many first calibrations on, they take turns, and get a process for each core.
_MANY = 8
_TRIM_S = 5.0
# A pulse's objects are freed without a collection. This is more than come and go in a second.
_GC_OBJECTS = 20_000
_WAITING_TICK_S = 0.5
# The longest that a write holds up the next. A capture takes longer, and much memory meanwhile.
_WRITE_TURN_S, _CAPTURE_TURN_S = 0.05, 0.5
# A fit's thread only waits for a process, so the next need not wait for it.
_FIT_TURN_S = 0.01
# A cavity's lock, and its files if every write hangs.
_OPEN_FILES = 8


class _Schedule:
    """Says when something is due, on a grid, without trying to catch up."""

    def __init__(self, period_s: float) -> None:
        self._period_s = period_s
        self.next_s = time.monotonic() + period_s

    def due(self, now_s: float) -> bool:
        if now_s < self.next_s:
            return False
        self.next_s += self._period_s * (1 + (now_s - self.next_s) // self._period_s)
        return True


def _take_step(step: Callable[[Station], bool | None], station: Station) -> bool:
    try:
        return bool(step(station))
    except Exception as error:
        station.fail(error)
        return False


class _Service:
    def __init__(self, config: Config, share: Share) -> None:
        self._config = config
        holders = (*share.cavities, *[LINAC_FOLDER] * bool(share.linac))
        folders = CaptureFolders(config.state_dir, holders, config.captures.max_disk_mb)
        # It is clear while the last round of the stations has left pulses waiting.
        self._caught_up = threading.Event()
        self._caught_up.set()
        self._shared = Shared(
            config,
            Worker("fits", _FIT_TURN_S),
            Fitter(self._caught_up),
            Worker("state", _WRITE_TURN_S),
            Worker("captures", _CAPTURE_TURN_S, self._caught_up),
            Worker("history", _WRITE_TURN_S, self._caught_up),
            folders,
            SpareTime(),
            CpuBudget(),
        )
        self.stations = [Station(config.cavities[name], self._shared) for name in share.cavities]
        self.own = {
            key: make_record(config.prefix + share.infix, pv) for key, pv in IOC_PVS.items()
        }
        self.own["VERSION"].post(version("llrfdiag"))
        self._started_s = time.monotonic()
        self._woken, loop = asyncio.Event(), asyncio.get_running_loop()

        def wake() -> None:
            loop.call_soon_threadsafe(self._woken.set)

        self.receiver = InputReceiver(wake if config.publish_hz is None else None)
        process = f"{share.infix.rstrip(':') or 'the IOC'} on {socket.gethostname()}"
        packer = Worker("post-mortems", None, self._caught_up)
        parts = (self._shared, self.stations, process, self.receiver, packer)
        # The linac's own part, or else what tells that of these stations.
        self.linac = Linac(*parts) if share.linac else None
        self._linac_side = self.linac or Shard(*parts)
        self._many_fits = False
        # Those that are subscribed to their inputs, and those that wait for their turn.
        self._started: list[Station] = []
        self._queued: list[Station] = []
        # Those of the started ones that are not resting.
        self._awake: list[Station] = []
        self._summarise()

    def claim_state(self) -> None:
        # Each cavity keeps files open, and the usual 1024 would leave a large IOC no sockets.
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        soft = min(soft + _OPEN_FILES * len(self.stations), hard)
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
        for station in self.stations:
            station.claim_folder()
        if self.linac:
            self.linac.claim_folder()
            self.linac.start()

    async def run(self) -> None:
        self._many_fits = sum(station.is_new for station in self.stations) >= _MANY
        if self.stations:
            await self._load_analysis()
        for station in self.stations:
            if self._many_fits and station.is_new:
                # Receiving pulses that it cannot use yet would only hold up the fits.
                station.queue()
                self._queued.append(station)
            else:
                self._start(station, self.receiver)
        gc.freeze()
        gc.set_threshold(_GC_OBJECTS)
        await self._cycle(self.receiver)

    async def _load_analysis(self) -> None:
        # Compiling takes a while after an installation, and clients and SIGTERM must not wait.
        loaded: asyncio.Queue[Exception | None] = asyncio.Queue()
        self._shared.numerics.submit(warm_up, loaded.put_nowait)
        if error := await loaded.get():
            raise error
        # Otherwise each full collection walks all of numba's objects, for tens of milliseconds.
        gc.freeze()
        # The fits have no pulses for more processes than these.
        self._shared.fitter.start(min(usable_cores(), AT_ONCE // 4) if self._many_fits else 1)

    async def tick_linac(self) -> None:
        """It runs from the start, and an error in it stops no station."""
        seconds, logged_s = _Schedule(1.0), -math.inf
        while True:
            await asyncio.sleep(TICK_S)
            now_s = time.monotonic()
            try:
                self._linac_side.tick(now_s)
                if seconds.due(now_s):
                    self._linac_side.close_second()
            except Exception:
                if now_s > logged_s + LOG_ERRORS_EVERY_S:
                    logged_s = now_s
                    _log.exception("%s: internal error", LINAC)

    async def tick_waiting(self) -> None:
        """Stations that have not started yet have files and deadlines too."""
        while waiting := [it for it in self.stations if not it.started]:
            await self._each(lambda station: station.tick(time.monotonic()), waiting)
            await asyncio.sleep(_WAITING_TICK_S)

    async def stop(self) -> None:
        """Wait for the last writes, and log whatever is not saved."""
        self._caught_up.set()
        for station in self.stations:
            station.stop()
        folders = {station.config.name: station.folder for station in self.stations}
        if self.linac:
            self.linac.stop()
            folders[LINAC_FOLDER] = self.linac.folder
        # Every cavity logs its stop, each in a file of its own.
        patience_s = DEADLINE_S + _WRITE_TURN_S * len(self.stations)
        # A second signal ends the wait.
        with contextlib.suppress(asyncio.CancelledError):
            for _ in range(round(patience_s / _POLL_S)):
                if any(folder.busy for folder in folders.values()):
                    await asyncio.sleep(_POLL_S)
        for name, folder in folders.items():
            for what in folder.unsaved:
                _log.error("%s: stopped without saving %s", name, what)

    async def _cycle(self, receiver: InputReceiver) -> None:
        loop, publish_hz = asyncio.get_running_loop(), self._config.publish_hz
        posts = _Schedule(1 / publish_hz if publish_hz else TICK_S)
        plots = _Schedule(max(1 / (publish_hz or 1 / TICK_S), TICK_S))
        ticks, seconds, trims = _Schedule(TICK_S), _Schedule(1.0), _Schedule(_TRIM_S)
        backlog, fair_share = False, FairShare(self._shared.budget)
        while True:
            self._woken.clear()
            if receiver.activity.take():
                await self._attend_resting()
            backlog = await (self._each(fair_share.turn) if backlog else self._poll_in_steps())
            (self._caught_up.clear if backlog else self._caught_up.set)()
            self._summarise()
            if not publish_hz:
                # The values go out now, ahead of the periodic work.
                await asyncio.sleep(0)
            now_s = time.monotonic()
            if posts.due(now_s):
                await self._each(lambda station: station.posts.values.post())
            if ticks.due(now_s):
                self._start_queued(receiver)
                await self._attend_resting()
                await self._each(lambda station: station.tick(time.monotonic()))
            if plots.due(now_s):
                await self._each(self._post_plots)
            if seconds.due(now_s):
                await self._each(Station.close_second)
                self._awake = [it for it in self._awake if not it.resting]
                self._release_fitter()
                self.own["HEARTBEAT"].post(int(now_s - self._started_s))
            self._shared.spare_time.work()
            if self._shared.budget.waiting:
                # The alarms go out ahead of the searches.
                await asyncio.sleep(0)
                self._shared.budget.run_queued(idle=not backlog)
            if backlog:
                await asyncio.sleep(0)
                continue
            if trims.due(now_s):
                trim_heap()
            wake_s = min(now_s + _POLL_S, posts.next_s)
            if not publish_hz:
                # A little late, so that the periodic work follows a pulse and does not delay one.
                wake_s = ticks.next_s + _POLL_S
            timer = loop.call_at(wake_s, self._woken.set)
            await self._woken.wait()
            timer.cancel()

    async def _poll_in_steps(self) -> bool:
        """As `Station.poll` for each, but a step at a time for many.

        The analysis drives the other steps' code out of the CPU's caches.
        """
        backlog, waiting = await self._each(Station.receive), collections.deque(self._awake)
        while waiting:
            batch, ends_s = [], time.monotonic() + _TURN_S / 2
            while waiting and time.monotonic() < ends_s:
                batch.append(waiting.popleft())
                _take_step(Station.analyse, batch[-1])
            for station in batch:
                _take_step(Station.supervise, station)
            if waiting:
                await self._end_turn()
        return backlog

    async def _attend_resting(self) -> None:
        now_s = time.monotonic()
        if due := [it for it in self._started if it.resting and it.is_due(now_s)]:
            await self._each(Station.attend, due)
        self._awake = [it for it in self._started if not it.resting]

    def _post_plots(self, station: Station) -> None:
        station.posts.waveforms.post_watched(behind=not self._caught_up.is_set())

    def _start(self, station: Station, receiver: InputReceiver) -> None:
        config, matching = station.config, Matching.of(station.config.match)
        feed = receiver.add(config.inputs.sources, matching, config.repetition_hz)
        station.start(feed, receiver.add_scalars(config.timing_pvs))
        station.posts.hours.context = receiver.add_context(config.context)
        self._started.append(station)
        self._awake.append(station)

    def _start_queued(self, receiver: InputReceiver) -> None:
        """A cavity without pulses books no turn, and so holds up no other."""
        for _ in range(min(AT_ONCE - len(self._shared.numerics.booked), len(self._queued))):
            self._start(self._queued.pop(0), receiver)

    def _release_fitter(self) -> None:
        """End all but one of the fits' processes when none is due."""
        if not self._many_fits or self._queued or self._shared.numerics.booked:
            return
        # A few cavities may never send a pulse.
        if sum(station.is_new for station in self.stations) < _MANY:
            self._many_fits = False
            self._shared.numerics.submit(lambda: self._shared.fitter.keep(1), lambda _: None)

    async def _each(
        self, step: Callable[[Station], bool | None], stations: Iterable[Station] = ()
    ) -> bool:
        """Take a step for these stations or else those awake, whatever happens to any."""
        result, turn_ends_s = False, time.monotonic() + _TURN_S
        for station in stations or self._awake:
            result = _take_step(step, station) or result
            if time.monotonic() > turn_ends_s:
                await self._end_turn()
                turn_ends_s = time.monotonic() + _TURN_S
        return result

    async def _end_turn(self) -> None:
        # A fit gives up the GIL so often that a busy loop would never let it finish.
        await asyncio.sleep(_TURN_S if self._shared.fitter.on_thread else 0)

    def _summarise(self) -> None:
        # A station that rests or has not started has no input, but may be out of service.
        all_awake, record = len(self._awake) == len(self.stations), self.own["ALARM"]
        major = not all_awake and any(station.level == 2 for station in self.stations)
        level = 2 if major else max([station.level for station in self._awake], default=0)
        if level != record.value or record.severity == Severity.INVALID:
            record.post(level, level, AlarmStatus.STATE if level else AlarmStatus.NO_ALARM)


async def serve(config: Config, share: Share, port: int | None, path: Path) -> None:
    """Run the IOC for a share of the cavities of the configuration at `path`, until cancelled."""
    service = _Service(config, share)
    records = [record for station in service.stations for record in station.records.values()]
    records += service.linac.records.values() if service.linac else ()
    async with serving([*records, *service.own.values()], config, port) as server:
        service.claim_state()
        _log.info("serving %s on port %d", ", ".join(share.cavities) or "the linac", server.port)
        others = (
            post_stats(service.own, server, path),
            service.tick_waiting(),
            service.tick_linac(),
        )
        tasks = list(map(asyncio.create_task, others))
        try:
            with service.receiver:
                await service.run()
        finally:
            for task in tasks:
                task.cancel()
            await service.stop()
