"""The post-mortem files: how many are saved and how large, and their writing."""

import asyncio
import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from llrfdiag.config import Captures
from llrfdiag.estimator.linac.evidence import Why
from llrfdiag.formats.atomic import replacing
from llrfdiag.formats.postmortems import PostMortem, postmortem_image
from llrfdiag.ioc.capture.folders import CaptureFolders
from llrfdiag.ioc.clock import AwakeClock
from llrfdiag.ioc.history.database import LINAC_FOLDER
from llrfdiag.ioc.linac.guard import Guard
from llrfdiag.ioc.linac.roster import missing_in_words
from llrfdiag.ioc.pvs.to_linac import MOST_PULSE_BYTES
from llrfdiag.ioc.records import AlarmStatus, Completion, Record, Severity
from llrfdiag.ioc.storage.folder import StateFolder
from llrfdiag.ioc.storage.saver import cause
from llrfdiag.ioc.storage.worker import Worker

_log = logging.getLogger(__name__)
# So many may be on their way or wait for the disk.
_MOST_WAITING = 3
# A storm of trips gets this many files at once, and then one in so many seconds.
_BURST, _SPACING_S = 10, 60.0
# A trip after this long without one begins a storm, and its file is the last to be deleted.
_CALM_S = 600.0
# A file takes at most this share of the disk's bound, so that the first and the latest both fit.
# It is built in memory, which bounds it too.
_DISK_SHARE, _MOST_BYTES = 1 / 3, 10**8


@dataclass
class PendingFile:
    """Room for one post-mortem. `done` ends once it is saved, has failed or is overdue."""

    # For each station's pulses.
    most_bytes: int
    first: bool
    done: Completion
    on_saved: Callable[[Path], object] = lambda _: None
    on_lost: Callable[[str], object] = lambda _: None
    content: tuple[PostMortem, Mapping[str, bytes]] | None = None
    outcome: tuple[Path, PostMortem] | Exception | None = None


class PostMortemFiles:
    """`text` is the record that says how the last one went."""

    def __init__(
        self,
        settings: Captures,
        stations: int,
        text: Record,
        clock: AwakeClock,
        folder: StateFolder,
        folders: CaptureFolders,
        worker: Worker,
    ) -> None:
        self._text, self._clock, self._folders = text, clock, folders
        self._file_bytes = min(_DISK_SHARE * 1e6 * settings.max_disk_mb, _MOST_BYTES)
        # How many share the room in a file.
        self.stations = stations
        path = folder.path / "captures"
        self._saver = folder.add("a post-mortem", path, self._write, worker, self._follow)
        self._pending: list[PendingFile] = []
        self._tripped_s = self._rested_s = -math.inf
        self._why_off, self._guard = "", Guard()
        if not settings.enabled:
            self.switch_off("Captures are switched off in the configuration")

    @property
    def is_on(self) -> bool:
        """Whether any are saved."""
        return not self._why_off

    def switch_off(self, why: str) -> None:
        """Save none from now on."""
        self._why_off = self._say(why)

    def reserve(self, why: Why) -> PendingFile:
        """Room for a file, to be given to `save`. Raises ValueError if there is none."""
        if self._why_off:
            raise ValueError(self._why_off)
        now_s, first, refusal = self._clock.now_s, False, ""
        if why is not Why.BUTTON:
            first, self._tripped_s = now_s > self._tripped_s + _CALM_S, now_s
            if self._rested_s - now_s > (_BURST - 1) * _SPACING_S:
                refusal = "Not saved: the trips keep coming"
        if len(self._pending) >= _MOST_WAITING:
            refusal = "Not saved: the post-mortems before it are not written yet"
        if refusal:
            _log.warning("a post-mortem: %s", self._say(refusal, Severity.MINOR))
            raise ValueError(refusal)
        if why is not Why.BUTTON:
            self._rested_s = max(self._rested_s, now_s) + _SPACING_S
        done = asyncio.get_running_loop().create_future()
        most_bytes = min(math.ceil(self._file_bytes / self.stations), MOST_PULSE_BYTES)
        self._pending.append(PendingFile(most_bytes, first, done))
        self._say("Gathering the stations' pulses")
        return self._pending[-1]

    def save(self, file: PendingFile, content: PostMortem, parts: Mapping[str, bytes]) -> None:
        """Have it written. Without any station's pulses, it is not."""
        if parts:
            file.content = content, parts
            self._saver.save()
        else:
            self.abandon(file, f"there are no pulses. {missing_in_words(content.missing)}")
        self._follow()

    def abandon(self, file: PendingFile, why: str) -> None:
        """Give back the room of one that will not be written."""
        file.outcome = ValueError(why)
        self._follow()

    def _write(self) -> None:
        """A file that the disk refuses is not tried again."""
        for it in self._pending.copy():
            if it.content and not it.outcome:
                try:
                    written, image = postmortem_image(*it.content)
                    label = "request" if written.occasion.why is Why.BUTTON else "trip"
                    path = self._folders.make_room(LINAC_FOLDER, label, len(image), first=it.first)
                    with replacing(path) as stream:
                        stream.write(image)
                    it.outcome = path, written
                except Exception as error:
                    it.outcome = error

    def _follow(self) -> None:
        for it in self._pending.copy():
            if outcome := it.outcome:
                self._pending = [other for other in self._pending if other is not it]
                with self._guard:
                    self._written(it, outcome)
            elif it.content and self._saver.problem and not it.done.done():
                self._end(it, self._say(f"Not saved yet: {self._saver.problem}", Severity.MAJOR))

    def _written(self, file: PendingFile, outcome: tuple[Path, PostMortem] | Exception) -> None:
        if isinstance(outcome, Exception):
            _log.error("a post-mortem was not saved: %s", outcome)
            self._end(file, failure := self._say(f"Not saved: {cause(outcome)}", Severity.MAJOR))
            file.on_lost(failure)
            return
        path, written = outcome
        _log.info("saved %s", path)
        text = f"Saved {len(written.saved)} of {len(written.layout.cavities)} stations."
        self._say(f"{text} {missing_in_words(written.missing)}".rstrip())
        self._end(file, "")
        file.on_saved(path)

    def _end(self, file: PendingFile, failure: str) -> None:
        if not file.done.done():
            file.done.set_result(failure)

    def _say(self, text: str, severity: int = Severity.NO_ALARM) -> str:
        self._text.post(text, severity, AlarmStatus.STATE if severity else 0)
        return text
