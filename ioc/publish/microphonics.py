"""Posting the spectrum of the last seconds' detuning, which is worked out only for a client."""

import bisect
import math
import time
from array import array
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from llrfdiag.estimator.microphonics.spectrum import Spectrum, detuning_spectrum, unknown_spectrum
from llrfdiag.estimator.microphonics.text import describe_spectrum
from llrfdiag.estimator.supervision.events import StatusChange
from llrfdiag.estimator.supervision.health import Health
from llrfdiag.ioc.bus import Bus
from llrfdiag.ioc.publish.spare_time import SpareTime
from llrfdiag.ioc.publish.status import INVALID_STATUS
from llrfdiag.ioc.pvs.microphonics import LINE_ENDINGS, LINES, SPECTRUM_PVS
from llrfdiag.ioc.pvs.records import Records
from llrfdiag.ioc.records import AlarmStatus, Severity

# The spectrum is of this time, or of so many pulse periods if that is longer.
_SPAN_S, _SPAN_PERIODS = 10, 256
# A spectrum takes as long as dozens of pulses do. It is renewed so often for a display, and for
# archivers alone.
_DISPLAY_S, _ARCHIVE_S = 2, 60
# A read gets the last spectrum if that is no older. With no time to spare, it gets one that would
# do for an archiver, so that a script that polls every cavity costs no pulses.
_FRESH_S = 1.0
_TEXT, _PLOT = "DETUNING:SPECTRUM:TEXT", "DETUNING:SPECTRUM"


def _values(spectrum: Spectrum) -> dict[str, Any]:
    """By suffix, without the lines that it lacks."""
    values: dict[str, Any] = {
        f"{_PLOT}:FREQ": spectrum.frequencies_hz.astype(np.float32),
        _PLOT: spectrum.amplitudes_hz.astype(np.float32),
        "DETUNING:RMS": spectrum.rms_hz,
        "DETUNING:RMS:SIGMA": spectrum.rms_sigma_hz,
    }
    for head, line in zip(LINES, spectrum.lines, strict=False):
        numbers = (line.frequency_hz, line.frequency_sigma_hz, line.rms_hz, line.rms_sigma_hz)
        values |= {f"{head}:{it}": n for it, n in zip(LINE_ENDINGS, numbers, strict=True)}
    return values


class Microphonics:
    """A pulse costs two appends. `on_error` is told of an error of ours in a spectrum."""

    def __init__(
        self,
        records: Records,
        bus: Bus,
        health: Health,
        spare_time: SpareTime,
        on_error: Callable[[Exception], object],
    ) -> None:
        self._spare_time, self._on_error = spare_time, on_error
        self._health, self._text = health, records[_TEXT]
        self._records = {pv.suffix: records[pv.suffix] for pv in SPECTRUM_PVS if pv.suffix != _TEXT}
        self._times_ns, self._detunings_hz = array("q"), array("d")
        # While nothing is measured: why, and the status that goes with that.
        self._stopped: tuple[str, int] | None = None
        # The last pulse of the spectrum on show, and when that was worked out.
        self._shown_ns, self._worked_s = 0, -math.inf
        self._all = (self._text, *self._records.values())
        for record in self._all:
            record.refresh = self._on_read
        bus.subscribe(StatusChange, self._follow)

    def add(self, times_ns: Sequence[int], detunings_hz: Sequence[float]) -> None:
        """Take pulses that are OK. Their detuning may be NaN."""
        kept_ns = self._times_ns
        for time_ns, detuning_hz in zip(times_ns, detunings_hz, strict=True):
            if kept_ns and time_ns < kept_ns[-1]:
                # The source's clock has stepped back.
                del kept_ns[:], self._detunings_hz[:]
            kept_ns.append(time_ns)
            self._detunings_hz.append(detuning_hz)

    def stop(self, reason: str, status: int) -> None:
        """Take the reason and the status with which all values are INVALID."""
        if (reason, status) != self._stopped:
            self._stopped, self._shown_ns, self._worked_s = (reason, status), 0, -math.inf
            self._post(unknown_spectrum(reason.rstrip(".")), status, None)

    def close_second(self) -> None:
        """Drop the pulses that are too old, and ask for a new spectrum if a monitor is due one."""
        self._trim()
        if self._stopped or not (watched := [it for it in self._all if it.monitors]):
            return
        # What was INVALID for want of pulses should not stay so for long either.
        soon = any(it.displayed for it in watched) or self._records["DETUNING:RMS"].severity
        # The seconds do not come exactly on time.
        if time.monotonic() + 0.5 > self._worked_s + (_DISPLAY_S if soon else _ARCHIVE_S):
            self._spare_time.ask(self._renew)

    def _follow(self, change: StatusChange) -> None:
        state, reason, _ = change.status.condition
        if change.status.measuring:
            self._stopped = None
        else:
            self.stop(reason, INVALID_STATUS[state])

    def _renew(self) -> None:
        try:
            self._work_out()
        except Exception as error:
            self._on_error(error)

    def _work_out(self) -> None:
        """Work the spectrum out and post it, if there are new pulses."""
        if self._stopped or not self._times_ns or self._times_ns[-1] == self._shown_ns:
            return
        self._trim()
        self._shown_ns, self._worked_s = self._times_ns[-1], time.monotonic()
        times_s = (np.array(self._times_ns) - self._shown_ns) / 1e9
        spectrum = detuning_spectrum(times_s, np.array(self._detunings_hz))
        self._post(spectrum, AlarmStatus.CALC, self._shown_ns)

    def _on_read(self) -> None:
        if (age_s := time.monotonic() - self._worked_s) > _ARCHIVE_S:
            self._spare_time.do(self._renew)
        elif age_s > _FRESH_S:
            self._spare_time.ask(self._renew)
            self._spare_time.work()

    def _trim(self) -> None:
        if self._times_ns:
            span_ns = 1e9 * max(_SPAN_S, _SPAN_PERIODS * self._health.period_s)
            old = bisect.bisect(self._times_ns, self._times_ns[-1] - int(span_ns))
            del self._times_ns[:old], self._detunings_hz[:old]

    def _post(self, spectrum: Spectrum, status: int, time_ns: int | None) -> None:
        """`status` is for what it does not know."""
        self._text.post(describe_spectrum(spectrum), time_ns=time_ns)
        values = _values(spectrum)
        for suffix, record in self._records.items():
            value = values.get(suffix, math.nan)
            alarm = (0, 0) if np.isfinite(value).any() else (Severity.INVALID, status)
            record.post(value, *alarm, time_ns)
