"""Follows a sudden loss of loaded Q, such as an arc or a quench, over the pulses that show it."""

import enum
import math
from typing import NamedTuple

from llrfdiag.estimator.result import COLUMN, Diagnosis, Status
from llrfdiag.estimator.stages.onset.finder import NOT_SEARCHED, PRESUMED
from llrfdiag.estimator.supervision.averages import Pulses
from llrfdiag.estimator.supervision.limit_alarm import LimitAlarm

_ONSET = COLUMN["loss_onset_s"]


def has_onset(pulse: Diagnosis) -> bool:
    """Whether a loss was seen to begin within this pulse."""
    return not math.isnan(pulse.loss_onset_s)


def is_unsearched(pulse: Diagnosis) -> bool:
    """Whether its decay shows a loss, whose onset has not been looked for."""
    return pulse.reasons[_ONSET] in (PRESUMED, NOT_SEARCHED)


def is_presumed(pulse: Diagnosis) -> bool:
    """Whether a loss seems to have begun within this pulse, which has not been searched."""
    return pulse.reasons[_ONSET] is PRESUMED


def loss_began(pulse: Diagnosis) -> bool:
    """Whether alarms and counts take a loss to have begun within this pulse."""
    return pulse.values[_ONSET] == pulse.values[_ONSET] or pulse.reasons[_ONSET] is PRESUMED


def with_onset_of(lossy: Diagnosis, other: Diagnosis) -> Diagnosis:
    """`other`, with when and how the loss began in the pulse `lossy`."""
    return other._replace(
        loss_onset_s=lossy.estimate("loss_onset_s"),
        loss_kind=lossy.loss_kind,
    )


class Outcome(enum.Enum):
    """What followed a loss."""

    CAME_BACK = enum.auto()
    PULSES_STOPPED = enum.auto()
    # Pulses still arrive, without RF.
    RF_OFF = enum.auto()
    WENT_ON = enum.auto()
    # The next pulse had no onset, and did not give the loaded Q.
    UNSEEN = enum.auto()
    # The IOC stopped, or the recording ended.
    NOT_FOLLOWED = enum.auto()


class SuddenLoss(NamedTuple):
    """The pulse in which the loaded Q fell, with its timestamp, and what followed."""

    time_ns: int
    pulse: Diagnosis
    outcome: Outcome = Outcome.WENT_ON
    # The change of loaded Q before it. Before the very first pulse, that of the calibration.
    before_percent: float = 0.0
    # Whether the fall would be a loss even without an onset.
    sudden: bool = False

    @property
    def fall_percent(self) -> float:
        """How much of the loaded Q before was lost, or NaN.

        The decay gives the size, and may be missing, or come when the loss is over.
        """
        lost = self.before_percent - self.pulse.loaded_q_change_percent
        return 100 * lost / (100 + self.before_percent) if lost >= 1 else math.nan

    @property
    def kind(self) -> str:
        """What it is counted as. One that the pulse does not name is an arc, unless it lasts."""
        return self.pulse.loss_kind or ("loss" if self.outcome is Outcome.WENT_ON else "arc")


