"""A range of an archive as a recording: its waveforms go through the IOC's own matcher.

The PVs' replies are read side by side and merged by time, so that the matcher meets the waveforms
as it would live. A waveform's timestamp also stands for the time of its arrival.

A static command has the value last archived before each pulse, however long ago.
"""

import contextlib
import heapq
import itertools
import logging
import math
from collections.abc import Iterator
from typing import NamedTuple

from llrfdiag.config import CavityConfig
from llrfdiag.config.inputs import auxiliary_of, column_of, is_static
from llrfdiag.errors import UserError
from llrfdiag.formats.decoding import DecodeError, Decoder
from llrfdiag.formats.pulses import RecordedPulse
from llrfdiag.ioc.inputs.events import Matching, PulseLoss, ReceivedPulse
from llrfdiag.ioc.inputs.matcher import Matcher
from llrfdiag.offline.archive.bursts import Bursts
from llrfdiag.offline.archive.losses import Lost, LostPulses
from llrfdiag.offline.archive.padding import seems_padded, unpadded
from llrfdiag.offline.archive.retrieval import ArchivedSample, samples
from llrfdiag.offline.archive.span import ArchiveSpan
from llrfdiag.offline.archive.timing import TimingWatch, timed_at_start
from llrfdiag.offline.times import iso

_log = logging.getLogger(__name__)

# Waveforms that are matched by pulse ID may be stamped by different clocks, this far apart.
_CLOCKS_APART_S = 1.0


class _Update(NamedTuple):
    """A source's sample, or None where a static one was lost. A static one sorts first."""

    time_ns: int
    pulsed: bool
    source: int
    sample: ArchivedSample | None


def _check_inputs(config: CavityConfig) -> None:
    if not config.inputs.sources:
        raise UserError(f"cavity {config.name} has no inputs, so there are no PVs to ask for")
    for row, channel in config.inputs.by_channel.items():
        if channel.complex or any(column_of(name) is not None for name in channel.sources):
            raise UserError(
                f"cavity {config.name}: inputs.{row}.{'complex' if channel.complex else 'column'} "
                "is for a variable in a file, but an appliance needs the names of PVs"
            )


