"""RELOAD and SIGUSR1: carries out one reload at a time, and says how it went."""

import asyncio
import contextlib
import gc
import logging
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from llrfdiag.errors import UserError
from llrfdiag.estimator.linac.layout import LINAC
from llrfdiag.estimator.linac.listing import in_words
from llrfdiag.estimator.supervision.events import Event, EventKind
from llrfdiag.ioc.clock import utc
from llrfdiag.ioc.linac.guard import INTERNAL_ERROR
from llrfdiag.ioc.process import Process
from llrfdiag.ioc.records import AlarmStatus, Completion, Severity
from llrfdiag.ioc.reload.plan import Held, Plan, holders, make_plan
from llrfdiag.ioc.reload.setup import Setup
from llrfdiag.ioc.sharding import Choice
from llrfdiag.ioc.station import TICK_S
from llrfdiag.ioc.storage.worker import Worker
from llrfdiag.ioc.transports.serving import Servers

_log = logging.getLogger(__name__)
_Result = TypeVar("_Result")
# For the files and the hosts' addresses.
_READING_S = 30.0
# For a trip whose story is being gathered, if the linac's layout is to change.
_TRIP_S = 15.0
# How often a cavity that waits for its folder looks again.
_RETRY_S = 0.5
_NOTHING = "Nothing of this IOC has changed."


