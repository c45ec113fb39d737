"""The path of a pulse through one cavity's part of the IOC: decode, analyse, judge, publish."""

import logging
import math
import time
from dataclasses import replace
from typing import NamedTuple

from llrfdiag.config import CavityConfig, Config
from llrfdiag.estimator.calibrated.record import TrackedPhase
from llrfdiag.estimator.calibration.procedure import CALIBRATION_PULSES
from llrfdiag.estimator.model import ComplexArray
from llrfdiag.estimator.pipeline import Analyzer
from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.result import Diagnosis, Status
from llrfdiag.estimator.stages.screening.pulse import screen
from llrfdiag.estimator.supervision.faults import Change, Faults
from llrfdiag.estimator.supervision.health import Condition, Health
from llrfdiag.estimator.supervision.limits import judge
from llrfdiag.formats.decoding import DecodeError, Decoder
from llrfdiag.ioc.calibration.calibrator import Calibrator
from llrfdiag.ioc.calibration.fitter import Fitter
from llrfdiag.ioc.capture.capturer import Capturer
from llrfdiag.ioc.capture.folders import CaptureFolders
from llrfdiag.ioc.capture.recorder import Recorder
from llrfdiag.ioc.inputs import Feed, PulseLoss, ReceivedPulse
from llrfdiag.ioc.inputs.following import Analysed, Follower, noted
from llrfdiag.ioc.inputs.scalars import Scalars
from llrfdiag.ioc.publish.calibration_check import CalibrationCheck
from llrfdiag.ioc.publish.counters import Counters
from llrfdiag.ioc.publish.display import Display
from llrfdiag.ioc.publish.limits import LimitFields
from llrfdiag.ioc.publish.memory import Memory
from llrfdiag.ioc.publish.microphonics import Microphonics
from llrfdiag.ioc.publish.pulse_views import PulseViews
from llrfdiag.ioc.publish.spare_time import SpareTime
from llrfdiag.ioc.publish.waveforms import Waveforms
from llrfdiag.ioc.publish.zeroing import Zeroing
from llrfdiag.ioc.pvs import State
from llrfdiag.ioc.pvs.records import cavity_records
from llrfdiag.ioc.records import Completion
from llrfdiag.ioc.storage.saver import Saver, claim
from llrfdiag.ioc.storage.worker import Worker

__all__ = ["Shared", "Station"]

_log = logging.getLogger(__name__)
_OK = Status.OK
_STARTING = Condition(State.DISCONNECTED, "Starting: loading the analysis code", 2)
_QUEUED = Condition(State.DISCONNECTED, "Starting: waiting for its turn to calibrate", 2)
_SOUND = Condition(State.RUNNING)
_LOG_ERRORS_EVERY_S = 60.0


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


