"""Gives the stations of a process their turns on the event loop."""

import asyncio
import gc
import importlib
import threading
import time
from collections.abc import Callable, Iterable

from llrfdiag.estimator.analyzer import warm_up
from llrfdiag.ioc.calibration.calibrator import AT_ONCE, enough_at_once
from llrfdiag.ioc.fair_share import FairShare
from llrfdiag.ioc.heap import trim_heap
from llrfdiag.ioc.inputs.events import Matching
from llrfdiag.ioc.inputs.feed import Feed
from llrfdiag.ioc.inputs.receiver import InputReceiver
from llrfdiag.ioc.inputs.scalars import Scalars
from llrfdiag.ioc.pvs.records import Records
from llrfdiag.ioc.records import AlarmStatus, Severity
from llrfdiag.ioc.station import TICK_S, Shared, Station
from llrfdiag.processes import usable_cores

# Waking costs as much as a pulse does, so pulses are taken a few at a time.
_POLL_S = 0.02
# The longest that clients wait while the stations are busy.
_TURN_S = 0.01
# By how long the means, ticks and plots are put off while pulses wait.
_BEHIND_S = 0.2
# From so many first calibrations on, they take turns, and get a process for each core.
_MANY = 8
# What is given back has to be faulted in again at the next backlog.
_TRIM_S = 30.0
_WAITING_TICK_S = 0.5


class Schedule:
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
        return not station.stopped and bool(step(station))
    except Exception as error:
        station.fail(error)
        return False


