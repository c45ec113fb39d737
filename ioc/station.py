"""One cavity's part of the IOC: its parts, what they tell each other, and what is due when."""

import functools
import logging
import math
import time
from dataclasses import replace
from typing import NamedTuple

from llrfdiag.config import CavityConfig, Config
from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.calibrated.record import TrackedPhase
from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.supervision.events import Event, EventKind, StatusChange
from llrfdiag.estimator.supervision.health import PATIENCE_PERIODS, Circumstances, State
from llrfdiag.estimator.supervision.supervisor import Supervisor
from llrfdiag.ioc.bus import Bus
from llrfdiag.ioc.calibration.calibrator import CalibrationChange, Calibrator
from llrfdiag.ioc.calibration.fitter import Fitter
from llrfdiag.ioc.calibration.orphans import earlier_state
from llrfdiag.ioc.capture.folders import CaptureFolders
from llrfdiag.ioc.capture.recorder import Recorder
from llrfdiag.ioc.clock import AwakeClock
from llrfdiag.ioc.cpu_budget import CpuBudget
from llrfdiag.ioc.history.database import Stored, history_path
from llrfdiag.ioc.history.event_log import EventLog
from llrfdiag.ioc.inputs.events import PulseLoss, ReceivedPulse
from llrfdiag.ioc.inputs.feed import Feed
from llrfdiag.ioc.inputs.following import Follower
from llrfdiag.ioc.inputs.scalars import Scalars
from llrfdiag.ioc.onsets import Onsets
from llrfdiag.ioc.publish.hours import Hours
from llrfdiag.ioc.publish.limits import LimitFields
from llrfdiag.ioc.publish.out_of_service import ServicePvs
from llrfdiag.ioc.publish.publishers import Publishers
from llrfdiag.ioc.publish.spare_time import SpareTime
from llrfdiag.ioc.publish.trends import REPLOT_S
from llrfdiag.ioc.pulse_path import PulsePath
from llrfdiag.ioc.pvs.records import cavity_records
from llrfdiag.ioc.pvs.status import ACCEPT_OF
from llrfdiag.ioc.records import Completion
from llrfdiag.ioc.storage.folder import StateFolder
from llrfdiag.ioc.storage.renaming import Takeover, take_over
from llrfdiag.ioc.storage.worker import Worker

_log = logging.getLogger(__name__)
LOG_ERRORS_EVERY_S = 60.0
TICK_S = 0.1
_MOST_PULSES = 8
# After so many seconds in which nothing happened, the rate and the statistics are all posted.
_QUIET_SECONDS = 3


class Shared(NamedTuple):
    """What the stations of one process have in common."""

    config: Config
    numerics: Worker
    fitter: Fitter
    state_files: Worker
    capture_files: Worker
    history_files: Worker
    folders: CaptureFolders
    spare_time: SpareTime
    budget: CpuBudget