class Station:
    """One cavity. All of it runs on the event loop."""

    def __init__(self, config: CavityConfig, shared: Shared) -> None:
        ioc, disk = shared.config, shared.state_files
        self.config, self._folder = config, ioc.state_dir / config.name
        self.records = records = cavity_records(ioc.prefix, config)
        # The worst alarm, for the IOC's summary.
        self.level = 2
        self._claimer = Saver(disk, self._folder, self._show)
        self._feed: Feed | None = None
        self._every_pulse = ioc.publish_hz is None
        self._decode = Decoder(config.inputs)
        self._faults = Faults(config.limits, config.confirm_pulses)
        self._health = Health(1 / (config.repetition_hz or 1.0), config.confirm_pulses)
        self._counters = Counters(records, self._health)
        self.waveforms = Waveforms(config.cavity, records)
        self._microphonics = Microphonics(records, self._health, shared.spare_time, self.fail)
        self._display = Display(records, self._faults, self.waveforms, self._microphonics)
        self.values = self._display.values
        self._memory = Memory(
            config,
            ioc.state_dir,
            records,
            self._faults,
            self._health,
            self.values,
            shared.history_files,
        )
        self._logbook = self._memory.logbook
        self._recorder = Recorder(
            config,
            ioc.captures,
            records,
            shared.folders,
            shared.capture_files,
            self._logbook.captured,
        )
        self._captures = Capturer(config, records, self._recorder, self._faults, self._logbook)
        self._limits = LimitFields(
            config, self._folder, records, self._faults, disk, self._memory.limit_edited, self._show
        )
        self._zeroing = Zeroing(
            config.name, records, self._faults, self.values, self._memory, self._use
        )
        self._calibrator = Calibrator(
            config, ioc.state_dir, records, shared.numerics, shared.fitter, disk, self._zeroing
        )
        self._check = CalibrationCheck(config, records)
        self._views = PulseViews(records, self.waveforms, self._faults, self._calibrator.pulses)
        self._follower: Follower | None = None
        self._analyzer: Analyzer | None = None
        self._condition = self._unstarted = _STARTING
        self._error_logged_s = -math.inf
        records["FAULT:RESET"].action = self._reset
        records["CAL:START"].action = self._start_calibration
        records["CAL:UNDO"].action = lambda: self._calibrator.undo(records["CAL:UNDO"].writer)
        self._zeroing.show(self._calibrator.store.record)
        self._show()

    def claim_folder(self) -> None:
        """Raise UserError if another IOC has the state folder. A bad disk is only reported."""
        try:
            claim(self._folder)
        except OSError:
            self._claimer.save(lambda: claim(self._folder))
        self._memory.open()
        self._show()

    def queue(self) -> None:
        """Show that `start` is put off until other cavities are calibrated."""
        self._unstarted = _QUEUED
        self._show()

    def start(self, feed: Feed, timing: Scalars) -> None:
        """Begin, once the compiled code is loaded. `timing` has the PVs that it follows, if any."""
        self._feed = feed
        self._memory.start()
        if self.config.follows:
            self._follower = Follower(self.config, timing, self._health)
        else:
            self._use()

    @property
    def is_new(self) -> bool:
        """Whether it waits for its first calibration, and nothing is known to prevent that."""
        return self._calibrator.store.record is None and not self._calibrator.obstacle

    @property
    def awaits_first_fit(self) -> bool:
        """Whether it is new and has pulses to calibrate from."""
        return self.is_new and self._calibrator.has_turn

    def poll_briefly(self) -> bool:
        """As `poll`, but take only what a calibration needs, or enough to keep the state alive."""
        return self.poll(CALIBRATION_PULSES if self._calibrator.takes_pulses else 1)

    def poll(self, most: int = 8) -> bool:
        """Take so many of the pulses that have arrived, and say whether more are waiting."""
        assert self._feed is not None
        if self._follower:
            self._follow(self._follower)
        for item in self._feed.poll(most):
            now_s = time.monotonic()
            if isinstance(item, PulseLoss):
                self._lose(item, now_s)
                continue
            try:
                self._take(item, now_s)
            except DecodeError as error:
                self._set_aside(Diagnosis(Status.BAD_INPUT, str(error)), now_s)
            except Exception as error:
                self._health.reject(now_s, self._explain(error))
        return self._feed.backlog

    def tick(self, now_s: float) -> None:
        """What is due ten times a second."""
        assert self._feed is not None
        self._health.period_s = self._feed.period_s
        patience_s = self._health.patience_s
        # The pulses of a calibration may be dropped for one lag, and then held for another.
        late_s = 2 * self._follower.lag_s if self._follower else 0.0
        self._calibrator.tick(now_s, patience_s + late_s)
        self._recorder.tick(now_s, patience_s + late_s)
        self._limits.saver.tick(now_s)
        self._claimer.tick(now_s)
        self._show()
        self._logbook.tick(now_s)
        self._views.tick(now_s)
        self._counters.post()

    def close_second(self) -> None:
        """What is due once a second."""
        self._memory.close_second(self._display.close_second())
        self._microphonics.close_second()
        self._zeroing.ask()
        self._counters.close_second(has_input=self._condition.input_level < 2)

    def stop(self) -> None:
        """Hand whatever is unsaved to the workers."""
        self._limits.saver.flush()
        self._calibrator.store.saver.flush()
        self._calibrator.pulses.saver.flush()
        self._recorder.finish()
        self._memory.stop()

    def fail(self, error: Exception) -> None:
        """One of the calls above has raised."""
        self.level = 2
        self._display.break_down(self._explain(error))
        self._memory.break_down()

    def _take(self, item: ReceivedPulse, now_s: float) -> None:
        pulse = self._decode(item.arrays)
        self._counters.received_s = item.received_s
        if self._follower:
            self._hold(self._follower, pulse, item)
            return
        analyzer = self._analyzer
        self._captures.record_for(self.config.cavity, analyzer)
        self._recorder.add(item, analyzer.tracked if analyzer else None)
        diagnosis = self._diagnose(pulse)
        self.waveforms.latest = (pulse, item, analyzer, diagnosis)
        self._check.take(diagnosis)
        self._judge(pulse, item, diagnosis, diagnosis, now_s)

    def _diagnose(self, pulse: ComplexArray) -> Diagnosis | None:
        """With what is too uncertain for the present limits set aside. None if uncalibrated."""
        analyzer = self._analyzer
        return judge(analyzer.analyze(pulse), self._faults.limits) if analyzer else None

    def _follow(self, follower: Follower) -> None:
        if follower.poll(time.monotonic(), calibrating=self._calibrator.gathering):
            before, self.config = self._analyzer, follower.config
            self.waveforms.cavity = self.config.cavity
            self._calibrator.retime(self.config)
            self._use(before.tracked if before and follower.undisturbed else None)
        self._release(follower)

    def _hold(self, follower: Follower, pulse: ComplexArray, item: ReceivedPulse) -> None:
        if not follower.is_settled(item):
            self.waveforms.latest = (pulse, item, None, None)
            return
        analyzer = self._analyzer
        beam = analyzer.tracked if analyzer else None
        diagnosis = self._diagnose(pulse)
        self.waveforms.latest = (pulse, item, analyzer, diagnosis)
        if diagnosis and diagnosis.status is _OK:
            diagnosis = noted(diagnosis, self._calibrator.carry_note)
        follower.hold(Analysed(pulse, item, self.config.cavity, analyzer, beam, diagnosis))
        self._release(follower)

    def _release(self, follower: Follower) -> None:
        for it in follower.release(self._faults, calibrating=self._calibrator.gathering):
            self._captures.record_for(it.cavity, it.analyzer)
            self._recorder.add(it.item, it.beam)
            if it.analyzer is self._analyzer:
                self._check.take(it.diagnosis)
            self._judge(it.pulse, it.item, it.diagnosis, follower.to_judge(it), time.monotonic())

    def _judge(
        self,
        pulse: ComplexArray,
        item: ReceivedPulse,
        diagnosis: Diagnosis | None,
        judged: Diagnosis | None,
        now_s: float,
    ) -> None:
        """`judged` is what the alarms take of `diagnosis`. Without a calibration both are None."""
        if self._calibrator.gathering or diagnosis is None:
            flaw = screen(self.config.cavity, pulse)
            if self._calibrator.gathering:
                self._calibrator.offer(pulse, item.time_ns, flaw, now_s)
            if diagnosis is None:
                self._count_uncalibrated(flaw, now_s)
                return
        if diagnosis.status is _OK:
            self.values.add(diagnosis, item)
            judged = judged or diagnosis
            change = self._faults.update(judged)
            fell = self._memory.take(judged, item.time_ns)
            self._microphonics.add(item.time_ns, judged.number("detuning_hz"))
            self._health.good(now_s)
            if self._calibrator.reference.wanted:
                self._calibrator.reference.offer(pulse, item.time_ns)
            if change:
                self._announce(change, diagnosis, item.time_ns)
            elif self._every_pulse:
                self.values.post()
            if raised := (change and change.raised) or (fell and (Location.LOADED_Q,)):
                self._captures.on_fault(raised, first=bool(change and change.latched))
                self._display.note_recent(raised, diagnosis, item.time_ns)
                self._views.keep_fault((pulse, item, self._analyzer, diagnosis), raised)
        else:
            self._set_aside(diagnosis, now_s)
        if (latency_s := time.monotonic() - item.received_s) > self._counters.latency_s:
            self._counters.latency_s = latency_s

    def _count_uncalibrated(self, flaw: Diagnosis | None, now_s: float) -> None:
        if flaw:
            self._set_aside(flaw, now_s)
        elif obstacle := self._calibrator.obstacle:
            self._health.reject(now_s, obstacle)
        else:
            self._health.good(now_s)

    def _set_aside(self, diagnosis: Diagnosis, now_s: float) -> None:
        self.values.skip(diagnosis)
        if diagnosis.status is Status.RF_OFF:
            self._health.rf_off(now_s, diagnosis.reason)
        else:
            self._health.reject(now_s, diagnosis.reason)

    def _lose(self, loss: PulseLoss, now_s: float) -> None:
        if loss.rejected:
            self._health.reject(now_s, loss.reason, loss.rejected)
        if loss.missed or not loss.rejected:
            self._health.miss(now_s, loss.reason, loss.missed)

    def _announce(self, change: Change, diagnosis: Diagnosis, time_ns: int) -> None:
        self._display.announce(change, diagnosis, time_ns)
        self._show(time_ns)
        self._zeroing.ask()

    def _show(self, time_ns: int | None = None) -> None:
        condition, before = self._unstarted, self._condition
        if self._feed:
            now_s, absent = time.monotonic(), self._feed.disconnected
            if self._follower:
                condition = self._follower.condition(now_s, absent)
            else:
                condition = self._health.condition(now_s, absent)
            if condition == _SOUND and (why := self._without_reference(self._feed)):
                condition = Condition(State.RUNNING, why, 1)
        problem = self._limits.problem or self._claimer.problem or self._logbook.problem
        self._display.earlier = self._memory.earlier
        self._condition = now = self._display.show(
            condition, problem, calibrating=self._calibrator.busy, time_ns=time_ns
        )
        bad_disk = bool(problem or self._calibrator.store.saver.problem or self._recorder.failed)
        self._memory.follow(now, bad_disk=bad_disk, time_ns=time_ns)
        self.level = max(self._faults.now.level, now.input_level)
        if now.state is not before.state:
            _log.info("%s: %s%s", self.config.name, now.state, now.reason and f": {now.reason}")

    def _without_reference(self, feed: Feed) -> str:
        """Why the reference input has failed, or "". The pulses are diagnosed all the same."""
        if why := feed.incomplete:
            return f"The reference is missing: {why}"
        if Location.REFERENCE not in self.values.blind or not (shown := self.values.shown):
            return ""
        why = shown.unknown.get("reference_drift_deg", "")
        # The other reasons, such as a pulse without a flattop, are no fault of this input.
        if not why.startswith("reference is"):
            return ""
        return f"The {self._decode.reference_remark.removeprefix('the ') or why}"

    def _use(self, beam: TrackedPhase | None = None) -> None:
        """Take up the calibration in force, and what is known of the beam's phase."""
        if self._follower and not self._follower.ever_known:
            return
        self.values.post()
        self._analyzer = None
        if calibration := self._calibrator.in_force:
            known = replace(calibration, tracked=beam) if beam else calibration
            self._analyzer = Analyzer(self.config.cavity, known)
            self._limits.refer_to(calibration.own_half_bandwidth_hz(self.config.cavity))
        record = self._calibrator.store.record
        self._check.use(self.config.cavity, calibration, record.time_s if record else None)

    def _reset(self) -> None:
        self._display.reset_latch()
        self._memory.reset(self.records["FAULT:RESET"].writer)
        self._calibrator.dismiss()
        self._limits.dismiss()
        self._recorder.failed = False
        self._show()

    def _start_calibration(self) -> Completion:
        state, reason, _ = self._condition
        # Bad input may be the very thing that a new calibration mends, so it is left to screening.
        hopeless = state in (State.DISCONNECTED, State.STALE, State.RF_OFF)
        done = self._calibrator.start(reason if hopeless else "", self.records["CAL:START"].writer)
        self._show()
        return done

    def _explain(self, error: Exception) -> str:
        if time.monotonic() - self._error_logged_s > _LOG_ERRORS_EVERY_S:
            self._error_logged_s = time.monotonic()
            _log.error("%s: internal error", self.config.name, exc_info=error)
        return f"Internal error, see the IOC's log: {error!r}"
