"""A station's state over time: since when it holds, the input's alert, and what the log is told."""

import math

from llrfdiag.estimator.supervision.alerts import Alert
from llrfdiag.estimator.supervision.events import EventKind
from llrfdiag.estimator.supervision.health import Condition, State
from llrfdiag.estimator.supervision.saved import SavedState
from llrfdiag.estimator.supervision.wording import Worded


class InputAlarm:
    """Times in seconds are monotonic, and `hold_s` is how long an alert outlasts its cause."""

    def __init__(self) -> None:
        self.alert = Alert()
        self._state, self._since_ns = State.DISCONNECTED, 0
        # Until then the inputs may still be connecting, and what stood before the restart stands.
        self._grace_until_s = math.inf
        self._alert_before, self._state_before = 0, ("", 0)
        # Since when most pulses are being lost.
        self._lossy_s = math.inf
        # What the log has been told.
        self._level, self._rf_off, self._had_rf = 0, False, False

    @property
    def since_ns(self) -> int:
        """When the present state began."""
        return self._state_before[1] if self._state_before[0] == self._state else self._since_ns

    @property
    def to_save(self) -> tuple[str, int]:
        """The state and its beginning, unless the IOC has only just started."""
        return (self._state.value, self.since_ns) if self._settled else self._state_before

    @property
    def at_rest(self) -> bool:
        """Whether time alone changes nothing, while the input is lost."""
        return self._settled and self.alert.level == 2

    @property
    def _settled(self) -> bool:
        return self._grace_until_s == -math.inf

    def restore(self, saved: SavedState) -> None:
        """Take up what stood before the restart. The diagnosis itself did not go on meanwhile."""
        self._alert_before = saved.input
        if (it := saved.standing) and it.state not in (State.RUNNING, State.CALIBRATING):
            self._state_before = (it.state, it.state_since_ns)

    def update(
        self,
        condition: Condition,
        first_ns: int,
        now_s: float,
        hold_s: float,
        *,
        started: bool,
        tripped: bool = False,
    ) -> list[Worded]:
        """Take the condition, and the time of its first pulse. Returns what to log at that time.

        `tripped` says that the last pulse with RF was a trip.
        """
        state, _, level = condition
        if state is not self._state or not self._since_ns:
            self._state, self._since_ns = state, first_ns
        if level < 2 or now_s >= self._grace_until_s:
            self._grace_until_s = -math.inf
        elif started:
            self._grace_until_s = min(self._grace_until_s, now_s + hold_s)
        if not self._settled:
            self.alert.update(self._alert_before, now_s, 0.0)
            return []
        if state != self._state_before[0]:
            self._state_before = ("", 0)
        # At the minor level pulses are still diagnosed, so only a loss that goes on is annunciated.
        self._lossy_s = min(self._lossy_s, now_s) if level else math.inf
        brief = level == 1 and now_s < self._lossy_s + hold_s
        self.alert.update(0 if brief else level, now_s, hold_s)
        return self._news(condition, tripped)

    def _news(self, condition: Condition, tripped: bool) -> list[Worded]:
        (state, reason, level), news = condition, []
        if level > self._level:
            text = reason if level < 2 or state is State.STALE else f"{state}. {reason}"
            news.append(Worded(EventKind.INPUT_LOST, text, severity=level))
        elif self._level and not level:
            news.append(Worded(EventKind.INPUT_BACK, "The inputs are back"))
        self._level = level
        if state is State.RF_OFF and not self._rf_off:
            # An interlock that acts between two pulses leaves the same waveforms as a switch.
            how = "tripped or was switched off between pulses" if self._had_rf else "is off"
            self._rf_off, how = True, "is off after a trip" if tripped else how
            news.append(Worded(EventKind.RF_OFF, f"RF {how}"))
        elif state is State.RUNNING:
            if self._rf_off:
                news.append(Worded(EventKind.RF_ON, "RF is on"))
            self._rf_off, self._had_rf = False, True
        return news
