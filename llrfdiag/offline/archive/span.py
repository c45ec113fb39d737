"""What is asked of an appliance: its URL and a range of time."""

import os
import re
import time
from datetime import datetime
from typing import NamedTuple

from llrfdiag.appliance import RETRIEVAL
from llrfdiag.errors import UserError
from llrfdiag.formats.pulses import PulseSource
from llrfdiag.offline.times import iso, parse_time


class ArchiveSpan(NamedTuple):
    """The retrieval URL, and the first and last time wanted, in nanoseconds since 1970."""

    url: str
    start_ns: int
    end_ns: int

    def __str__(self) -> str:
        return f"{self.url} from {iso(self.start_ns)} to {iso(self.end_ns)}"


def source_of(
    pulses: PulseSource, start: str | datetime | None, end: str | datetime | None
) -> PulseSource | ArchiveSpan:
    """Tell an appliance's URL from a file, and check that only a URL has a range."""
    if not (isinstance(pulses, str) and re.match(r"\w\w+://", pulses)):
        if start is None and end is None:
            return pulses
        named = os.fspath(pulses) if isinstance(pulses, str | os.PathLike) else "a dict of arrays"
        raise UserError(
            f"--from and --to go with an appliance's URL, such as http://HOST:17668/retrieval, "
            f"and {named} is none"
        )
    url = RETRIEVAL.url(pulses)
    if start is None:
        raise UserError(f"{url} needs a range of time, such as --from '10 min ago' --to now")
    now_ns = time.time_ns()
    start_ns = parse_time(start, now_ns)
    end_ns = now_ns if end is None else parse_time(end, now_ns, start_ns)
    if end_ns <= start_ns:
        raise UserError(f"the range ends at {iso(end_ns)}, not after its start, {iso(start_ns)}")
    return ArchiveSpan(url, start_ns, end_ns)
