"""Says on standard error how far a long analysis has come."""

import contextlib
import functools
import logging
import sys
import time
from pathlib import Path

from llrfdiag.formats.pulses import Recording
from llrfdiag.formats.readers.arrays import ArrayReader
from llrfdiag.formats.readers.opening import open_reader
from llrfdiag.offline.archive.recording import ArchivedPulses
from llrfdiag.offline.job import Job
from llrfdiag.offline.times import iso

_log = logging.getLogger(__name__)

_FIRST_S, _EVERY_S = 2.0, 10.0


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Progress:
    """It logs whole lines, which garble neither a log file nor a screen that a pipe also writes."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._started_s = self._due_s = 0.0

    @functools.cached_property
    def _total(self) -> int | None:
        """The pulses in a file of arrays. A text table would have to be read to its end."""
        recording = self._job.recording
        if not isinstance(recording, Recording):
            return None
        name = self._job.config.inputs.sources[0] if recording.uses_inputs else "pickup"
        # A file that has since been moved is still being read, and only its total is lost.
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            reader, _ = open_reader(Path(recording.label), stack)
            if isinstance(reader, ArrayReader) and (variable := reader.variable(name)):
                return variable.shape[0]
        return None

    def step(self, done: int, time_ns: int | None) -> None:
        """Take note that `done` pulses are analysed, the last of them of that time."""
        now_s = time.monotonic()
        if done == 1:
            # The first pulse may have waited for the compiler, and says nothing of the pace.
            self._started_s, self._due_s = now_s, now_s + _FIRST_S
        elif now_s >= self._due_s:
            self._due_s = now_s + _EVERY_S
            # Rows that are still buffered must not be cut in two where both streams meet.
            sys.stdout.flush()
            _log.info("%s", self._words(done, time_ns, now_s - self._started_s))

    def _words(self, done: int, time_ns: int | None, elapsed_s: float) -> str:
        recording, share = self._job.recording, 0.0
        words = f"{done} pulses analysed"
        if isinstance(recording, ArchivedPulses) and time_ns:
            _, start_ns, end_ns = recording.span
            share = (time_ns - start_ns) / (end_ns - start_ns)
        elif self._total:
            words, share = f"{done} of {self._total} pulses analysed", done / self._total
        if time_ns:
            words += f", up to {iso(time_ns)}"
        if 0 < share < 1:
            left = _duration(elapsed_s * (1 - share) / share)
            words += f": {int(100 * share)} %, about {left} left"
        return words
