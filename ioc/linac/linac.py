"""The linac's part of a process: its PVs, its history, and the stations' messages to it."""

import logging
import time
from collections.abc import Sequence
from dataclasses import replace

from llrfdiag.config import Config
from llrfdiag.errors import UserError
from llrfdiag.estimator.linac.layout import LINAC
from llrfdiag.estimator.supervision.events import Event
from llrfdiag.ioc.bus import Bus
from llrfdiag.ioc.clock import AwakeClock
from llrfdiag.ioc.history.database import LINAC_FOLDER, history_path
from llrfdiag.ioc.history.event_log import EventLog
from llrfdiag.ioc.inputs.receiver import InputReceiver
from llrfdiag.ioc.linac.drifts import Drifts
from llrfdiag.ioc.linac.event_list import EventList
from llrfdiag.ioc.linac.files import PostMortemFiles
from llrfdiag.ioc.linac.guard import Guard
from llrfdiag.ioc.linac.last_trip import LastTrip
from llrfdiag.ioc.linac.member import Members
from llrfdiag.ioc.linac.messages import Advice, Report, Requests, ToLinac, ToStations, TripNotice
from llrfdiag.ioc.linac.remote import RemoteStations
from llrfdiag.ioc.linac.roster import Roster, missing_in_words
from llrfdiag.ioc.linac.trip_pv import TripPv
from llrfdiag.ioc.linac.trips import Trips
from llrfdiag.ioc.linac.waits import KEEP_NEAR_S
from llrfdiag.ioc.pvs.kinds import Kind
from llrfdiag.ioc.pvs.linac import ADVICE, LINAC_PVS, REQUESTS, linac_infix
from llrfdiag.ioc.pvs.records import Records, make_record
from llrfdiag.ioc.records import Waveform
from llrfdiag.ioc.station import Shared, Station
from llrfdiag.ioc.storage.folder import StateFolder
from llrfdiag.ioc.storage.worker import Worker

_log = logging.getLogger(__name__)
# The most of a stall of this process that counts against a station's time to answer.
_STALL_S = 0.5


def _records(prefix: str, names: Sequence[str]) -> Records:
    prefix += linac_infix(names)
    return {
        key: make_record(prefix, replace(pv, length=len(names)) if pv.kind is Kind.ARRAY else pv)
        for key, pv in LINAC_PVS.items()
    }