class Losses:
    """A loss starts in a pulse that shows its onset, or that makes a sudden fall by itself.

    A fall is sudden if it is by the minor limit or more, to past the major one. The loaded Q is
    back in a pulse that has no onset, is within the minor limit of where it was, and has made up
    half of the fall. A loss lasts if that takes over `confirm_pulses` pulses. One that lasts and
    had no onset is only a fault. An onset that is presumed counts until a search denies it.
    """

    def __init__(self, alarm: LimitAlarm, confirm_pulses: int) -> None:
        self._alarm, self._confirm_pulses = alarm, confirm_pulses
        # Whether the alarm of loaded Q may owe its level to a loss that did not last.
        self.explain_alarm = False
        # The latest loss, whether its outcome is still open, and whether it lasts to this day.
        self.fall, self._open, self.lasts = SuddenLoss(0, Diagnosis(Status.OK)), False, False
        self._before = self._last = math.nan
        # The pulses since then that were still down, and those that were back.
        self._down = self._up = 0
        # For so many more steady pulses, one that would start a loss is part of the one that lasts.
        self._recurring = 0
        # The timestamp of a pulse that is yet to be searched, and its loss if that has ended.
        self.awaited_ns: int | None = None
        self._held: SuddenLoss | None = None

    @property
    def following(self) -> bool:
        """Whether a loss is being followed. If not, one starts with an onset or at LOLO."""
        return bool(self.explain_alarm or self._recurring or self.awaited_ns is not None)

    def count_steady(self, pulses: Pulses) -> None:
        """As `update` for each of these, which start no loss and follow none."""
        for percent in reversed(pulses.values("loaded_q_change_percent")):
            if not math.isnan(percent):
                self._last, self.lasts = percent, False
                return

    def update(self, pulse: Diagnosis, time_ns: int) -> SuddenLoss | None:
        """Take each pulse after the alarm has. Returns a loss once its outcome is known."""
        percent, band, last = pulse.loaded_q_change_percent, self._alarm.band, self._last
        began = loss_began(pulse)
        if self._recurring:
            # A loss that begins anew in each pulse differs in size, and may not show its onset.
            again = began or (percent <= band.lolo and abs(percent - last) >= -band.low)
            self._recurring = self._confirm_pulses + 1 if again else self._recurring - 1
            if not (began or math.isnan(percent) or self._is_down(percent)):
                self._recurring = 0
        if percent == percent:
            self._last = percent
        elif not (began or (self.explain_alarm and loss_began(self.fall.pulse))):
            return None
        if percent > band.lolo and not self._recurring:
            self.lasts = False
        sudden = percent <= band.lolo and percent - last <= band.low
        if (sudden or began) and not (self._open or self._recurring):
            before = 0.0 if math.isnan(last) else last
            self.fall = SuddenLoss(time_ns, pulse, before_percent=before, sudden=sudden)
            self._open = self.explain_alarm = True
            self._before, self._up, self._down, self.lasts = last, 0, 0, False
            return None
        if not self.explain_alarm:
            return None
        if not (began or self._is_down(percent)):
            self._up += 1
            self.explain_alarm = self._up < self._confirm_pulses
            return self._end(Outcome.UNSEEN if math.isnan(percent) else Outcome.CAME_BACK)
        if began and not has_onset(self.fall.pulse):
            self.fall = self.fall._replace(pulse=with_onset_of(pulse, self.fall.pulse))
        self._down += 1
        if self._down < self._confirm_pulses:
            return None
        self.explain_alarm, self.lasts, self._recurring = False, True, self._confirm_pulses + 1
        return self._end(Outcome.WENT_ON)

    def searched(self, found: Diagnosis) -> SuddenLoss | None:
        """Take the awaited pulse as its search has left it. Returns its loss, if that has ended."""
        if self.fall.time_ns == self.awaited_ns:
            self.fall = self.fall._replace(pulse=found)
        held, self._held, self.awaited_ns = self._held, None, None
        return held and self._to_count(held._replace(pulse=found))

    def close(self, outcome: Outcome = Outcome.PULSES_STOPPED) -> SuddenLoss | None:
        """No more pulses come, as when an interlock trips. Returns the loss that was the last."""
        self._recurring = 0
        if self._open:
            # It may well happen again in the first pulse.
            self._last = self._before
        return self._end(outcome)

    def resume(self, time_ns: int) -> None:
        """Before the restart, the alarm was raised by a loss at that time, which was counted."""
        self.fall, self.explain_alarm = self.fall._replace(time_ns=time_ns), True

    def _is_down(self, percent: float) -> bool:
        fall = self.fall
        if percent - fall.before_percent <= self._alarm.band.low:
            return True
        halfway = (fall.before_percent + fall.pulse.loaded_q_change_percent) / 2
        return not math.isnan(fall.fall_percent) and percent < halfway

    def _end(self, outcome: Outcome) -> SuddenLoss | None:
        was_open, self._open = self._open, False
        return self._to_count(self.fall._replace(outcome=outcome)) if was_open else None

    def _to_count(self, loss: SuddenLoss) -> SuddenLoss | None:
        if loss.time_ns == self.awaited_ns and not self._held:
            self._held = loss
            return None
        brief = loss.sudden and loss.outcome is not Outcome.WENT_ON
        return loss if brief or loss_began(loss.pulse) else None
