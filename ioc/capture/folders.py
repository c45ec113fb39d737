"""The capture files of one IOC: their names, and the bound on the space that they take."""

import collections
import contextlib
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from llrfdiag.estimator.pulse import Pulse
from llrfdiag.formats.atomic import replacing
from llrfdiag.formats.captures import CaptureInfo, write_capture

# Only what is named like ours is counted and deleted, so renaming a capture keeps it for good.
_OURS = re.compile(r"\d{8}T\d{6}\.\d{3}Z-([a-z_]+)\.h5")
_HEADER_BYTES = 32_000
# Beside a cavity's folder of captures. It holds the name of the latest first fault's capture.
_FIRST_FAULT = "first-fault"


class CaptureFolders:
    """Several threads may write at once, each for another cavity."""

    def __init__(self, state_dir: Path, cavities: Iterable[str], max_disk_mb: float) -> None:
        self._state_dir, self._max_bytes = state_dir.absolute(), max_disk_mb * 1e6
        self.cover(cavities)

    def cover(self, cavities: Iterable[str]) -> None:
        """From now on, count and delete the captures of just these."""
        self._folders = {name: self._state_dir / name / "captures" for name in cavities}

    def write(
        self,
        info: CaptureInfo,
        label: str,
        pulses: Sequence[Pulse],
        time_ns: Sequence[int],
        *,
        first: bool = False,
    ) -> Path:
        """Make room and save a capture. `first` is whether it holds a first fault.

        Raises OSError, or ValueError if it can never fit.
        """
        size = len(pulses) * (max(pulse.samples.nbytes for pulse in pulses) + 16) + _HEADER_BYTES
        path = self.make_room(info.cavity_name, label, size, first=first)
        write_capture(path, info, pulses, time_ns)
        return path

    def make_room(self, cavity: str, label: str, size: int, *, first: bool = False) -> Path:
        """The path for a new file of so many bytes. It raises as `write` does."""
        if size > self._max_bytes:
            raise ValueError(f"its {size / 1e6:.1f} MB are more than captures.max_disk_mb")
        folder = self._folders[cavity]
        for left_by_a_crash in folder.glob(".*.h5.partial"):
            left_by_a_crash.unlink()
        self._prune(self._max_bytes - size)
        seconds, milliseconds = divmod(time.time_ns() // 10**6, 1000)
        stamp = time.strftime("%Y%m%dT%H%M%S", time.gmtime(seconds))
        path = folder / f"{stamp}.{milliseconds:03}Z-{label}.h5"
        if first:
            with replacing(folder.with_name(_FIRST_FAULT)) as stream:
                stream.write(path.name.encode())
        return path

    def _prune(self, allowed_bytes: float) -> None:
        groups = collections.defaultdict[tuple[int, str, str], list[tuple[Path, int]]](list)
        held = collections.Counter[str | tuple[str, str]]()
        for cavity, folder in self._folders.items():
            for path, size, label, rank in _files(folder):
                groups[rank, cavity, label].append((path, size))
                held.update({"": size, cavity: size, (cavity, label): size})
        while held[""] > allowed_bytes:
            # The oldest of the cavity and label that hold most, so that a fault that keeps coming
            # back pushes out only its own captures.
            _, cavity, label = chosen = max(
                (key for key, files in groups.items() if files),
                key=lambda key: (-key[0], held[key[1]], held[key[1:]]),
            )
            path, size = groups[chosen].pop(0)
            path.unlink(missing_ok=True)
            held.subtract({"": size, cavity: size, (cavity, label): size})


def _files(folder: Path) -> Iterator[tuple[Path, int, str, int]]:
    """Captures with their size, label and rank, oldest first. An unreadable folder holds none.

    The rank is 2 for the first fault's, 1 for the first of each other label after it, and else 0.
    """
    first, labels = "", set()
    with contextlib.suppress(OSError, ValueError):
        first = folder.with_name(_FIRST_FAULT).read_text()
    for path in sorted(folder.glob("*.h5")):
        with contextlib.suppress(OSError):
            if ours := _OURS.fullmatch(path.name):
                if leads := "" < first <= path.name and ours[1] not in labels:
                    labels.add(ours[1])
                yield path, path.stat().st_size, ours[1], leads + (path.name == first)
