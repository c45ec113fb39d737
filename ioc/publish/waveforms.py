"""The latest pulse as waveform PVs, worked out only for a client that wants them."""

import functools
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrfdiag.estimator.model import Cavity
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.estimator.result import Diagnosis, Status, Traces
from llrfdiag.estimator.supervision.health import State
from llrfdiag.estimator.supervision.limits import LOCATION_OF
from llrfdiag.estimator.supervision.losses import is_unsearched, loss_began
from llrfdiag.ioc.bus import Bus
from llrfdiag.ioc.calibration.comparison import stride_for
from llrfdiag.ioc.cpu_budget import CpuBudget, OnError
from llrfdiag.ioc.inputs.analysed import Analysed
from llrfdiag.ioc.publish.status import INVALID_STATUS
from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.kinds import Pv
from llrfdiag.ioc.pvs.records import Records
from llrfdiag.ioc.records import AlarmStatus, Severity, Waveform

_WAVEFORMS = [pv for suffix, pv in CAVITY_PVS.items() if suffix.startswith("WF:")]
# Corrupt pulses stay on show for as long as they keep coming at this pace.
_FRESH_S = 1.0


def is_undecided(value: str, diagnosis: Diagnosis | None) -> bool:
    """Whether the trace of this value is INVALID. The half-bandwidth's is not from the decay."""
    return diagnosis is not None and value in diagnosis.undecided and value in LOCATION_OF


class Waveforms:
    """The pulse path sets `latest`, and that is all that pulses cost."""

    def __init__(self, records: Records, bus: Bus, budget: CpuBudget, on_error: OnError) -> None:
        self.latest: Analysed | None = None
        # What `latest` was when the pulses last stopped.
        self.final: Analysed | None = None
        self._bus, self._budget, self._on_error = bus, budget, on_error
        self._records = [(records[pv.suffix], pv) for pv in _WAVEFORMS]
        self._current: object = None
        self._posted: set[str] = set()
        self._traces: Traces | None = None
        for record, pv in self._records:
            record.refresh = functools.partial(self._post, record, pv)

    def post_watched(self, *, behind: bool = False) -> None:
        """Bring the monitored waveforms up to date. `behind` is whether pulses are waiting."""
        if not (behind or self._takes_search()):
            self._post_monitored()
        elif self._budget.allows(self):
            self._budget.charge(self, self._post_monitored)

    def _takes_search(self) -> bool:
        """Whether the traces of the latest pulse do."""
        found = self.latest.diagnosis if self.latest else None
        return found is not None and (loss_began(found) or is_unsearched(found))

    def _post_monitored(self) -> None:
        for record, pv in self._records:
            if record.monitors:
                self._post(record, pv)

    def check_age(self) -> None:
        """Once the pulses have stopped, the last one stays on show, as INVALID."""
        if self._bus.status.condition.input_level == 2 and self._takes_search():
            self._budget.queue(self, self._keep_last, self._on_error)
        else:
            self._keep_last()

    def _keep_last(self) -> None:
        state, _, level = self._bus.status.condition
        if level < 2 or not (latest := self.latest):
            return
        if state is State.BAD_INPUT and time.monotonic() < latest.item.received_s + _FRESH_S:
            return
        for record, pv in self._records:
            self._post(record, pv)
            record.post_alarm(Severity.INVALID, INVALID_STATUS[state], latest.item.source_now_ns())
        self.final, self.latest = latest, None

    def _post(self, record: Waveform, pv: Pv) -> None:
        if self.latest is None:
            return
        if self.latest is not self._current:
            self._current, self._posted, self._traces = self.latest, set(), None
        if pv.suffix in self._posted:
            return
        self._posted.add(pv.suffix)
        pulse, arrival, cavity, analyzer, memory, diagnosis = self.latest
        is_ok = diagnosis and diagnosis.status is Status.OK
        shown = slice(None, None, stride_for(pulse))
        with np.errstate(all="ignore"):
            if pv.value and not self._traces and analyzer and is_ok:
                self._traces = analyzer.later(pulse, memory)().traces
            values = self._compute(pv, pulse, cavity)
            points = (np.full(pulse.length, np.nan) if values is None else values)[shown]
            points = points.astype(np.float32)
        unknown = values is None or (pv.value and np.isnan(points).all())
        invalid = unknown or is_undecided(pv.value, diagnosis)
        alarm = (Severity.INVALID, AlarmStatus.CALC) if invalid else (0, 0)
        record.post(points, *alarm, arrival.time_ns)

    def _compute(self, pv: Pv, pulse: Pulse, cavity: Cavity) -> NDArray[Any] | None:
        if pv.value:
            return getattr(self._traces, pv.value, None)
        if pv.suffix == "WF:TIME":
            return np.arange(pulse.length) * (1e6 * cavity.sample_period_s)
        _, channel, part = pv.suffix.split(":")
        if (samples := pulse.get(channel.lower())) is None:
            return None
        return np.abs(samples) if part == "AMP" else np.angle(samples, deg=True)
