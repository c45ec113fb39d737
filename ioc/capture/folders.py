"""The capture files of one IOC: their names, and the bound on the space that they take."""

import re
import time
from collections.abc import Iterable, Sequence
from pathlib import Path

from llrfdiag.estimator.pulse import Pulse
from llrfdiag.formats.captures import CaptureInfo, write_capture

__all__ = ["CaptureFolders"]

# Only what is named like ours is counted and deleted, so renaming a capture keeps it for good.
_OURS = re.compile(r"\d{8}T\d{6}\.\d{3}Z-[a-z_]+\.h5")
_HEADER_BYTES = 32_000


class CaptureFolders:
    """Use it from one thread."""

    def __init__(self, state_dir: Path, cavities: Iterable[str], max_disk_mb: float) -> None:
        self._folders = {name: state_dir.absolute() / name / "captures" for name in cavities}
        self._max_bytes = max_disk_mb * 1e6

    def write(
        self, info: CaptureInfo, label: str, pulses: Sequence[Pulse], time_ns: Sequence[int]
    ) -> Path:
        """Make room and save a capture. Raises OSError, or ValueError if it can never fit."""
        size = len(pulses) * (max(pulse.samples.nbytes for pulse in pulses) + 16) + _HEADER_BYTES
        if size > self._max_bytes:
            raise ValueError(f"its {size / 1e6:.1f} MB are more than captures.max_disk_mb")
        self._prune(self._max_bytes - size)
        seconds, milliseconds = divmod(time.time_ns() // 10**6, 1000)
        stamp = time.strftime("%Y%m%dT%H%M%S", time.gmtime(seconds))
        path = self._folders[info.cavity_name] / f"{stamp}.{milliseconds:03}Z-{label}.h5"
        write_capture(path, info, pulses, time_ns)
        return path

    def _prune(self, allowed_bytes: float) -> None:
        holdings = [_files(folder) for folder in self._folders.values()]
        totals = [sum(size for _, size in files) for files in holdings]
        while sum(totals) > allowed_bytes:
            # From the cavity that holds most, so that a noisy one cannot push out the others'.
            greediest = totals.index(max(totals))
            path, size = holdings[greediest].pop(0)
            path.unlink(missing_ok=True)
            totals[greediest] -= size


def _files(folder: Path) -> list[tuple[Path, int]]:
    """Captures and their sizes, oldest first. A folder that cannot be read holds none."""
    try:
        for left_by_a_crash in folder.glob(".*.h5.partial"):
            left_by_a_crash.unlink()
        paths = sorted(path for path in folder.iterdir() if _OURS.fullmatch(path.name))
        return [(path, path.stat().st_size) for path in paths]
    except OSError:
        return []
