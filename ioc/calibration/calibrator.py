"""Calibrating a running cavity: gathering pulses, the CAL buttons, and what they report."""

import asyncio
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

from llrfdiag.config import CavityConfig
from llrfdiag.errors import UserError
from llrfdiag.estimator.acceptance.procedure import Accepted, Present, accept
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.calibration.batch import FEWEST_PULSES, LONGEST_S, Batch
from llrfdiag.estimator.calibration.carry import same_pulse
from llrfdiag.estimator.calibration.procedure import CALIBRATION_PULSES, calibrate
from llrfdiag.estimator.calibration.selection import CalibrationError
from llrfdiag.estimator.model import Cavity
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.supervision.events import EventKind
from llrfdiag.formats.baselines import Baseline
from llrfdiag.ioc.bus import Bus
from llrfdiag.ioc.calibration.baselines import CalibrationPulses, typical_pulses
from llrfdiag.ioc.calibration.fitter import Fitter
from llrfdiag.ioc.calibration.reference_zero import ReferenceZeroing
from llrfdiag.ioc.calibration.store import CalibrationStore
from llrfdiag.ioc.clock import AwakeClock, utc
from llrfdiag.ioc.pvs.records import Records
from llrfdiag.ioc.records import AlarmStatus, Completion, Severity
from llrfdiag.ioc.storage.folder import StateFolder
from llrfdiag.ioc.storage.worker import Worker

_log = logging.getLogger(__name__)
# For when the pulses stop. Those that have arrived may wait a second in their queue.
_GATHER_S = LONGEST_S + 1.0
# One pulse does not show a machine's rate, so without repetition_hz the second gets this long.
_SECOND_PULSE_S = 30.0
_RETRY_S = 2.0
# At a first start the cavities take turns, since each holds some megabytes of pulses.
AT_ONCE = 16
# About how long a fit takes beside a busy IOC.
_FIT_S = 0.15
_Made = tuple[Calibration, list[Baseline]]


class CalibrationChange(NamedTuple):
    """Another calibration is in force, or unless it `moves_zeros`, the reference has its zero."""

    text: str
    moves_zeros: bool = True
    # For one that was made anew in place of another: each drift as it was before.
    zeroed: dict[str, float] | None = None
    # If only one part has a new zero: which, and by how many radians that turns the model's field.
    part: Location | None = None
    field_turn: float = 0.0


class Measured(Protocol):
    """What the station reads now."""

    def drifts(self) -> dict[str, float]:
        """The values that a calibration would make zero."""

    def present(self, pulses: Sequence[Pulse]) -> Present:
        """These pulses, with what came before them."""


def enough_at_once(repetition_hz: float | None, processes: int) -> int:
    """So many first calibrations keep the fits' processes busy: processes (1 + gathering / fit).

    Any more would wait for their fits, and take CPU time from those to receive pulses meanwhile.
    """
    gathering_s = min(CALIBRATION_PULSES / (repetition_hz or 1.0), LONGEST_S)
    return min(AT_ONCE, math.ceil(processes * (1 + gathering_s / _FIT_S)))


def _action(part: Location | None) -> str:
    return f"Accepting {part.label}" if part else "Calibration"


def _calibrate(cavity: Cavity, pulses: list[Pulse]) -> _Made:
    made = calibrate(cavity, pulses)
    if len(pulses) < FEWEST_PULSES:
        warning = f"the pulses stopped after {len(pulses)}: calibrate again once they are back"
        made = replace(made, warnings=(*made.warnings, warning))
    return made, typical_pulses(cavity, made, pulses)


