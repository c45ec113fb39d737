"""What a cavity does with its verdicts beyond showing them: it sounds, logs and trends them."""

import math
import time
from functools import partial
from pathlib import Path
from typing import Any

from llrfdiag.config import CavityConfig
from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.result import Diagnosis, Status
from llrfdiag.estimator.supervision.faults import Faults
from llrfdiag.estimator.supervision.health import Condition, Health
from llrfdiag.estimator.supervision.limits import LOCATION_OF
from llrfdiag.estimator.supervision.losses import Loss, Losses, has_onset
from llrfdiag.ioc.history.database import history_path
from llrfdiag.ioc.history.event_log import Logbook
from llrfdiag.ioc.history.events import EventKind
from llrfdiag.ioc.publish.annunciator import Annunciator
from llrfdiag.ioc.publish.chronicle import Chronicle
from llrfdiag.ioc.publish.onset import LatestLoss
from llrfdiag.ioc.publish.trends import Trends
from llrfdiag.ioc.publish.values import Values
from llrfdiag.ioc.pvs import FAULT_OF, State
from llrfdiag.ioc.pvs.records import Records
from llrfdiag.ioc.records import Severity
from llrfdiag.ioc.storage.worker import Worker

__all__ = ["Memory"]

# How long an alert outlasts its cause, and how long the inputs may take to connect at the start.
_HOLD_S = 10.0
_EVERY_PART = frozenset(Location)
_NOTHING = Diagnosis(Status.BAD_INPUT)
# Each count is stored under its PV's name in small letters.
_COUNTER_OF = {EventKind.ARC: "ARCS", EventKind.QUENCH: "QUENCHES", EventKind.LOSS: "LOSSES"}