class Linac:
    """`stations` are all of the configuration's, or else none: it then monitors their PVs.

    Either way it takes the same messages, and all of it runs on the event loop.
    """

    def __init__(
        self,
        shared: Shared,
        stations: Sequence[Station],
        process: str,
        receiver: InputReceiver,
        worker: Worker,
    ) -> None:
        self._config = config = shared.config
        self._receiver = receiver
        layout, bus = config.linac.layout, Bus(LINAC)
        self._bus, self._clock = bus, AwakeClock()
        self.records = records = _records(config.prefix, layout.cavities)
        self._events = events = EventList(records["EVENTS"], bus)
        self.folder: StateFolder = StateFolder(
            config.state_dir / LINAC_FOLDER,
            bus,
            self._clock,
            shared.history_files,
            lambda: events.show_problem(self.folder.problem),
        )
        path = history_path(config.state_dir, LINAC_FOLDER)
        self._log = EventLog(path, self.folder, bus, shared.history_files)
        self._members = Members(stations, process, self._take_own, worker) if stations else None
        self._remote: RemoteStations | None = None
        self._trip_pv: TripPv | None = None
        self._roster = Roster(layout.cavities, self._clock, self._problem)
        self._drifts = Drifts(config.linac, records, bus, self._roster.is_measuring)
        self._files = files = PostMortemFiles(
            config.captures,
            len(layout.cavities),
            records["CAPTURE:TEXT"],
            self._clock,
            self.folder,
            shared.folders,
            shared.capture_files,
        )
        last = LastTrip(layout.cavities, records, bus, self._log)
        self._trips = Trips(layout, self._roster, self._clock, self._log, last, files)
        self.has_folder, self._guard = False, Guard()
        self._said: dict[str, ToStations] = {REQUESTS: Requests(), ADVICE: Advice()}
        records["CAPTURE"].action = lambda: self._trips.press(records["CAPTURE"].writer)

    def claim_folder(self) -> None:
        """Raise UserError if another IOC has the state folder. A bad disk is only reported.

        IOCs of different cavities may share a `state_dir`. One that has not asked for a linac must
        then start all the same, and stores nothing of it.
        """
        try:
            self.folder.claim()
        except UserError as error:
            if self._config.linac.declared or not self._members:
                raise
            problem = f"The linac's events and post-mortems are not stored: {error}"
            _log.warning("%s", problem)
            self._events.show_problem(problem, alarm=False)
            self._files.switch_off(problem)
        else:
            self.has_folder = True
            self._log.open(log_start=False)

    def start(self) -> None:
        """Subscribe to what it needs of other IOCs."""
        if not self._members:
            self._remote = RemoteStations(self._config, self._receiver)
        if name := self._config.linac.trip_pv:
            self._trip_pv = TripPv(name, self._receiver)
        self.close_second()

    @property
    def busy(self) -> bool:
        """Whether it is gathering a trip, which another layout would cut short."""
        return self._trips.busy

    def follow(self, config: Config) -> None:
        """Go on with another configuration's stations, groups and trip PV."""
        before, linac, self._config = self._config.linac, config.linac, config
        if linac.layout != before.layout:
            names = linac.layout.cavities
            for record in self.records.values():
                if isinstance(record, Waveform):
                    record.length = len(names)
            self._trips.follow(linac.layout)
            self._roster.follow(names)
            if self._remote:
                self._remote.follow(names)
        self._drifts.follow(linac)
        if linac.trip_pv != before.trip_pv:
            if self._trip_pv:
                self._trip_pv.close()
            self._trip_pv = TripPv(linac.trip_pv, self._receiver) if linac.trip_pv else None

    def add(self, station: Station) -> None:
        """One of this process that starts later than the others."""
        assert self._members
        self._members.add(station)

    def remove(self, station: Station) -> None:
        """One of this process that has stopped."""
        assert self._members
        self._members.remove(station)

    def log(self, event: Event) -> None:
        """Add to the linac's events."""
        self._bus.publish([event])

    def tick(self, now_s: float) -> None:
        """Call it ten times a second."""
        self._clock.advance(_STALL_S)
        for name, message, arrived_s in self._remote.messages(now_s) if self._remote else ():
            self._take(name, message, arrived_s)
        if trip_pv := self._trip_pv:
            with self._guard:
                for update in trip_pv.poll(now_s):
                    self._trips.signal(trip_pv.name, update.stamp_ns, update.arrived_s)
        self._say(REQUESTS, self._trips.requests)
        if self._members:
            self._members.tick()
        self._trips.tick()
        self._say(REQUESTS, self._trips.requests)
        if self.has_folder:
            self.folder.tick()

    def close_second(self) -> None:
        """Call it once a second."""
        if self._members:
            self._members.report(hears=True, keep_s=KEEP_NEAR_S * self._config.captures.enabled)
        missing = self._roster.missing()
        texts = (missing_in_words(missing), self._trip_pv.problem if self._trip_pv else "")
        self.records["MISSING:TEXT"].post(" ".join(filter(None, texts)))
        self.records["MISSING"].post(len(missing))
        with self._guard:
            self._bus.publish(self._roster.events(missing))
        self._trips.close_second()
        with self._guard:
            self._say(ADVICE, self._drifts.close_second())

    def stop(self) -> None:
        """Hand whatever is unsaved to the workers."""
        self._trips.finish("the linac's IOC was stopped")
        if self.has_folder:
            self.folder.close()

    def _problem(self, station: str) -> str:
        return self._remote.problem(station) if self._remote else ""

    def _take_own(self, name: str, message: ToLinac) -> None:
        self._take(name, message, time.monotonic())
        if isinstance(message, TripNotice):
            self._say(REQUESTS, self._trips.requests)

    def _take(self, name: str, message: ToLinac, arrived_s: float | None) -> None:
        # A station that has been removed may still have had something on its way.
        if name not in self._roster:
            return
        with self._guard:
            if isinstance(message, Report):
                self._roster.take(name, message, arrived_s)
                if arrived_s is not None:
                    self._drifts.take(name, message)
            elif isinstance(message, TripNotice):
                self._trips.notice(name, message, stored=arrived_s is None)
            else:
                self._trips.take(name, message)

    def _say(self, suffix: str, message: ToStations) -> None:
        if message != self._said[suffix]:
            self._said[suffix] = message
            self.records[suffix].post(message.model_dump_json())
            if self._members:
                self._members.take(message)
