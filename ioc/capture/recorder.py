"""Keeps the recent pulses of one cavity, and has them saved around a fault or on request."""

import asyncio
import collections
import contextlib
import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NoReturn

from llrfdiag.config import Captures, CavityConfig
from llrfdiag.estimator import tuning
from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.model import Cavity
from llrfdiag.estimator.supervision.events import EventKind, Trigger
from llrfdiag.formats.captures import CaptureInfo
from llrfdiag.formats.decoding import Decoder
from llrfdiag.ioc.bus import Bus, CaptureSaved
from llrfdiag.ioc.capture.folders import CaptureFolders
from llrfdiag.ioc.clock import AwakeClock
from llrfdiag.ioc.inputs.analysed import PulseRun
from llrfdiag.ioc.inputs.events import ReceivedPulse
from llrfdiag.ioc.pvs.records import Records
from llrfdiag.ioc.records import AlarmStatus, Completion, Severity
from llrfdiag.ioc.storage.folder import StateFolder
from llrfdiag.ioc.storage.saver import cause
from llrfdiag.ioc.storage.worker import Worker

_log = logging.getLogger(__name__)
_SWITCHED_OFF = "Captures are switched off in the configuration"
# So many of a cavity's captures can wait for a stalled disk.
_MAX_WAITING = 3
# A fault that comes and goes gets this many captures at once, and then one in so many seconds.
# Each part and severity counts by itself, and so do sudden losses.
_BURST, _SPACING_S = 10, 10.0


@dataclass
class _Capture:
    info: CaptureInfo
    label: str
    pulses: list[ReceivedPulse]
    wanted: int
    done: Completion
    # Whether it holds a first fault.
    first: bool = False
    outcome: Path | Exception | None = None


