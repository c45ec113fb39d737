"""The timing of archived pulses, for a cavity whose sample period or times follow PVs.

One run has one timing, that of the range's start. With another sample period a healthy pulse looks
like a quench, so the pulses of any other timing are left out, and those around each change.
"""

import heapq
import logging
from collections.abc import Iterator
from typing import NamedTuple

from llrfdiag.config import CavityConfig
from llrfdiag.errors import UserError
from llrfdiag.estimator.calibration.carry import same_pulse
from llrfdiag.offline.archive.retrieval import NotArchived, samples
from llrfdiag.offline.archive.span import ArchiveSpan
from llrfdiag.offline.times import iso

_log = logging.getLogger(__name__)


class _Change(NamedTuple):
    """The configuration from this time on, or why there is none."""

    time_ns: int
    config: CavityConfig | str


def _readings(span: ArchiveSpan, pv: str) -> Iterator[tuple[int, str, float | str]]:
    latest_ns = None
    for time_ns, values, invalid, outage_ns in samples(span.url, pv, span.start_ns, span.end_ns):
        if values.size != 1:
            raise UserError(f"{pv} is archived as a waveform, but a time follows a single number")
        # While the appliance had lost it, it may have changed unseen.
        if outage_ns and latest_ns and (lost_ns := max(outage_ns[0], latest_ns)) < time_ns:
            yield lost_ns, pv, "was not connected to the appliance"
        latest_ns = time_ns
        yield time_ns, pv, "has the severity INVALID" if invalid else values.item()


def _changes(span: ArchiveSpan, config: CavityConfig) -> Iterator[_Change]:
    latest: dict[str, float | str] = dict.fromkeys(config.timing_pvs, "has no archived value yet")
    streams = [_readings(span, pv) for pv in latest]
    for time_ns, pv, reading in heapq.merge(*streams, key=lambda each: each[0]):
        latest[pv] = reading
        try:
            yield _Change(time_ns, config.timed(latest))
        except ValueError as error:
            yield _Change(time_ns, str(error))


def timed_at_start(span: ArchiveSpan, config: CavityConfig) -> CavityConfig | None:
    """With the timing that held at the range's start, or else with the first that is known.

    None if it follows no PV, or one that is not archived. Raises UserError.
    """
    if not config.follows:
        return None
    found: CavityConfig | str = f"nothing of {', '.join(config.timing_pvs)} is archived by then"
    try:
        for change in _changes(span, config):
            if change.time_ns > span.start_ns and not isinstance(found, str):
                break
            found = change.config
    except NotArchived as absent:
        _log.warning("%s is not archived, so each followed time has its default", absent.pv)
        return None
    if isinstance(found, str):
        raise UserError(f"{span}: {found}")
    return found


class TimingWatch:
    """Reads the timing PVs beside the waveforms. `config` has the timing of `timed_at_start`."""

    def __init__(self, span: ArchiveSpan, configured: CavityConfig, config: CavityConfig) -> None:
        self._cavity = config.cavity
        # The PV may change before or after the waveforms, by a scan or by a period or so.
        lag_s = max(rule.lag_s for rule in configured.follows.values())
        self._lag_ns = round(1e9 * max(lag_s, 1.5 / (config.repetition_hz or 10)))
        start_ns, end_ns = span.start_ns - self._lag_ns, span.end_ns + self._lag_ns
        self._changes = _changes(ArchiveSpan(span.url, start_ns, end_ns), configured)
        self._next = next(self._changes, None)
        self._why = "the timing PVs have no archived value yet"
        # When the timing last became this run's, or None while it is not.
        self._since_ns: int | None = None

    def objection(self, time_ns: int) -> str:
        """Why a pulse cannot be analysed with this run's timing, or "". Ask in order of time."""
        while self._next and self._next.time_ns <= time_ns + self._lag_ns:
            self._take(self._next)
            self._next = next(self._changes, None)
        settled = self._since_ns is not None and self._since_ns < time_ns - self._lag_ns
        return "" if settled else self._why

    def _take(self, change: _Change) -> None:
        if isinstance(change.config, str):
            self._since_ns, self._why = None, change.config
        elif not same_pulse(self._cavity, change.config.cavity):
            self._since_ns = None
            self._why = (
                f"the timing from {iso(change.time_ns)} is not that of the range's start; "
                "analyse its pulses as a range of their own"
            )
        elif self._since_ns is None:
            self._since_ns, self._why = change.time_ns, "the timing had only just been set"