class Station:
    """One cavity. All of it runs on the event loop.

    A station that has no pulses and no deadline is `resting`. It then needs no `poll`, `tick` or
    `close_second`, but only `attend` whenever it `is_due`.
    """

    def __init__(self, config: CavityConfig, shared: Shared) -> None:
        ioc, disk = shared.config, shared.state_files
        self.config = config
        self.records = records = cavity_records(ioc.prefix, config)
        # The worst alarm, for the IOC's summary. It is 0 out of service.
        self.level = 2
        self.bus, self._clock = bus, clock = Bus(config.name), AwakeClock()
        # For the linac to take: those of the last second that had values.
        self.means: Diagnosis | None = None
        self.resting, self._quiet_seconds, self.stopped = False, 0, False
        # While it rests: for how long it is left alone, until when, and its next periodic work.
        self._rest_s = self._due_s = self._round_s = 0.0
        # This comes before any subscriber that saves the event, and reads the clock for that.
        bus.subscribe(Event, lambda _: self._disturb())
        before_put = self._before_put
        for record in records.values():
            record.before_put = before_put
        self._inputs: tuple[Feed | Scalars, ...] = ()
        self._feed: Feed | None = None
        self._follower: Follower | None = None
        # What waits for `analyse`.
        self._received: list[ReceivedPulse | PulseLoss] = []
        self._state, self._error_logged_s = State.DISCONNECTED, -math.inf
        self._unstarted = Circumstances(
            1 / (config.repetition_hz or 1.0), "Starting: loading the analysis code"
        )
        self._supervisor = supervisor = Supervisor(
            config.name,
            config.limits,
            config.confirm_pulses,
            config.inputs.by_channel,
            self._unstarted,
        )
        self._health = supervisor.health
        path = ioc.state_dir / config.name
        # This comes before anything reads the folder.
        self._takeover = take_over(path, config.renamed_from) if config.renamed_from else Takeover()
        self.folder = folder = StateFolder(path, bus, clock, shared.history_files, self._review)
        self._limits = LimitFields(
            config,
            folder,
            records,
            bus,
            supervisor,
            disk,
            self._review,
            lambda *fact: self._history.keep_fact(*fact),
        )
        self._calibrator = Calibrator(
            config,
            folder,
            records,
            bus,
            clock,
            shared.numerics,
            shared.fitter,
            disk,
            lambda: self.posts.zeroing,
            lambda: earlier_state(ioc, config, self._takeover.failure),
        )
        # Limits may be restored before `start`, and those of QL count from the calibrated Q.
        self._refer_limits()
        self._history: EventLog = EventLog(
            history_path(ioc.state_dir, config.name), folder, bus, shared.history_files
        )
        self._recorder = Recorder(
            config, ioc.captures, records, bus, clock, folder, shared.folders, shared.capture_files
        )
        record = self._calibrator.store.record
        self.posts: Publishers = Publishers(
            config,
            records,
            bus,
            supervisor,
            self._history,
            Hours(bus, self._history, lambda: self.zeroed_s, bool(record and record.previous)),
            self._calibrator.pulses,
            shared.spare_time,
            shared.budget,
            self.fail,
        )
        ServicePvs(records, bus, supervisor, self._review)
        self._onsets = Onsets(supervisor, bus, clock, shared.budget, self.fail)
        self.path = PulsePath(
            config,
            bus,
            supervisor,
            self._onsets,
            self._calibrator,
            self._recorder,
            self.posts,
            self._circumstances,
            self._explain,
            self.fail,
            every_pulse=ioc.publish_hz is None,
        )
        bus.subscribe(StatusChange, self._note_status)
        bus.subscribe(Stored, self._restore)
        bus.subscribe(CalibrationChange, self._take_calibration)
        records["FAULT:RESET"].action = self._reset
        records["CAL:START"].action = self._start_calibration
        for part, suffix in ACCEPT_OF.items():
            records[suffix].action = functools.partial(self._start_calibration, part)
        records["CAL:UNDO"].action = lambda: self._calibrator.undo(records["CAL:UNDO"].writer)
        self._review()
        self.posts.zeroing.show(self._calibrator.store.record)

    def claim_folder(self) -> None:
        """Raise UserError if another IOC has the state folder. A bad disk is only reported."""
        self.folder.claim()
        self._history.open()
        self._tell_of_rename()
        self._review()
        self.posts.tick(time.monotonic())
        self.posts.zeroing.ask()

    def _tell_of_rename(self) -> None:
        news, failure = self._takeover
        if news:
            _log.info("%s: %s", self.config.name, news)
            self.bus.log(EventKind.RENAMED, news)
        elif unfollowed := self._calibrator.earlier or (failure and f"renamed_from: {failure}"):
            self.bus.log(EventKind.REFUSED, f"Earlier state is not used: {unfollowed}")

    def queue(self) -> None:
        """Show that `start` is put off until other cavities are calibrated."""
        starting = "Starting: waiting for its turn to calibrate"
        self._unstarted = self._unstarted._replace(starting=starting)
        self._review()

    def start(self, feed: Feed, timing: Scalars) -> None:
        """Begin, once the compiled code is loaded. `timing` has the PVs that it follows, if any."""
        self._feed = feed
        self._inputs = (feed, timing) if self.config.follows else (feed,)
        if self.config.follows:
            self._follower = self.path.follower = Follower(self.config, timing, self._supervisor)
        else:
            self._use()

    @property
    def started(self) -> bool:
        """Whether it is subscribed to its inputs."""
        return self._feed is not None

    @property
    def is_new(self) -> bool:
        """Whether it waits for its first calibration, and nothing is known to prevent that."""
        return self._calibrator.store.record is None and not self._calibrator.obstacle

    @property
    def zeroed_s(self) -> float | None:
        """The POSIX time of the calibration in force or of its last accepted part, if any."""
        return record.changed_s if (record := self._calibrator.store.record) else None

    @property
    def out_of_service(self) -> bool:
        """Whether it annunciates nothing, and takes no part in the linac's findings."""
        return self._supervisor.service.is_out

    @property
    def _service_left_s(self) -> float:
        return (self._supervisor.service.until_ns - time.time_ns()) / 1e9

    @property
    def period_s(self) -> float:
        """The time from pulse to pulse, as far as it is known."""
        return self._health.period_s

    def poll(self, most: int = _MOST_PULSES) -> bool:
        """Take so many of the pulses that have arrived, and say whether more are waiting."""
        backlog = self.receive(most)
        self.analyse()
        return backlog

    def receive(self, most: int = _MOST_PULSES) -> bool:
        """The first step of `poll`: match the waveforms."""
        assert self._feed is not None
        if self._follower:
            self._follow(self._follower)
        self._received += self._feed.poll(most)
        return self._feed.backlog

    def analyse(self) -> None:
        """The second step: take them along the `path`."""
        if received := self._received:
            self._received, self._quiet_seconds = [], 0
            self.path.take(received, self._now())

    def post(self) -> None:
        """Post the means of the pulses since the last time."""
        self.path.count_steady()
        self.posts.values.post()

    def tick(self, now_s: float) -> None:
        """What is due ten times a second."""
        self.path.count_steady()
        self._now()
        # The pulses of a calibration may be dropped for one lag, and then held for another.
        patience_s = self._health.patience_s + (2 * self._follower.lag_s if self._follower else 0)
        self._calibrator.tick(patience_s)
        self._recorder.tick(patience_s)
        self.folder.tick()
        self._review()
        self.posts.tick(now_s)

    def close_second(self) -> None:
        """What is due once a second. It may then rest."""
        self.path.count_steady()
        self.means = self.posts.close_second() or self.means
        self._quiet_seconds += 1
        for each in self._inputs:
            if each.activity.take():
                self._quiet_seconds = 0
        if self._quiet_seconds >= _QUIET_SECONDS and self._is_at_rest():
            rest_s = min(REPLOT_S, self._service_left_s) if self.out_of_service else REPLOT_S
            self.resting, self._round_s = True, time.monotonic() + rest_s
            self._plan_rest()

    def is_due(self, now_s: float) -> bool:
        """Whether a station that is resting needs `attend`."""
        return now_s >= self._due_s or self._has_news()

    def attend(self) -> None:
        """End the rest if the inputs have news, and otherwise do what is due in it."""
        now_s = time.monotonic()
        if self._has_news():
            self._disturb()
        elif now_s >= self._round_s:
            self.tick(now_s)
            self.close_second()
        else:
            self._now()
            self.folder.tick()
            for each in self._inputs:
                each.search.step(now_s)
            if self.resting:
                self._plan_rest()

    def stop(self) -> None:
        """Hand whatever is unsaved to the workers. It must take no step after this."""
        self.stopped = True
        self.path.count_steady()
        self._now()
        self._calibrator.stop()
        self._onsets.finish()
        self._recorder.finish()
        self.posts.trends.keep_open_minute()
        self.posts.hours.finish()
        self.bus.publish(self._supervisor.close())
        self.bus.log(EventKind.STOPPED, "The IOC was stopped")
        self.folder.close()

    def fail(self, error: Exception) -> None:
        """One of the calls above has raised."""
        # An error that goes on may keep the supervisor from ending the service.
        self.level = 0 if self._service_left_s > 0 else 2
        self.resting, self._quiet_seconds = False, 0
        self._supervisor.break_down(self._now())
        self.posts.break_down(self._explain(error), self.level)

    def _follow(self, follower: Follower) -> None:
        if follower.poll(time.monotonic(), calibrating=self._calibrator.gathering):
            before, self.config = self.path.analyzer, follower.config
            self._calibrator.retime(self.config)
            self._use(before.tracked if before and follower.undisturbed else None)
        self.path.release(follower, self._now())

    def _now(self) -> float:
        rest_s, self._rest_s = self._rest_s, 0.0
        return self._clock.advance(rest_s + self._health.patience_s / PATIENCE_PERIODS)

    def _is_at_rest(self) -> bool:
        """A resting station gets no ticks, so a part with a deadline must not be `at_rest`."""
        inputs = (self._feed, self._follower)
        parts = (*inputs, self._supervisor, self._onsets, self._calibrator, self._recorder)
        return all(part.at_rest for part in parts if part)

    def _has_news(self) -> bool:
        return self._inputs[0].activity.seen or self._inputs[-1].activity.seen

    def _plan_rest(self) -> None:
        now_s = time.monotonic()
        due_s = min(self._round_s, *(each.search.due_s for each in self._inputs))
        self._rest_s = max(min(due_s - now_s, self.folder.wait_s), TICK_S)
        self._due_s = now_s + self._rest_s

    def _before_put(self) -> None:
        self.path.count_steady()
        self._disturb()

    def _disturb(self) -> None:
        self._quiet_seconds = 0
        self._wake()

    def _wake(self) -> None:
        if self.resting:
            self.resting = False
            # An alert is held from the last tick that saw its cause.
            self.bus.publish(self._supervisor.tick(self._now(), time.time_ns()))

    def _review(self) -> None:
        """Have the supervisor take up whatever has changed, other than by a pulse."""
        self.path.count_steady()
        self._wake()
        self._supervisor.around = self._circumstances()
        self.bus.publish(self._supervisor.tick(self._now(), time.time_ns()))

    def _circumstances(self) -> Circumstances:
        busy, problem = self._calibrator.busy, self.folder.problem or self._limits.unreadable
        unstored = bool(problem or self._recorder.failed)
        if not (feed := self._feed):
            return self._unstarted._replace(calibrating=busy, problem=problem, unstored=unstored)
        around = Circumstances(
            feed.period_s,
            disconnected=feed.disconnected,
            incomplete=feed.incomplete,
            undecoded=self.path.decode.unused,
            calibrating=busy,
            problem=problem,
            unstored=unstored,
            longest_gap_s=feed.longest_gap_s,
        )
        return self._follower.added_to(around, time.monotonic()) if self._follower else around

    def _restore(self, stored: Stored) -> None:
        self.path.count_steady()
        self._supervisor.restore(stored.state, self._now(), time.time_ns())

    def _note_status(self, change: StatusChange) -> None:
        self.level = 0 if change.status.service.is_out else change.status.level
        state, reason, _ = change.status.condition
        self._quiet_seconds = 0
        if state is not self._state:
            self._state = state
            _log.info("%s: %s%s", self.config.name, state, reason and f": {reason}")

    def _take_calibration(self, change: CalibrationChange) -> None:
        self.path.count_steady()
        if change.moves_zeros:
            self.means = self.posts.end_zero() or self.means
        beam = self.path.analyzer.tracked if change.part and self.path.analyzer else None
        self._use(beam and replace(beam, phase=beam.phase + change.field_turn))
        if change.part:
            self.posts.zeroing.show(self._calibrator.store.record)
            news = (change.part, change.text, change.zeroed or {}, time.time_ns())
            self.bus.publish(self._supervisor.accepted(*news))
        elif change.moves_zeros:
            self.posts.zeroing.show(self._calibrator.store.record)
            self.bus.publish(
                self._supervisor.calibrated(change.text, change.zeroed, time.time_ns())
            )
        else:
            self.bus.log(EventKind.REFERENCE, change.text)

    def _use(self, beam: TrackedPhase | None = None) -> None:
        """Take up the calibration in force, and what is known of the beam's phase."""
        if self._follower and not self._follower.ever_known:
            return
        self.post()
        self.path.use(self.config.cavity, None)
        if calibration := self._calibrator.in_force:
            known = replace(calibration, tracked=beam) if beam else calibration
            self.path.use(self.config.cavity, Analyzer(self.config.cavity, known, searches=False))
        self._refer_limits()
        record = self._calibrator.store.record
        self.posts.check.use(self.config.cavity, calibration, record.time_s if record else None)

    def _refer_limits(self) -> None:
        if calibration := self._calibrator.in_force:
            self._limits.refer_to(calibration.own_half_bandwidth_hz(self.config.cavity))

    def _reset(self) -> None:
        who = self.records["FAULT:RESET"].writer
        self.bus.publish(self._supervisor.reset(who, time.time_ns()))
        self._calibrator.dismiss()
        self._limits.dismiss()
        self.folder.dismiss()
        self._recorder.failed = False
        self._review()

    def _start_calibration(self, part: Location | None = None) -> Completion:
        state, reason, _ = self.bus.status.condition
        # Bad input may be the very thing that a new calibration mends, so it is left to screening.
        hopeless = state in (State.DISCONNECTED, State.STALE, State.RF_OFF)
        who = self.records[ACCEPT_OF[part] if part else "CAL:START"].writer
        done = self._calibrator.start(reason if hopeless else "", who, part)
        self._review()
        return done

    def _explain(self, error: Exception) -> str:
        if time.monotonic() - self._error_logged_s > LOG_ERRORS_EVERY_S:
            self._error_logged_s = time.monotonic()
            _log.error("%s: internal error", self.config.name, exc_info=error)
        return f"Internal error, see the IOC's log: {error!r}"