class Memory:
    """The station tells it of each pulse, each change and each second."""

    def __init__(
        self,
        config: CavityConfig,
        state_dir: Path,
        records: Records,
        faults: Faults,
        health: Health,
        values: Values,
        worker: Worker,
    ) -> None:
        self._records, self._faults, self._health, self._values = records, faults, health, values
        self._confirm_pulses = config.confirm_pulses
        self.logbook = Logbook(history_path(state_dir, config.name), records, worker)
        self._chronicle, self._annunciator = Chronicle(self.logbook), Annunciator(records)
        self._trends = Trends(config.name, records, faults, self.logbook.keep_minute)
        self._losses = Losses(faults.alarms["loaded_q_change_percent"], config.confirm_pulses)
        self._latest_loss = LatestLoss(records, partial(self.logbook.keep_fact, "onset"))
        self._sounded: dict[Location, int] = {}
        self._lost, self._onset_to_sound = 0, False
        # Parts whose alarm has fallen in the log, and whose alert has not yet.
        self._ended: set[Location] = set()
        # When it subscribed to its inputs; minus infinity once they have arrived.
        self._started_s = math.inf

    @property
    def earlier(self) -> str:
        """The faults from before the restart whose parts are not being measured, in words."""
        unseen = self._values.blind if self._values.shown else _EVERY_PART
        unproven = self._annunciator.unproven.items()
        parts = [
            f"{Severity(level).name} {FAULT_OF[at]}" for at, (level, _) in unproven if at in unseen
        ]
        return f"{', '.join(parts)}, before the IOC's restart" if parts else ""

    def open(self) -> None:
        """Take up the stored history, once the cavity's folder is this IOC's."""
        if stored := self.logbook.open():
            self._chronicle.levels = _levels(stored.facts.get("faults", {}))
            self._sounded = _levels(stored.facts.get("alerts", {}))
            standing, parts = self._chronicle.levels | self._sounded, self._values.parts
            self._annunciator.restore({at: standing[at] for at in standing if at in parts})
            self._chronicle.expect_clearing(_EVERY_PART - parts, "its input was removed")
            self._lost = stored.facts.get("input", 0)
            for suffix in _COUNTER_OF.values():
                self._records[suffix].post(stored.facts.get(suffix.lower(), 0))
            if onset := stored.facts.get("onset"):
                self._latest_loss.restore(onset)
            calibrations = (e.time_ns for e in stored.events if e.kind == EventKind.CALIBRATION)
            self._trends.restore(stored.minutes, calibrations)

    def start(self) -> None:
        """The inputs have just been subscribed to."""
        self._started_s = time.monotonic()

    def take(self, judged: Diagnosis, time_ns: int) -> bool:
        """Take each pulse that the alarms have judged, and say whether a loss starts with it."""
        if has_onset(judged):
            self._latest_loss.take(judged, time_ns)
            self._onset_to_sound = True
        if loss := self._losses.update(judged, time_ns):
            self._count(loss)
        return self._losses.fall.pulse is judged

    def follow(self, condition: Condition, *, bad_disk: bool, time_ns: int | None) -> None:
        """Take up what the station now shows. `time_ns` is of the pulse that changed an alarm."""
        now_s, hold_s, shown = time.monotonic(), self._hold_s, self._values.shown
        if shown is None and (loss := self._losses.close()):
            self._count(loss)
        if condition.input_level < 2:
            self._started_s = -math.inf
        if now_s < self._started_s + hold_s:
            # An input that was lost before the restart stays so, and is not sounded again.
            condition = Condition(State.DISCONNECTED)
            self._annunciator.post("ALERT:INPUT", self._lost, now_s, 0.0)
        elif (
            lost := self._annunciator.post_input(condition.input_level, now_s, hold_s)
        ) != self._lost:
            self._lost = lost
            self.logbook.keep_fact("input", lost)
        unseen = self._values.blind if shown else _EVERY_PART
        levels = self._faults.now.levels
        if self._onset_to_sound:
            # An arc is sounded also if its size is within the limits, or is not known.
            levels, self._onset_to_sound = {Location.LOADED_Q: 1, **levels}, False
        self._annunciator.post_parts(levels, unseen, now_s, hold_s)
        self._annunciator.post("ALERT:STORAGE", int(bad_disk), now_s, hold_s)
        self._chronicle.age_excuses({*unseen, *self._annunciator.unproven}, now_s, hold_s)
        sounded = self._annunciator.levels
        if time_ns or self._chronicle.levels != self._faults.now.levels:
            self._log_parts(shown or _NOTHING, sounded, time_ns)
        if sounded != self._sounded:
            self._sounded = sounded
            self._ended &= sounded.keys()
            self.logbook.keep_fact("alerts", sounded)
        self._chronicle.follow_state(condition)
        if time_ns or (shown is None) != self._trends.is_blank:
            self._trends.show(shown)

    def close_second(self, means: Diagnosis | None) -> None:
        """Take a second's means, if it had any."""
        self._trends.close_second(means, self._values.shown)
        self._latest_loss.close_second()

    def rezero(self, text: str) -> None:
        """A calibration has been put in force."""
        earlier = self.earlier and f". Last seen: {self.earlier}"
        self.logbook.add(EventKind.CALIBRATION, text + earlier)
        self._chronicle.expect_clearing(_EVERY_PART - {Location.DETUNING}, "a calibration")
        self._trends.rezero()

    def limit_edited(self, text: str, location: Location) -> None:
        """A limit of that part has been changed."""
        self.logbook.add(EventKind.LIMIT, text, [location])
        self._chronicle.expect_clearing([location], "an edit of a limit")

    def reset(self, who: str) -> None:
        """FAULT:RESET, which also gives up on a fault that a restart has left out of sight."""
        self.logbook.add(EventKind.RESET, f"The first fault was reset by {who}")
        self._chronicle.expect_clearing(self._annunciator.unproven, "a reset")
        self._annunciator.unproven.clear()

    def break_down(self) -> None:
        """After an error of ours, no pulse is being diagnosed."""
        self._annunciator.post("ALERT:INPUT", 2, time.monotonic(), self._hold_s)

    def stop(self) -> None:
        """Hand whatever is unsaved to the worker."""
        self._trends.keep_open_minute()
        self._latest_loss.close_second()
        self.logbook.close()

    @property
    def _hold_s(self) -> float:
        # On a slow machine, a fault needs longer than that to be confirmed again.
        return max(_HOLD_S, (self._confirm_pulses + 2) * self._health.period_s)

    def _log_parts(
        self, seen: Diagnosis, sounded: dict[Location, int], time_ns: int | None
    ) -> None:
        chronicle = self._chronicle
        for at in Location:
            level, logged = self._faults.now.levels.get(at, 0), chronicle.levels.get(at, 0)
            if at in self._annunciator.unproven or (
                at is Location.LOADED_Q and self._losses.explain_alarm
            ):
                continue
            sides = {
                name: it.shown
                for name, it in self._faults.alarms.items()
                if LOCATION_OF[name] is at
            }
            news, when_ns = level and chronicle.is_news(at, sides), time_ns
            # One that comes and goes would flood the log, so it ends when its alert does.
            held = at in chronicle.returning and level < logged <= sounded.get(at, 0)
            if held or (level == logged and not news):
                continue
            if level > logged and at is Location.LOADED_Q and self._losses.lasts:
                when_ns = self._losses.fall.time_ns
            elif logged < level <= self._sounded.get(at, 0) and at in self._ended:
                chronicle.returning.add(at)
            if level < logged:
                self._ended.add(at)
            chronicle.follow_part(at, level, seen, self._faults.limits, when_ns)

    def _count(self, loss: Loss) -> None:
        kind = EventKind(loss.kind)
        counter = self._records[_COUNTER_OF[kind]]
        counter.post(counter.value + 1, time_ns=loss.time_ns)
        self.logbook.keep_fact(_COUNTER_OF[kind].lower(), counter.value)
        self._chronicle.loss(loss, counter.value)


def _levels(stored: dict[str, Any]) -> dict[Location, int]:
    return {at: stored[at] for at in Location if stored.get(at) in (1, 2)}
