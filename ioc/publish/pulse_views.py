"""Posting a recent pulse, and the last fault's, each whole and beside its baseline.

A pulse costs nothing here. The arrays are worked out when a client reads or monitors one.
"""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrfdiag.estimator.blame_curves import USUAL, blame_curves, heading, worst_first
from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.result import Diagnosis, Status
from llrfdiag.estimator.supervision.advice import loss_words
from llrfdiag.estimator.supervision.events import Trigger
from llrfdiag.estimator.supervision.limits import Limits, faults, judge
from llrfdiag.estimator.supervision.losses import is_unsearched
from llrfdiag.estimator.supervision.supervisor import Supervisor
from llrfdiag.ioc.bus import Bus, Searched
from llrfdiag.ioc.calibration.baselines import CalibrationPulses
from llrfdiag.ioc.calibration.comparison import (
    Baselines,
    compare,
    has_beam,
    stride_for,
    sure_beam_loading,
    thinned,
)
from llrfdiag.ioc.clock import utc
from llrfdiag.ioc.cpu_budget import CpuBudget, OnError
from llrfdiag.ioc.inputs.analysed import Analysed
from llrfdiag.ioc.publish.waveforms import Waveforms, is_undecided
from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.kinds import Kind
from llrfdiag.ioc.pvs.pulse import AT_FAULT, SHOWN, TRACED, Showing
from llrfdiag.ioc.pvs.records import Records
from llrfdiag.ioc.records import AlarmStatus, Severity

# A display draws each plot in its own time. At this pace they all come to show the same pulse.
_RENEW_S = 2.0
# A freeze that nobody has looked at for so long ends, lest it mislead whoever comes next.
_FORGOTTEN_S = 60.0
_NOTHING = np.empty(0, np.float32)


def _beam_loading(source: Analysed) -> float:
    return sure_beam_loading(source.diagnosis) if source.diagnosis else math.nan


def _last_minute(healthy: Sequence[Analysed]) -> Baselines:
    if not healthy:
        return Baselines("no healthy pulse came before it")
    last_ns = max(it.item.time_ns for it in healthy)
    recent = (it for it in healthy if it.item.time_ns > last_ns - 60e9)
    return Baselines(
        f"a pulse within all limits, from the minute up to {utc(last_ns / 1e9)}",
        [thinned(it.pulse, it.cavity, _beam_loading(it)) for it in recent],
    )


def _tracer(source: Analysed) -> Callable[[], Diagnosis | None]:
    """Gives the pulse's diagnosis with its onset and traces, however far the analyzer has moved."""
    pulse, _, _, analyzer, memory, found = source
    if analyzer and found and found.status is Status.OK:
        return analyzer.later(pulse, memory)
    return lambda: None


def _traces(source: Analysed, traced: Diagnosis | None) -> dict[str, NDArray[Any]]:
    """The values within a pulse, if it has any, by the endings of their PVs."""
    traces, step = traced and traced.traces, stride_for(source.pulse)
    return {it: getattr(traces, CAVITY_PVS[it].value, _NOTHING)[::step] for it in TRACED}


def _why(
    parts: Sequence[Location], traced: Diagnosis | None, limits: Limits
) -> tuple[dict[str, NDArray[Any]], dict[str, str]]:
    """The arrays and the texts under WHY:, for the worst of these parts or else of its own."""
    if traced is None:
        return {}, {"WHY:TEXT": "This pulse was not diagnosed"}
    traced = judge(traced, limits)
    keys = worst_first(parts or faults(traced, limits), traced, limits)
    key, *others = keys or [USUAL]
    curves = blame_curves(key, traced, limits)
    arrays = {
        "WHY:TIME": 1e6 * curves.time_s,
        "WHY:MEASURED": curves.measured,
        "WHY:EXPECTED": curves.expected,
        "WHY:GAP": curves.gap,
        "WHY:LIMIT": np.full(curves.gap.size, curves.limit),
    }
    more = f", the worst of {len(keys)} faults" if others else ""
    return arrays, {
        "WHY:TEXT": heading(key, traced, blamed=bool(keys)) + more,
        "WHY:TITLE": curves.title,
        "WHY:MEASURED:TEXT": curves.axis and f"{curves.axis}: {curves.measured_name}",
        "WHY:EXPECTED:TEXT": curves.axis and f"{curves.axis}: {curves.expected_name}",
        "WHY:GAP:TEXT": curves.gap_axis,
    }


