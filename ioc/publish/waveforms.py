"""The latest pulse as waveform PVs, worked out only for a client that wants them."""

import functools
import math
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrfdiag.estimator.model import Cavity, ComplexArray
from llrfdiag.estimator.pipeline import Analyzer
from llrfdiag.estimator.result import Diagnosis, Status, Traces
from llrfdiag.estimator.supervision.limits import LOCATION_OF
from llrfdiag.ioc.calibration.comparison import stride_for
from llrfdiag.ioc.inputs import ReceivedPulse
from llrfdiag.ioc.pvs import CAVITY_PVS, Pv
from llrfdiag.ioc.pvs.records import Records, source_now_ns
from llrfdiag.ioc.records import AlarmStatus, Severity, Waveform

__all__ = ["Latest", "Waveforms", "is_undecided"]

_WAVEFORMS = [pv for suffix, pv in CAVITY_PVS.items() if suffix.startswith("WF:")]
# A pulse, its arrival, and the analyzer with its diagnosis if there is one.
Latest = tuple[ComplexArray, ReceivedPulse, Analyzer | None, Diagnosis | None]


def is_undecided(value: str, diagnosis: Diagnosis | None) -> bool:
    """Whether the trace of this value is INVALID. The half-bandwidth's is not from the decay."""
    return diagnosis is not None and value in diagnosis.undecided and value in LOCATION_OF


class Waveforms:
    """The station sets `latest` for each pulse, and that is all that a pulse costs."""

    def __init__(self, cavity: Cavity, records: Records) -> None:
        self.latest: Latest | None = None
        # What `latest` was when the pulses last stopped.
        self.final: Latest | None = None
        self.cavity = cavity
        self._records = [(records[pv.suffix], pv) for pv in _WAVEFORMS]
        self._current: object = None
        self._posted: set[str] = set()
        self._traces: Traces | None = None
        for record, pv in self._records:
            record.refresh = functools.partial(self._post, record, pv)

    @property
    def age_s(self) -> float:
        """How long ago the latest pulse arrived."""
        return time.monotonic() - self.latest[1].received_s if self.latest else math.inf

    def post_watched(self) -> None:
        """Bring the monitored waveforms up to date."""
        for record, pv in self._records:
            if record.monitors:
                self._post(record, pv)

    def invalidate(self, status: int) -> None:
        """Pulses have stopped. The last one stays on show."""
        if self.latest is not None:
            for record, pv in self._records:
                self._post(record, pv)
                record.post_alarm(Severity.INVALID, status, source_now_ns(self.latest[1]))
            self.final, self.latest = self.latest, None

    def _post(self, record: Waveform, pv: Pv) -> None:
        if self.latest is None:
            return
        if self.latest is not self._current:
            self._current, self._posted, self._traces = self.latest, set(), None
        if pv.suffix in self._posted:
            return
        self._posted.add(pv.suffix)
        pulse, arrival, analyzer, diagnosis = self.latest
        if not (diagnosis and diagnosis.status is Status.OK):
            analyzer = None
        shown = slice(None, None, stride_for(pulse))
        with np.errstate(all="ignore"):
            values = self._compute(pv, pulse, analyzer)
            points = (np.full(pulse.shape[1], np.nan) if values is None else values)[shown]
            points = points.astype(np.float32)
        unknown = values is None or (pv.value and np.isnan(points).all())
        invalid = unknown or is_undecided(pv.value, diagnosis)
        alarm = (Severity.INVALID, AlarmStatus.CALC) if invalid else (0, 0)
        record.post(points, *alarm, arrival.time_ns)

    def _compute(
        self, pv: Pv, pulse: ComplexArray, analyzer: Analyzer | None
    ) -> NDArray[Any] | None:
        if pv.value:
            if analyzer and not self._traces:
                self._traces = analyzer.again(pulse).traces
            return getattr(self._traces, pv.value, None)
        if pv.suffix == "WF:TIME":
            return np.arange(pulse.shape[1]) * (1e6 * self.cavity.sample_period_s)
        _, channel, part = pv.suffix.split(":")
        if (samples := named(pulse).get(channel.lower())) is None:
            return None
        return np.abs(samples) if part == "AMP" else np.angle(samples, deg=True)