class Calibrator:
    """Gathers pulses, has them fitted, and puts the result in force.

    `earlier_state` is asked if nothing is stored, and tells of state under another name.
    """

    def __init__(
        self,
        config: CavityConfig,
        folder: StateFolder,
        records: Records,
        bus: Bus,
        clock: AwakeClock,
        numerics: Worker,
        fitter: Fitter,
        disk: Worker,
        measured: Callable[[], Measured],
        earlier_state: Callable[[], str],
    ) -> None:
        self._config, self._records, self._bus, self._clock = config, records, bus, clock
        self._numerics, self._fitter, self._measured = numerics, fitter, measured
        self.store = CalibrationStore(config, folder, disk, self._report)
        self.pulses = CalibrationPulses(self.store, folder, disk)
        # True while it wants to be offered pulses; `busy` also covers the fit.
        self.gathering = self.busy = self._stopped = False
        self._batch = Batch()
        # `_declined` tells of a press that was refused at once, and is no obstacle to anything.
        self._why_unsuitable = self._refusal = self._declined = ""
        self._since_s = 0.0
        # Who asked for the calibration that is under way, and the end that they wait for.
        self._who = ""
        # The part that is being accepted, or None for a whole calibration.
        self._part: Location | None = None
        self._done: Completion | None = None
        # The stored calibration as it holds for the present timing, or else why it does not.
        self.in_force = self.store.record.calibration if self.store.record else None
        self._uncarried = ""
        self.reference = ReferenceZeroing(
            numerics, fitter, self._reference_taken, self._reference_refused
        )
        self._follow_reference()
        has_file = self.store.saver.stored or self.store.unusable
        # A calibration of its own accord would hide every drift that stands under the other name.
        self.earlier = "" if has_file else earlier_state()
        if self.earlier:
            _log.error("%s: %s", config.name, self._earlier_advice)
        self._automatic = not (self.store.record or self.store.unusable or self.earlier)
        if self._automatic:
            self._gather()
        self._report()

    @property
    def _earlier_advice(self) -> str:
        return f"{self.earlier}, or write 1 to CAL:START to begin afresh"

    @property
    def obstacle(self) -> str:
        """With no calibration in force: why none is to be expected soon, or ""."""
        if self.store.unusable and not self.busy:
            return f"No calibration: {self.store.unusable}. Restore it, or write 1 to CAL:START"
        if self.earlier and not (self.busy or self.in_force):
            return f"No calibration: {self._earlier_advice}"
        if self._uncarried and not self.busy:
            return (
                f"No calibration: {self._uncarried}. Set the timing back, or write 1 to CAL:START"
            )
        return self._refusal

    @property
    def carry_note(self) -> str:
        """If the calibration in force was made with other timing, what that may cost. Else ""."""
        stored = self.store.record and self.store.record.calibration
        if not (self.in_force and stored) or self.in_force is stored:
            return ""
        warnings = self.in_force.warnings[len(stored.warnings) :]
        return "; ".join(warnings) or "the calibration was made with other timing"

    @property
    def has_begun(self) -> bool:
        """Whether it is gathering, and has a pulse."""
        return bool(self._batch.pulses)

    @property
    def takes_pulses(self) -> bool:
        """Whether it is gathering, and does not have to wait for its turn."""
        waits = self._automatic and len(self._numerics.booked) >= AT_ONCE
        return self.gathering and (self.has_begun or not waits)

    @property
    def at_rest(self) -> bool:
        """Whether `tick` has no deadline to keep. A first calibration waits for ever."""
        return not self._batch.pulses and self.gathering == self._automatic

    def retime(self, config: CavityConfig) -> None:
        """Go on with the timing that the cavity's PVs now give."""
        if self._batch.pulses and not same_pulse(self._config.cavity, config.cavity):
            self._batch = Batch()
            self._numerics.booked.discard(self)
            self._gather()
        self._config = config
        self._carry()
        self._report()

    def start(self, hindrance: str, who: str, part: Location | None = None) -> Completion:
        """CAL:START, or a part's CAL:ACCEPT.

        Raises ValueError for a `hindrance`, which is known to stand in the way.
        """
        if why := self._why_not_now(part):
            self._declined = f"{_action(part)} refused: {why}"
            self._report()
            self._bus.log(EventKind.REFUSED, f"{_action(part)} by {who} refused: {why}")
            raise ValueError(why)
        if not self.busy:
            self._who, self._part, self._refusal, self._declined = who, part, "", ""
            if hindrance:
                self._refuse(hindrance)
            else:
                self._gather()
                self._report()
        if hindrance:
            raise ValueError(hindrance)
        self._done = self._done or asyncio.get_running_loop().create_future()
        return self._done

    def _why_not_now(self, part: Location | None) -> str:
        if self.busy and part is not self._part:
            return f"{_action(self._part).lower()} is under way"
        # Saving a part's zero would replace a file that cannot be used, as only CAL:START may.
        if part and (self.in_force is None or self.store.unusable):
            return "there is no calibration to change. Write 1 to CAL:START"
        return ""

    def undo(self, who: str) -> Completion:
        """CAL:UNDO. Raises ValueError."""
        try:
            if self.busy:
                raise ValueError("a calibration is under way")
            self.store.undo()
        except ValueError as error:
            self._declined = f"Undo refused: {error}"
            self._report()
            self._bus.log(EventKind.REFUSED, f"Undo of the calibration by {who} refused: {error}")
            raise
        done: Completion = asyncio.get_running_loop().create_future()
        self.store.saver.save(done)
        self._changed(CalibrationChange(f"Returned to the calibration before, by {who}"))
        return done

    def dismiss(self) -> None:
        """Forget a refusal that has left a calibration in force."""
        if self.in_force:
            self._refusal = self._declined = ""
            self._report()

    def offer(self, pulse: Pulse, time_ns: int, flaw: Diagnosis | None) -> None:
        """Take a pulse while gathering, with what screening found."""
        if flaw:
            self._why_unsuitable = flaw.reason
        elif not self._batch.pulses:
            if not self.takes_pulses:
                return
            self._numerics.booked.add(self)
        self._batch.add(pulse, time_ns, usable=flaw is None)
        if self._batch.pulses:
            self._since_s = self._clock.now_s
        if self._batch.full:
            self._fit()

    def tick(self, patience_s: float) -> None:
        """Stop waiting for pulses that do not come."""
        waited_s = self._clock.now_s - self._since_s
        if not self.gathering:
            if self._automatic and not self.busy and waited_s > _RETRY_S:
                self._gather()
        elif self._batch.pulses:
            rate_unknown = len(self._batch.pulses) == 1 and not self._config.repetition_hz
            if waited_s > max(_SECOND_PULSE_S if rate_unknown else _GATHER_S, patience_s):
                self._fit()
        elif not self._automatic and waited_s > patience_s:
            self._refuse(self._why_unsuitable or "no pulse arrives")

    def stop(self) -> None:
        """Give up a calibration that is under way, and its turn."""
        self._stopped = True
        self._numerics.booked.discard(self)
        self.reference.follow(self._config, None)

    def _gather(self) -> None:
        self.gathering = self.busy = True
        self._why_unsuitable, self._since_s = "", self._clock.now_s

    def _fit(self) -> None:
        pulses, self._batch, self.gathering = self._batch.pulses, Batch(), False
        config, part, calibration = self._config, self._part, self.in_force
        if part:
            given = (config.cavity, calibration, part, self._measured().present(pulses))
            self._numerics.submit(
                lambda: self._fitter.run(accept, *given) if calibration else None,
                lambda it: self._accepted(it, part, calibration),
            )
            return
        zeroed = self._measured().drifts()
        self._numerics.submit(
            lambda: self._fitter.run(_calibrate, config.cavity, pulses),
            lambda it: self._fitted(it, config, zeroed),
        )

    def _fitted(
        self, outcome: _Made | Exception, config: CavityConfig, zeroed: dict[str, float]
    ) -> None:
        if self._stopped:
            return
        if isinstance(outcome, Exception):
            self._failed(outcome)
            return
        self._numerics.booked.discard(self)
        self.busy = self._automatic = False
        made, typical = outcome
        self.store.adopt(made, config, zeroed)
        self.store.saver.save(self._done)
        self.pulses.keep(typical)
        warnings = "".join(f"; {warning}" for warning in made.warnings)
        by = f"by {self._who}" if self._who else "from the first pulses"
        news = f"Calibrated {by}, with a residual of {made.residual:.2%}{warnings}"
        replaces = self.store.record and self.store.record.previous
        self._changed(CalibrationChange(news, zeroed=zeroed if replaces else None))

    def _accepted(
        self, outcome: Accepted | Exception | None, part: Location, basis: Calibration | None
    ) -> None:
        if self._stopped:
            return
        if isinstance(outcome, Exception):
            self._failed(outcome)
        elif outcome is None or basis is not self.in_force:
            self._refuse("the timing or the reference's zero changed meanwhile. Try again")
        else:
            self._numerics.booked.discard(self)
            self.busy = False
            self.store.accept(part, outcome, self._config)
            self.store.saver.save(self._done)
            news, turn = f"{part.label} accepted by {self._who}", outcome.shift.field_turn
            self._changed(CalibrationChange(news, True, outcome.zeroed, part, turn))

    def _failed(self, error: Exception) -> None:
        if not isinstance(error, CalibrationError):
            _log.error("%s: the calibration failed", self._config.name, exc_info=error)
        self._refuse(str(error))

    def _refuse(self, reason: str) -> None:
        self._numerics.booked.discard(self)
        self.gathering = self.busy = False
        self._since_s = self._clock.now_s
        action = _action(self._part)
        if not (self._automatic and self._refusal):
            _log.warning("%s: %s refused: %s", self._config.name, action.lower(), reason)
            by = f" by {self._who}" if self._who else ""
            self._bus.log(EventKind.REFUSED, f"{action}{by} refused: {reason}")
        self._refusal = f"{action} refused: {reason}"
        self._report()
        if self._done and not self._done.done():
            self._done.set_result(reason or "it failed")
        self._done, self._who, self._part = None, "", None

    def _changed(self, change: CalibrationChange) -> None:
        _log.info("%s: %s", self._config.name, change.text)
        self._done, self._who, self._part = None, "", None
        self._refusal = self._declined = self.earlier = ""
        self._carry()
        self._bus.publish([change])
        self._report()

    def _carry(self) -> None:
        if record := self.store.record:
            try:
                self.in_force, self._uncarried = record.carried_to(self._config).calibration, ""
            except UserError as error:
                self.in_force, self._uncarried = None, str(error)
        self._follow_reference()

    def _follow_reference(self) -> None:
        # Saving the zero would replace a file that cannot be used, which only CAL:START may do.
        self.reference.follow(self._config, None if self.store.unusable else self.in_force)

    def _reference_taken(self, source: Calibration) -> None:
        news = "The reference's drift counts from these pulses. Every other zero is as it was"
        if (drift := self._measured().drifts().get("forward_drift_deg")) is not None:
            news += f". The forward chain's drift of {drift:+z.2f} deg may be the oscillator's"
        _log.info("%s: %s", self._config.name, news)
        self.store.add_reference(source)
        self.store.saver.save()
        self._carry()
        self._bus.publish([CalibrationChange(news, moves_zeros=False)])
        self._report()

    def _reference_refused(self, reason: str) -> None:
        _log.warning("%s: the reference has no zero yet: %s", self._config.name, reason)
        self._bus.log(EventKind.REFUSED, f"The reference has no zero yet: {reason}")
        self._report()

    def _report(self) -> None:
        record, store = self.store.record, self.store
        lines = [self._refusal, self._declined]
        if self.earlier:
            lines.append(self._earlier_advice)
        if store.unusable:
            lines.append(f"The stored calibration is not used: {store.unusable}")
        if self._uncarried:
            lines.append(f"The stored calibration is not used: {self._uncarried}")
        if self.reference.refusal:
            lines.append(f"The reference has no zero yet: {self.reference.refusal}")
        if store.saver.problem:
            lines.append(f"A restart would lose this calibration: {store.saver.problem}")
        lines += [f"Warning: {line}" for line in self.in_force.warnings] if self.in_force else []
        lines = [line.rstrip(".") for line in lines if line]
        grave = store.saver.problem or (lines and self.in_force is None)
        severity = Severity.MAJOR if grave else Severity.MINOR if lines else Severity.NO_ALARM
        if self.busy:
            doing = _action(self._part) if self._part else "Calibrating"
            lines.append(f"{doing} from the next pulses")
        elif record is None or self.in_force is None:
            lines.append("Write 1 to CAL:START to calibrate, which zeroes the drifts")
        elif record.time_s:
            carried = ", carried over from other timing" if self.carry_note else ""
            lines.append(f"The calibration of {utc(record.time_s)} is in force{carried}")
            lines += [f"{at.label} was accepted at {utc(it)}" for at, it in record.accepted.items()]
            if self.reference.wanted:
                lines.append(
                    "The reference gets its zero from the next pulses in which it is valid"
                )
        else:
            lines.append("The inputs are taken as they are")
        status = AlarmStatus.STATE if severity else AlarmStatus.NO_ALARM
        self._records["CAL:TEXT"].post(". ".join(lines) + ".", severity, status)
        if record:
            self._records["CAL:TIME"].post(utc(record.time_s) if record.time_s else "identity")
            residual = 100 * record.calibration.residual if record.time_s else math.nan
            unknown = (Severity.INVALID, AlarmStatus.UDF) if math.isnan(residual) else ()
            self._records["CAL:RESIDUAL"].post(residual, *unknown)