class Recorder:
    """It holds the arrays as they arrived; the writer's thread decodes them again."""

    def __init__(
        self,
        config: CavityConfig,
        settings: Captures,
        records: Records,
        bus: Bus,
        clock: AwakeClock,
        folder: StateFolder,
        folders: CaptureFolders,
        worker: Worker,
    ) -> None:
        self._name, self._settings, self._records = config.name, settings, records
        self._decode = Decoder(config.inputs)
        self._bus, self._clock, self._folders = bus, clock, folders
        self._saver = folder.add(
            "a capture", folder.path / "captures", self._write, worker, self._follow
        )
        # Whether the disk has lost the last capture.
        self.failed = False
        # A trip is known only some pulses after its own.
        kept = settings.pulses_before + 1 + tuning.LENGTH_CYCLE if settings.enabled else 0
        self._recent = collections.deque[tuple[ReceivedPulse, bytes]](maxlen=kept)
        self._open: _Capture | None = None
        self._waiting: list[_Capture] = []
        self._rested_s: dict[tuple[str, int, bool], float] = {}
        self._added_s = 0.0
        # What those pulses were analysed with.
        self._shared: tuple[Cavity, Analyzer | None] = (config.cavity, None)
        records["CAPTURE"].action = self._on_request
        bus.subscribe(Trigger, self._on_fault)
        if not settings.enabled:
            self._say(_SWITCHED_OFF)

    @property
    def at_rest(self) -> bool:
        """Whether `tick` has no deadline to keep."""
        return self._open is None

    def add(self, run: PulseRun) -> None:
        """Take all pulses that could be decoded."""
        if (shared := (run.cavity, run.analyzer)) != self._shared:
            # All the pulses of a capture share one timing and one calibration.
            self.finish()
            self._recent.clear()
            self._shared = shared
        self._recent.extend(zip(run.items, run.memories, strict=True))
        self._added_s = self._clock.now_s
        if capture := self._open:
            capture.pulses += run.items[: capture.wanted - len(capture.pulses)]
            if len(capture.pulses) >= capture.wanted:
                self.finish()

    def _on_fault(self, trigger: Trigger) -> None:
        reason = "Trip" if trigger.trip else ", ".join(part.label for part in trigger.parts)
        _log.warning("%s: fault: %s", self._name, reason)
        label = trigger.parts[0] if len(trigger.parts) == 1 else "multiple"
        label = "trip" if trigger.trip else label
        # CAPTURE:TEXT says why one is not saved.
        with contextlib.suppress(ValueError):
            self._capture(reason, label, trigger)

    def _on_request(self) -> Completion:
        done, who = self._capture("on request", "request"), self._records["CAPTURE"].writer
        self._bus.log(
            EventKind.CAPTURE, f"Capture asked for by {who}.", self._recent[-1][0].time_ns
        )
        return done

    def _capture(self, reason: str, label: str, fault: Trigger | None = None) -> Completion:
        """Capture around the fault's pulse, or the last. Raises ValueError if none is saved.

        A second fault during a capture's remaining pulses shares its file.
        """
        (cavity, analyzer), limits = self._shared, self._bus.status.limits
        calibration = analyzer.calibration if analyzer else None
        info = CaptureInfo(self._name, cavity, calibration, limits, reason)
        if not self._settings.enabled:
            raise ValueError(_SWITCHED_OFF)
        now_s, first = self._clock.now_s, bool(fault and fault.first)
        if capture := self._open:
            if info.reason not in (reason := capture.info.reason):
                capture.info = replace(capture.info, reason=f"{reason}; then {info.reason}")
            capture.label = label if fault and fault.sudden else capture.label
            capture.first |= first
            return capture.done
        if not self._recent:
            self._refuse("Not saved: there is no pulse to save", Severity.MINOR)
        if len(self._waiting) >= _MAX_WAITING:
            self._refuse(f"Not saved ({info.reason}): the disk is not keeping up", Severity.MAJOR)
        if fault and not first:
            kind = (label, fault.severity, fault.sudden)
            rested_s = max(self._rested_s.get(kind, now_s), now_s)
            if rested_s - now_s > _BURST * _SPACING_S:
                why = f"Not saved ({info.reason}): the fault keeps coming back"
                self._refuse(why, Severity.MINOR)
            self._rested_s[kind] = rested_s + _SPACING_S
        stamps_ns = [pulse.time_ns for pulse, _ in self._recent]
        at = len(stamps_ns) - 1
        if fault and fault.trip and fault.time_ns in stamps_ns:
            at -= stamps_ns[::-1].index(fault.time_ns)
        before, after = min(at, self._settings.pulses_before), self._settings.pulses_after
        recent = list(self._recent)[at - before : at + 1 + after]
        pulses, (_, memory) = [pulse for pulse, _ in recent], recent[0]
        if analyzer:
            # Offline analysis starts at the first pulse, and the beam may have moved since.
            tracked = analyzer.tracked_in(memory)
            info = replace(info, calibration=replace(analyzer.calibration, tracked=tracked))
        wanted = before + 1 + after
        done: Completion = asyncio.get_running_loop().create_future()
        info = replace(info, trigger=before)
        self._open = _Capture(info, label, pulses, wanted, done, first)
        self._say(f"Capturing ({info.reason})")
        if len(pulses) == wanted:
            self.finish()
        return done

    def tick(self, patience_s: float) -> None:
        """Do without the pulses after a fault that stopped them."""
        if self._open and self._clock.now_s - self._added_s > patience_s:
            self.finish()

    def finish(self) -> None:
        """Save the open capture with the pulses that it has."""
        if capture := self._open:
            self._open = None
            self._waiting.append(capture)
            self._saver.save()
            self._follow()

    def _write(self) -> None:
        """A capture that the disk refuses is not tried again."""
        for it in [it for it in self._waiting.copy() if not it.outcome]:
            try:
                pulses = [self._decode(pulse.arrays) for pulse in it.pulses]
                time_ns = [pulse.time_ns for pulse in it.pulses]
                it.outcome = self._folders.write(it.info, it.label, pulses, time_ns, first=it.first)
            except Exception as error:
                it.outcome = error

    def _follow(self) -> None:
        while self._waiting and (outcome := self._waiting[0].outcome):
            self._written(self._waiting.pop(0), outcome)
        for capture in self._waiting if self._saver.problem else ():
            if not capture.done.done():
                failure = f"Not saved yet ({capture.info.reason}): {self._saver.problem}"
                self._say(failure, Severity.MAJOR)
                capture.done.set_result(failure)

    def _written(self, capture: _Capture, outcome: Path | Exception) -> None:
        reason, failure = capture.info.reason, ""
        if isinstance(outcome, Exception):
            _log.error("%s: a capture was not saved: %s", self._name, outcome)
            failure = f"Not saved ({reason}): {cause(outcome)}"
            self._say(failure, Severity.MAJOR)
        else:
            _log.info("%s: saved %s", self._name, outcome)
            self._say(f"Saved {len(capture.pulses)} pulses ({reason})")
            self._records["CAPTURE:FILE"].post(str(outcome))
            self.failed, stamps = False, [pulse.time_ns for pulse in capture.pulses]
            self._bus.publish([CaptureSaved(outcome, min(stamps), max(stamps))])
        if not capture.done.done():
            capture.done.set_result(failure)

    def _refuse(self, text: str, severity: int) -> NoReturn:
        self._say(text, severity)
        raise ValueError(text)

    def _say(self, text: str, severity: int = Severity.NO_ALARM) -> None:
        self.failed = self.failed or severity == Severity.MAJOR
        self._records["CAPTURE:TEXT"].post(text, severity, AlarmStatus.STATE if severity else 0)