class ArchivedPulses:
    """It can be gone through more than once, and asks the appliance anew each time.

    `losses` counts those of the latest time through. `config` has the timing of the range's start.
    """

    capture = None

    def __init__(self, span: ArchiveSpan, config: CavityConfig) -> None:
        _check_inputs(config)
        self.span = span
        self.label = str(span)
        self.losses = LostPulses()
        timed = timed_at_start(span, config)
        self.config = timed or config.for_recordings()
        self._followed = config if timed else None
        self._matching = Matching.of(config.match)
        self._decode = Decoder(config.inputs)
        self.channels = tuple(config.inputs.by_channel)
        self._padding_checked = False
        self._missed: set[str] = set()
        self._bursts = Bursts()
        # The last pulse of the range may have waveforms that are stamped after its end.
        apart_s = _CLOCKS_APART_S if self._matching.mask else self._matching.tolerance_s
        self._until_ns = span.end_ns + round(apart_s * 1e9)

    def __iter__(self) -> Iterator[RecordedPulse]:
        self.losses.by_cause.clear()
        found = False
        watch = self._followed and TimingWatch(self.span, self._followed, self.config)
        for event, time_ns in self._matched():
            if isinstance(event, PulseLoss):
                self.losses.add(event, time_ns)
            elif event.time_ns > self.span.end_ns:
                continue
            elif watch and (why := watch.objection(event.time_ns)):
                self.losses.count(Lost("timing", why, event.time_ns, 1))
            elif recorded := self._decoded(event):
                found = True
                self._bursts.add(event.time_ns)
                yield recorded
        if not found:
            worst = max(self.losses.by_cause.values(), key=lambda lost: lost.pulses, default=None)
            why = f" of {self.losses.pulses}: {worst}" if worst else "; widen the range"
            raise UserError(f"{self.label}: there is no whole pulse{why}")

    def _decoded(self, pulse: ReceivedPulse) -> RecordedPulse | None:
        if not self._padding_checked:
            self._padding_checked = True
            if seems_padded(self.config, pulse.arrays[0]):
                _log.warning(
                    "%s ends in more zeros than its command explains. If it is shorter than its "
                    "NELM, the appliance has padded it and the channels are cut at the wrong "
                    "places: make NELM its length, or pack drive first",
                    self.config.inputs.packed,
                )
        try:
            arrays = unpadded(self.config, pulse.arrays)
            return RecordedPulse(self._decode(arrays), pulse.time_ns)
        except DecodeError as error:
            self.losses.count(Lost("decoding", str(error), pulse.time_ns, 1))
            return None

    def _updates(self, source: int, pv: str) -> Iterator[_Update]:
        """As `_archived`, but the range may be from before an auxiliary channel was archived."""
        try:
            yield from self._archived(source, pv)
        except UserError as error:
            if not (channel := auxiliary_of(pv)):
                raise
            if channel not in self._missed:
                self._missed.add(channel)
                _log.warning("going on without the %s: %s", channel, error)

    def _archived(self, source: int, pv: str) -> Iterator[_Update]:
        """One PV's samples. Raises UserError if it has none for the range."""
        pulsed, latest_ns = not is_static(pv), None
        stream = samples(self.span.url, pv, self.span.start_ns, self._until_ns)
        with contextlib.closing(stream):
            for sample in stream:
                if sample.values.ndim == 0:
                    raise UserError(f"{pv} is archived as a single number, not as a waveform")
                if sample.outage_ns and sample.outage_ns[1] >= self.span.start_ns:
                    self.losses.note_outage(pv, sample.outage_ns)
                    # Meanwhile a static value may have changed unseen.
                    lost_ns = sample.outage_ns[0]
                    if not pulsed and latest_ns and latest_ns < lost_ns < sample.time_ns:
                        yield _Update(lost_ns, pulsed, source, None)
                latest_ns = sample.time_ns
                yield _Update(latest_ns, pulsed, source, sample)
        if latest_ns is None:
            raise UserError(f"{self.label}: nothing of {pv} is archived up to the range's end")
        if pulsed and latest_ns < self.span.start_ns:
            remedy = ""
            if (drive := self.config.inputs.by_channel.get("drive")) and pv in drive.sources:
                remedy = ". If it is posted only when it changes, give drive static: true"
            raise UserError(
                f"{self.label}: {pv} has no sample in the range; "
                f"its last before it is of {iso(latest_ns)}{remedy}"
            )

    def _matched(self) -> Iterator[tuple[ReceivedPulse | PulseLoss, int]]:
        """Each pulse or loss, with the time that the reading has reached."""
        sources, (_, start_ns, end_ns) = self.config.inputs.sources, self.span
        matcher = Matcher(sources, self._matching, self.config.repetition_hz)
        waiting = matcher.groups.open
        reached_ns = start_ns
        for source in (index for index, pv in enumerate(sources) if auxiliary_of(pv)):
            # The range's first pulse waits for these too, even if that is their first.
            matcher.connect(source, start_ns, 0.0)
        for update in heapq.merge(*(self._updates(*each) for each in enumerate(sources))):
            unfinished = itertools.chain(waiting, *(it.waiting for it in matcher.optional.values()))
            if update.time_ns > end_ns and all(group.stamp_ns > end_ns for group in unfinished):
                break
            reached_ns = min(update.time_ns, end_ns)
            self._offer(matcher, update)
            yield from ((event, reached_ns) for event in matcher.events)
            matcher.events.clear()
        # A pulse that begins after the range is not ours to miss.
        waiting[:] = [group for group in waiting if group.stamp_ns <= end_ns]
        matcher.idle(math.inf)
        yield from ((event, reached_ns) for event in matcher.events)

    def _offer(self, matcher: Matcher, update: _Update) -> None:
        time_ns, pulsed, source, sample = update
        arrived_s = (time_ns - self.span.start_ns) * 1e-9
        if sample is None:
            matcher.static.forget(source)
        elif pulsed and time_ns < self.span.start_ns:
            # Like the value that a PV holds as it connects, it is of a pulse that is over.
            matcher.connect(source, time_ns, arrived_s)
        else:
            matcher.add(source, time_ns, arrived_s, sample.values, sample.invalid)