class Scheduler:
    """It posts HEARTBEAT and ALARM of `own`.

    `caught_up` is clear while the last round of the stations has left pulses waiting.
    """

    def __init__(
        self, shared: Shared, stations: list[Station], own: Records, caught_up: threading.Event
    ) -> None:
        self._shared, self._config, self._caught_up = shared, shared.config, caught_up
        self.stations, self._own = stations, own
        self._started_s = time.monotonic()
        self._woken, loop = asyncio.Event(), asyncio.get_running_loop()

        def wake() -> None:
            loop.call_soon_threadsafe(self._woken.set)

        self.receiver = InputReceiver(wake if self._config.publish_hz is None else None)
        self._fair_share = FairShare(shared.budget)
        self._many_fits = self._loaded = False
        # For many fits. They have no pulses for more processes than these.
        self._fitters = min(usable_cores(), AT_ONCE // 4)
        # Those that are subscribed to their inputs, and those that wait for their turn.
        self._started: dict[Station, tuple[Feed, Scalars]] = {}
        self._queued: list[Station] = []
        # Those of the started ones that are not resting.
        self._awake: list[Station] = []
        self._summarise()

    def add(self, station: Station) -> None:
        """One more station, at any time."""
        self.stations = [*self.stations, station]
        if self._loaded:
            self._admit(station)

    def remove(self, station: Station) -> None:
        """Unsubscribe one that has stopped. A round that is under way passes over it."""
        self.stations, self._queued, self._awake = (
            [it for it in each if it is not station]
            for each in (self.stations, self._queued, self._awake)
        )
        self._fair_share.forget(station)
        self._shared.budget.forget_rested()
        if inputs := self._started.pop(station, None):
            self.receiver.remove(*inputs)
            self.receiver.remove_context(station.config.context)

    async def run(self) -> None:
        """Until it is cancelled."""
        self._many_fits = sum(station.is_new for station in self.stations) >= _MANY
        if self.stations:
            await self._load_analysis()
        self._loaded = True
        for station in self.stations:
            self._admit(station)
        self._start_queued()
        gc.freeze()
        await self._cycle()

    async def tick_waiting(self) -> None:
        """Stations that have not started yet have files and deadlines too."""
        while True:
            if waiting := [it for it in self.stations if not it.started]:
                await self._each(lambda station: station.tick(time.monotonic()), waiting)
            await asyncio.sleep(_WAITING_TICK_S)

    def _admit(self, station: Station) -> None:
        if self._many_fits and station.is_new:
            # Receiving pulses that it cannot use yet would only hold up the fits.
            station.queue()
            self._queued.append(station)
        else:
            self._start(station)

    def _load_code(self) -> None:
        warm_up()
        if self._config.captures.enabled:
            # Otherwise the first capture would import it, while pulses are arriving.
            importlib.import_module("h5py")

    async def _load_analysis(self) -> None:
        # Compiling takes a while after an installation, and clients and SIGTERM must not wait.
        loaded: asyncio.Queue[Exception | None] = asyncio.Queue()
        self._shared.numerics.submit(self._load_code, loaded.put_nowait)
        if error := await loaded.get():
            raise error
        # Otherwise each full collection walks all of numba's objects, for tens of milliseconds.
        gc.freeze()
        self._shared.fitter.start(self._fitters if self._many_fits else 1)

    async def _cycle(self) -> None:
        loop, publish_hz = asyncio.get_running_loop(), self._config.publish_hz
        posts = Schedule(1 / publish_hz if publish_hz else TICK_S)
        plots = Schedule(max(1 / (publish_hz or 1 / TICK_S), TICK_S))
        ticks, seconds, trims = Schedule(TICK_S), Schedule(1.0), Schedule(_TRIM_S)
        backlog, fair_share, receiver = False, self._fair_share, self.receiver
        while True:
            self._woken.clear()
            if receiver.activity.take():
                await self._attend_resting()
            if backlog:
                backlog = await self._each(fair_share.turn)
            else:
                # In two steps, since the analysis drives other code out of the CPU's caches.
                backlog = await self._each(Station.receive)
                await self._each(Station.analyse)
            (self._caught_up.clear if backlog else self._caught_up.set)()
            self._summarise()
            if not publish_hz:
                # The values go out now, ahead of the periodic work.
                await asyncio.sleep(0)
            now_s = time.monotonic()
            # These take a quarter of the time. An alarm that a pulse raises needs none of them.
            timely = not backlog or now_s >= ticks.next_s + _BEHIND_S
            if timely and posts.due(now_s):
                await self._each(Station.post)
            if timely and ticks.due(now_s):
                self._start_queued()
                await self._attend_resting()
                await self._each(lambda station: station.tick(time.monotonic()))
            if timely and plots.due(now_s):
                await self._each(self._post_plots)
            if seconds.due(now_s):
                await self._each(Station.close_second)
                self._awake = [it for it in self._awake if not it.resting]
                self._release_fitter()
                self._own["HEARTBEAT"].post(int(now_s - self._started_s))
            if self._shared.budget.waiting:
                # The alarms go out ahead of the searches.
                await asyncio.sleep(0)
                self._shared.budget.run_queued(idle=not backlog)
            if backlog:
                await asyncio.sleep(0)
                continue
            self._shared.spare_time.work()
            if trims.due(now_s):
                trim_heap()
            wake_s = min(now_s + _POLL_S, posts.next_s)
            if not publish_hz:
                # A little late, so that the periodic work follows a pulse and does not delay one.
                wake_s = ticks.next_s + _POLL_S
            timer = loop.call_at(wake_s, self._woken.set)
            await self._woken.wait()
            timer.cancel()

    async def _attend_resting(self) -> None:
        now_s = time.monotonic()
        if due := [it for it in self._started if it.resting and it.is_due(now_s)]:
            await self._each(Station.attend, due)
        self._awake = [it for it in self._started if not it.resting]

    def _post_plots(self, station: Station) -> None:
        station.posts.waveforms.post_watched(behind=not self._caught_up.is_set())

    def _start(self, station: Station) -> None:
        config, receiver = station.config, self.receiver
        feed = receiver.add(config.inputs.sources, Matching.of(config.match), config.repetition_hz)
        self._started[station] = feed, receiver.add_scalars(config.timing_pvs)
        station.start(*self._started[station])
        station.posts.hours.context = receiver.add_context(config.context)
        self._awake.append(station)

    def _start_queued(self) -> None:
        """A cavity without pulses books no turn, and so holds up no other."""
        turns, queued = len(self._shared.numerics.booked), self._queued
        while queued and turns < enough_at_once(queued[0].config.repetition_hz, self._fitters):
            self._start(queued.pop(0))
            turns += 1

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
        all_awake, record = len(self._awake) == len(self.stations), self._own["ALARM"]
        major = not all_awake and any(station.level == 2 for station in self.stations)
        level = 2 if major else max([station.level for station in self._awake], default=0)
        if level != record.value or record.severity == Severity.INVALID:
            record.post(level, level, AlarmStatus.STATE if level else AlarmStatus.NO_ALARM)
