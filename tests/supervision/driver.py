"""Plays diagnoses to a supervisor in simulated time, with ten ticks a second."""

import math

from llrfdiag.estimator.channels import CHANNELS
from llrfdiag.estimator.result import VALUES, Diagnosis, Estimate, Status
from llrfdiag.estimator.stages.onset.finder import PRESUMED
from llrfdiag.estimator.supervision.events import Event, StatusChange, Trigger
from llrfdiag.estimator.supervision.health import Circumstances
from llrfdiag.estimator.supervision.limits import symmetric_limits
from llrfdiag.estimator.supervision.saved import SavedState
from llrfdiag.estimator.supervision.supervisor import Supervisor

LIMITS = symmetric_limits(25e3, beam_phase_deg=(2, 5))
HEALTHY = Diagnosis(Status.OK, **dict.fromkeys(VALUES, 0.0))._replace(loss_onset_s=math.nan)
OFF = Diagnosis(Status.RF_OFF, "RF is off")
CORRUPT = Diagnosis(Status.BAD_INPUT, "pickup is dead")
START_NS, TICK_NS = 1_800_000_000 * 10**9, 10**8


def pulse(**values):
    return HEALTHY._replace(**values)


def arc(percent=-60):
    return pulse(
        loaded_q_change_percent=percent, loss_onset_s=6e-4, loss_onset_sigma_s=3e-6, loss_kind="arc"
    )


def presumed(percent=-60):
    return pulse(loaded_q_change_percent=percent, loss_onset_s=Estimate(reason=PRESUMED))


class Driver:
    """`outputs` has all that the supervisor has given, through its restarts."""

    def __init__(self, rate_hz=10, confirm_pulses=6):
        self.outputs, self.now_ns = [], START_NS
        self._rate_hz, self._confirm_pulses = rate_hz, confirm_pulses
        self.restart()

    def restart(self):
        """As after a kill. What was saved goes through JSON."""
        around = Circumstances(1 / self._rate_hz)
        self.supervisor = Supervisor("CAV01", LIMITS, self._confirm_pulses, CHANNELS, around)
        saved = (self.of(SavedState) or [SavedState()])[-1].model_dump_json()
        self.supervisor.restore(SavedState.model_validate_json(saved), *self._now())

    def play(self, diagnosis, count=1):
        """Returns the timestamp of the first of these pulses."""
        first_ns = self.now_ns
        for _ in range(count):
            self.outputs += self.supervisor.step(diagnosis, *self._now())
            self.wait(1 / self._rate_hz)
        return first_ns

    def wait(self, seconds):
        end_ns = self.now_ns + round(1e9 * seconds)
        while (tick_ns := (self.now_ns // TICK_NS + 1) * TICK_NS) <= end_ns:
            self.now_ns = tick_ns
            self.outputs += self.supervisor.tick(*self._now())
        self.now_ns = end_ns

    def searched(self, before, found):
        self.outputs += self.supervisor.searched(before, found, self._now()[0])

    def reset(self):
        self.outputs += self.supervisor.reset("a test", self.now_ns)
        self.wait(0.1)

    def surround(self, **circumstances):
        self.supervisor.around = self.supervisor.around._replace(**circumstances)

    def of(self, kind):
        return [it for it in self.outputs if isinstance(it, kind)]

    @property
    def status(self):
        return self.of(StatusChange)[-1].status

    @property
    def log(self):
        return [(it.kind, it.time_ns) for it in self.of(Event)]

    @property
    def triggers(self):
        return [it.parts for it in self.of(Trigger)]

    def alerts(self, ending):
        """Each level that an alert has had."""
        levels = [it.status.alerts[ending] for it in self.of(StatusChange)]
        return [now for before, now in zip([None, *levels], levels, strict=False) if now != before]

    def _now(self):
        return (self.now_ns - START_NS) / 1e9, self.now_ns