def _loss(found: Diagnosis | None) -> str:
    return f" ({words})" if found and (words := loss_words(found)) else ""


class _View:
    """The arrays and the text under one prefix, which always hold one and the same pulse."""

    def __init__(self, records: Records, head: str, refresh: Callable[[], object]) -> None:
        self.text = records[f"{head}:TEXT"]
        self._arrays = {
            suffix.removeprefix(f"{head}:"): records[suffix]
            for suffix, pv in CAVITY_PVS.items()
            if suffix.startswith(f"{head}:") and pv.kind is Kind.ARRAY
        }
        self._words = {
            suffix.removeprefix(f"{head}:"): records[suffix]
            for suffix, pv in CAVITY_PVS.items()
            if suffix.startswith(f"{head}:WHY:") and pv.kind is Kind.TEXT
        }
        self._records = [self.text, *self._arrays.values(), *self._words.values()]
        for record in self._words.values():
            record.post("")
        for record in self._records[1:]:
            record.refresh = refresh

    @property
    def watched(self) -> bool:
        return any(record.monitors for record in self._records)

    def post(
        self,
        arrays: Mapping[str, NDArray[Any]],
        words: Mapping[str, str],
        found: Diagnosis | None,
        text: str,
        time_ns: int,
        *,
        stale: bool = False,
    ) -> None:
        for ending, record in self._arrays.items():
            points = arrays.get(ending, _NOTHING)
            if not np.isfinite(points).any():
                count = 1 if ending.startswith("WHY:") else len(arrays["TIME"])
                points, status = np.full(count, np.nan), AlarmStatus.CALC
            elif ending in TRACED and is_undecided(CAVITY_PVS[ending].value, found):
                status = AlarmStatus.CALC
            else:
                status = AlarmStatus.TIMEOUT if stale else AlarmStatus.NO_ALARM
            severity = Severity.INVALID if status else Severity.NO_ALARM
            record.post_verbatim(points.astype(np.float32), time_ns, severity, status)
        for ending, record in self._words.items():
            record.post_verbatim(words.get(ending, ""), time_ns)
        self.text.post_verbatim(text, time_ns)