class Reloader:
    """`setup` is what the process has started with."""

    def __init__(
        self, path: Path, choice: Choice, setup: Setup, process: Process, servers: Servers
    ) -> None:
        self._path, self._choice, self._setup = path, choice, setup
        self._process, self._servers, self._worker = process, servers, Worker("reload")
        # The reload that is due: who has asked for it, and its end.
        self._asked, self._who = asyncio.Event(), dict[str, None]()
        self._done: Completion | None = None
        # The cavities that have yet to start, each with its event's text; the process that each
        # waits for; and why others have failed to.
        self._waiting: dict[str, str] = {}
        self._holders: dict[str, str] = {}
        self._failed: dict[str, str] = {}
        self._outcome, self._refused = "", False
        button = process.own["RELOAD"]
        button.action = lambda: self.ask(button.writer)

    def ask(self, who: str) -> Completion:
        """All who ask during a reload share the next, since that one has read the file already."""
        self._who[who] = None
        self._asked.set()
        self._done = self._done or asyncio.get_running_loop().create_future()
        return self._done

    async def run(self) -> None:
        """Until it is cancelled."""
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_RETRY_S if self._is_unfinished() else None):
                    await self._asked.wait()
            if done := self._done:
                who, self._who, self._done = in_words(list(self._who)), {}, None
                self._asked.clear()
                done.set_result(await self._reload(who))
            else:
                await self._start_waiting()
                self._show()

    def _is_unfinished(self) -> bool:
        return bool(self._waiting or self._process.closing)

    async def _reload(self, who: str) -> str:
        """Why it has failed, or ""."""
        process, touched = self._process, []
        process.own["RELOAD:TEXT"].post(f"Reloading, for {who}")
        try:
            held = Held(list(process.stations), list(process.closing), list(self._waiting))
            plan = await self._read(lambda: make_plan(self._path, self._choice, self._setup, held))
            await self._wait_for_trip(plan)
            self._check(plan)
            touched = [*plan.added, *plan.changed, *plan.removed]
            text = f"Reloaded by {who}. {' '.join(_changes(self._setup, plan)) or _NOTHING}"
            await self._apply(plan, who)
            failure = " ".join(self._failed.values())
        except UserError as error:
            failure = str(error).rstrip(".")
            text = f"Reload by {who} refused, and nothing was changed: {failure}"
            text += "" if text.endswith("?") else "."
        except Exception:
            _log.exception("the reload failed")
            failure, text = INTERNAL_ERROR, f"Reload by {who} failed: {INTERNAL_ERROR}."
        self._outcome, self._refused = f"{utc(time.time())}: {text}", bool(failure)
        text = " ".join([text, *self._notes()])
        _log.log(logging.ERROR if failure else logging.INFO, "%s", text)
        if process.linac:
            event = Event(
                LINAC, EventKind.RELOAD, time.time_ns(), text, severity=int(bool(failure))
            )
            process.linac.log(event._replace(cavities=tuple(touched)))
        self._show()
        return failure

    async def _read(self, job: Callable[[], _Result]) -> _Result:
        """On a thread, since a disk may hang."""
        outcomes: asyncio.Queue[_Result | Exception] = asyncio.Queue()
        self._worker.submit(job, outcomes.put_nowait)
        try:
            async with asyncio.timeout(_READING_S):
                outcome = await outcomes.get()
        except TimeoutError:
            raise UserError(f"a disk or name server gave no answer in {_READING_S:g} s") from None
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    async def _wait_for_trip(self, plan: Plan) -> None:
        linac, until_s = self._process.linac, time.monotonic() + _TRIP_S
        if linac and plan.setup.config.linac.layout != self._setup.config.linac.layout:
            while linac.busy and time.monotonic() < until_s:
                await asyncio.sleep(TICK_S)

    def _check(self, plan: Plan) -> None:
        """Raise UserError for what only the running parts can tell."""
        for name in (*plan.changed, *plan.removed):
            for what in self._process.stations[name].folder.failing:
                raise UserError(f"stopping {name} would lose {what}")
        linac = self._process.linac
        if linac and plan.setup.config.linac.declared and not linac.has_folder:
            raise UserError("another IOC had the linac's folder, so the key linac needs a restart")

    async def _apply(self, plan: Plan, who: str) -> None:
        process, self._setup, self._failed = self._process, plan.setup, {}
        self._servers.ca.allow(plan.may_write)
        process.follow(plan.setup.config)
        self._waiting = dict.fromkeys(plan.added, f"Added to this IOC in a reload by {who}")
        self._waiting |= dict.fromkeys(plan.changed, "")
        why = dict.fromkeys(plan.removed, f"Removed from this IOC in a reload by {who}")
        for name, keys in plan.changed.items():
            why[name] = f"Restarted in a reload by {who}, for a change of {in_words(keys)}"
        # All stop before any starts, since a new name may take over an old one's state and PVs.
        for name in why:
            process.stations[name].bus.log(EventKind.RELOAD, why[name])
            await self._servers.remove(process.stop_station(name).records.values())
            await asyncio.sleep(0)
        await process.wait_for_closing()
        await self._start_waiting()
        if why:
            await process.catch_up()
            # A station's parts refer to each other, and a full collection is otherwise rare.
            gc.collect()

    async def _start_waiting(self) -> None:
        self._process.release_folders()
        setup, names = self._setup, list(self._waiting)
        closing = set(self._process.closing)
        try:
            self._holders = await self._read(lambda: holders(setup.config, names, closing))
        except UserError:
            self._holders = dict.fromkeys(names, "a disk that hangs")
        for name in (name for name in names if not self._holders[name]):
            await self._process.catch_up()
            text = self._waiting.pop(name)
            try:
                station = self._process.start_station(setup.config.cavities[name])
                self._servers.add(station.records.values())
            except Exception as error:
                _log.error("%s did not start", name, exc_info=error)
                self._failed[name] = f"{name} did not start, and is not served: {error}."
            else:
                if text:
                    station.bus.log(EventKind.RELOAD, text)

    def _notes(self) -> Iterator[str]:
        yield from self._failed.values()
        for name in self._process.closing:
            yield f"The last writes of {name} have not ended."
        for holder in dict.fromkeys(map(self._holders.get, self._waiting)):
            names = [name for name in self._waiting if self._holders.get(name) == holder]
            yield f"Not served yet: {in_words(names)}, whose stored state is held by {holder}."

    def _show(self) -> None:
        notes, record = list(self._notes()), self._process.own["RELOAD:TEXT"]
        alarm = (Severity.MINOR, AlarmStatus.STATE) if notes or self._refused else (0, 0)
        if (text := " ".join([self._outcome, *notes])) != record.value:
            record.post(text, *alarm)


def _changes(before: Setup, plan: Plan) -> Iterator[str]:
    old, new = before.config, plan.setup.config
    restarted = [f"{name} ({', '.join(keys)})" for name, keys in plan.changed.items()]
    for verb, names in (("Added", plan.added), ("Restarted", restarted), ("Removed", plan.removed)):
        if names:
            yield f"{verb} {in_words(names)}."
    if plan.setup.share.linac and new.linac != old.linac:
        stations, groups = map(len, new.linac.layout)
        yield f"The linac follows the new configuration (stations: {stations}, groups: {groups})."
    if new.allow_writes != old.allow_writes:
        yield "The new allow_writes is in force."
    if plan.warning:
        yield f"{plan.warning}."
