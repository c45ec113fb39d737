"""All that posts a cavity's values, waveforms, status and events, and when each is due."""

from collections.abc import Callable

from llrfdiag.config import CavityConfig
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.supervision.supervisor import Supervisor
from llrfdiag.ioc.bus import Bus
from llrfdiag.ioc.calibration.baselines import CalibrationPulses
from llrfdiag.ioc.cpu_budget import CpuBudget
from llrfdiag.ioc.history.event_log import EventLog
from llrfdiag.ioc.publish.calibration_check import CalibrationCheck
from llrfdiag.ioc.publish.counters import Counters
from llrfdiag.ioc.publish.events import LatestEvents
from llrfdiag.ioc.publish.hours import Hours
from llrfdiag.ioc.publish.losses import LatestLoss
from llrfdiag.ioc.publish.microphonics import Microphonics
from llrfdiag.ioc.publish.pulse_views import PulseViews
from llrfdiag.ioc.publish.spare_time import SpareTime
from llrfdiag.ioc.publish.status import StatusPvs
from llrfdiag.ioc.publish.trends import Trends
from llrfdiag.ioc.publish.values import Values
from llrfdiag.ioc.publish.waveforms import Waveforms
from llrfdiag.ioc.publish.zeroing import Zeroing
from llrfdiag.ioc.pvs.records import Records
from llrfdiag.ioc.records import AlarmStatus


class Publishers:
    """`on_error` is told of an error of ours in work that was put off."""

    def __init__(
        self,
        config: CavityConfig,
        records: Records,
        bus: Bus,
        supervisor: Supervisor,
        log: EventLog,
        hours: Hours,
        baselines: CalibrationPulses,
        spare_time: SpareTime,
        budget: CpuBudget,
        on_error: Callable[[Exception], object],
    ) -> None:
        self._bus, health = bus, supervisor.health
        # The values come first, so that a client that sees an alarm change finds its cause.
        self.values, self.hours = Values(records, bus, hours.add_second), hours
        self.microphonics = Microphonics(records, bus, health, spare_time, on_error)
        self.waveforms = Waveforms(records, bus, budget, on_error)
        self._status = StatusPvs(records, bus)
        self._losses, self._events = LatestLoss(records, bus), LatestEvents(records, bus)
        self.trends = Trends(records, bus, self.values, log.keep_minute)
        self.zeroing = Zeroing(records, bus, self.values, health)
        self.counters = Counters(records, health)
        self.check = CalibrationCheck(config, records)
        self.views = PulseViews(
            records, bus, self.waveforms, supervisor, baselines, budget, on_error
        )

    def tick(self, now_s: float) -> None:
        """What is due ten times a second."""
        self.waveforms.check_age()
        self._events.tick(now_s)
        self.views.tick(now_s)
        self.counters.post()

    def close_second(self) -> Diagnosis | None:
        """What is due once a second. Returns the second's means, if it had a pulse with values."""
        self.trends.close_second(means := self.values.close_second())
        self.hours.count_time()
        self._status.post_ages()
        self._losses.close_second()
        self.microphonics.close_second()
        self.zeroing.close_second(means)
        self.counters.close_second(has_input=self._bus.status.condition.input_level < 2)
        return means

    def end_zero(self) -> Diagnosis | None:
        """Close the second early, so that no mean mixes pulses that count from different zeros."""
        self.trends.close_second(means := self.values.close_second())
        return means

    def break_down(self, reason: str, level: int) -> None:
        """After an error of ours, nothing that is on show holds. `level` is annunciated."""
        self.values.shown = None
        self.microphonics.stop(reason, AlarmStatus.SOFT)
        self._status.break_down(reason, level)
