"""The kinds of element that a record holds, and what a display needs to know of them."""

from collections.abc import Sequence
from typing import NamedTuple

from llrfdiag.ioc.records.alarm import Limits

# Numbered as EPICS numbers them.
STRING, SHORT, FLOAT, ENUM, CHAR, LONG, DOUBLE = range(7)


class Properties(NamedTuple):
    """What a display needs to know of a value."""

    units: str = ""
    precision: int = 0
    display: tuple[float, float] = (0.0, 0.0)
    limits: Limits | None = None
    states: Sequence[str] = ()


def cut(text: str, size: int) -> bytes:
    """At most `size` bytes of a text, ending on a whole character."""
    return text.encode(errors="replace")[:size].decode(errors="ignore").encode()