class PulseViews:
    """The PVs under PULSE: and FAULT:PULSE:."""

    def __init__(
        self,
        records: Records,
        bus: Bus,
        waveforms: Waveforms,
        supervisor: Supervisor,
        calibrated: CalibrationPulses,
        budget: CpuBudget,
        on_error: OnError,
    ) -> None:
        self._budget, self._on_error = budget, on_error
        self._bus, self._waveforms, self._calibrated = bus, waveforms, calibrated
        self._supervisor = supervisor
        # The pulse path sets this for each pulse that may raise an alarm or be a trip.
        self.judged: Analysed | None = None
        self._shown = _View(records, SHOWN, self._renew)
        self._at_fault = _View(records, AT_FAULT, self._post_fault)
        self._state, self._frozen = records["PULSE:STATE"], False
        # The pulse on show, and whether the pulses had stopped.
        self._source: Analysed | None = None
        self._stopped = False
        self._renewed_s = self._wanted_s = -math.inf
        # The last pulses that were seen within all limits, by whether they had beam.
        self._healthy: dict[bool | None, Analysed] = {}
        # What posts the last fault's arrays, if that is still to do, and how its text begins.
        self._owed: Callable[[], object] | None = None
        self._fault_ns, self._lead = 0, ""
        self._shown.text.post("No pulse is on show yet.")
        self._at_fault.text.post("No fault or arc since the IOC started.")
        records["PULSE:FREEZE"].action = self._freeze
        records["PULSE:RESUME"].action = self._resume
        bus.subscribe(Trigger, self._keep_fault)
        bus.subscribe(Searched, self._name_loss)
        self._post_state()

    def tick(self, now_s: float) -> None:
        """Note a healthy pulse, and keep up what is being watched."""
        if (latest := self._waveforms.latest) and not self._bus.status.sides:
            found = latest.diagnosis
            if found and found.status is Status.OK and not self._supervisor.is_news(found):
                self._healthy[has_beam(_beam_loading(latest))] = latest
        if self._frozen and now_s > self._wanted_s + _FORGOTTEN_S:
            self._frozen = False
        if self._shown.watched:
            self._renew()
        if self._owed and self._at_fault.watched and self._budget.allows(self):
            self._budget.queue(self, self._post_fault, self._on_error)
        self._post_state()

    def _keep_fault(self, trigger: Trigger) -> None:
        assert self.judged is not None
        source, time_ns, sudden = self.judged, trigger.time_ns, trigger.sudden
        pulse, _, cavity, _, _, found = source
        assert found is not None
        trace, healthy = _tracer(source), list(self._healthy.values())
        calibrated, parts = self._calibrated.in_force, ", ".join(it.label for it in trigger.parts)
        self._fault_ns, self._lead = time_ns, f"{parts}: the pulse of {utc(time_ns / 1e9)}"

        def post() -> None:
            # An arc is sudden, and corrupts the estimate of the beam. A drift may have crept up to
            # its limit, so that the pulse before it is hardly any better.
            before = _last_minute(healthy)
            ours = thinned(pulse, cavity, math.nan if sudden else _beam_loading(source))
            choices = (before, calibrated) if sudden else (calibrated, before)
            arrays, text = compare(ours, cavity, choices)
            self._post(self._at_fault, source, trace(), trigger.parts, arrays, self._lead, text)

        self._owed = post
        self._name_loss(Searched(time_ns, found))

    def _name_loss(self, pulse: Searched) -> None:
        if self._owed and pulse.time_ns == self._fault_ns:
            text = f"{self._lead}{_loss(pulse.diagnosis)}."
            self._at_fault.text.post_verbatim(text, pulse.time_ns)

    def _post_fault(self) -> None:
        owed, self._owed = self._owed, None
        if owed:
            owed()

    def _renew(self) -> None:
        self._wanted_s = now_s = time.monotonic()
        stopped = self._waveforms.latest is None
        source = self._waveforms.latest or self._waveforms.final
        due = source is not self._source and now_s >= self._renewed_s + _RENEW_S
        if source and not self._frozen and (due or stopped != self._stopped):
            self._source, self._stopped, self._renewed_s = source, stopped, now_s
            self._post_shown(source)

    def _post_shown(self, source: Analysed) -> None:
        pulse, item, cavity, _, _, found = source
        ours = thinned(pulse, cavity, _beam_loading(source))
        baselines = self._calibrated.in_force
        if found and found.status is Status.RF_OFF:
            baselines = Baselines("RF is off")
        arrays, text = compare(ours, cavity, [baselines])
        if found and found.status is Status.BAD_INPUT:
            text += f" It was rejected: {found.reason}."
        lead = f"The {'last ' if self._stopped else ''}pulse of {utc(item.time_ns / 1e9)}"
        traced, parts = _tracer(source)(), list(self._bus.status.verdict.levels)
        self._post(self._shown, source, traced, parts, arrays, lead, text, self._stopped)

    def _post(
        self,
        view: _View,
        source: Analysed,
        traced: Diagnosis | None,
        parts: Sequence[Location],
        arrays: dict[str, NDArray[Any]],
        lead: str,
        text: str,
        stale: bool = False,
    ) -> None:
        found = source.diagnosis
        if found and traced and is_unsearched(found):
            found = judge(traced, self._supervisor.limits)
        curves, words = _why(parts, traced, self._supervisor.limits)
        arrays, text = arrays | curves | _traces(source, traced), lead + _loss(found) + text
        view.post(arrays, words, found, text, source.item.time_ns, stale=stale)

    def _freeze(self) -> None:
        # Whoever is watching means the pulse that they see.
        if not self._shown.watched:
            self._renew()
        if self._source is None:
            raise ValueError("there is no pulse to freeze")
        self._frozen, self._wanted_s = True, time.monotonic()
        self._post_state()

    def _resume(self) -> None:
        self._frozen = False
        self._post_state()

    def _post_state(self) -> None:
        flowing = Showing.LIVE if self._waveforms.latest else Showing.STOPPED
        state = list(Showing).index(Showing.FROZEN if self._frozen else flowing)
        if self._state.value != state or self._state.severity:
            self._state.post(state)
