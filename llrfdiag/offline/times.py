"""Times as people type them and as results show them. Inside, a time is nanoseconds since 1970."""

import functools
import re
import time
from datetime import UTC, datetime, timedelta
from typing import Literal

from llrfdiag.errors import UserError
from llrfdiag.ioc.inputs.matcher import is_zero

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LAST_NS = 2**63 - 1
_UNITS = {
    1: ("s", "sec", "secs", "second", "seconds"),
    60: ("m", "min", "mins", "minute", "minutes"),
    3600: ("h", "hr", "hrs", "hour", "hours"),
    86400: ("d", "day", "days"),
    604800: ("w", "week", "weeks"),
}
_SECONDS_IN = {name: seconds for seconds, names in _UNITS.items() for name in names}
_SPAN = re.compile(
    r"(?P<sign>[-+]|now ?-)? ?(?P<count>\d{1,12}(\.\d+)?) ?(?P<unit>[a-z]+?)(?P<ago> ?ago)?"
)
# Python would take any character between date and time, and so read a date's zone as its hour.
_ISO = re.compile(r"\d{4}-?(\d\d-?\d\d|W\d\d-?\d)([T ].+)?")


def dated(time_ns: int | None) -> int | None:
    """A pulse's time if it is a date. One from before EPICS' epoch of 1990 is only a counter."""
    return None if time_ns is None or is_zero(time_ns) or time_ns > _LAST_NS else time_ns


@functools.lru_cache(maxsize=1)
def _second(time_s: int) -> str:
    return (_EPOCH + timedelta(seconds=time_s)).isoformat().removesuffix("+00:00")


def iso(time_ns: int, unit: Literal["milliseconds", "microseconds"] = "milliseconds") -> str:
    """ISO 8601 in UTC, as in 2026-12-20T04:14:02.495Z."""
    time_s, part_ns = divmod(time_ns, 10**9)
    return f"{_second(time_s)}.{str(10**9 + part_ns)[1 : 4 if unit == 'milliseconds' else 7]}Z"


def _absolute(moment: datetime) -> int:
    if moment.tzinfo is None:
        one, other = (moment.replace(fold=fold).astimezone() for fold in (0, 1))
        if one != other:
            raise UserError(
                f"{moment} comes twice or never in local time, since the clocks change then; "
                f"add its zone, as in {one.isoformat()}"
            )
        moment = one
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000


def _typed(text: str, now_ns: int, after_ns: int | None) -> int:
    text = " ".join(text.split())
    if text.lower() == "now":
        return now_ns
    # A capital M might be meant as months.
    span = None if text.endswith(("M", "M ago")) else _SPAN.fullmatch(text.lower())
    if span and span["unit"] in _SECONDS_IN:
        span_ns = round(float(span["count"]) * _SECONDS_IN[span["unit"]] * 1e9)
        if span["sign"] != "+":
            return now_ns - span_ns
        if after_ns is not None and not span["ago"]:
            return after_ns + span_ns
    text = re.sub(r" ?(UTC|Z)$", "Z", text.upper())
    if not _ISO.fullmatch(text):
        raise ValueError(text)
    return _absolute(datetime.fromisoformat(text))


def parse_time(
    given: str | datetime, now_ns: int | None = None, after_ns: int | None = None
) -> int:
    """ISO 8601, "now", "10 min ago", or "+30 s" from `after_ns`. Without a zone, a time is local.

    Raises UserError.
    """
    try:
        if isinstance(given, datetime):
            time_ns = _absolute(given)
        else:
            time_ns = _typed(str(given), time.time_ns() if now_ns is None else now_ns, after_ns)
    except UserError:
        raise
    except (ValueError, OverflowError, OSError):
        later = "" if after_ns is None else ", +30s (after the start)"
        raise UserError(
            f"{str(given)!r} is not a time; give one as 2026-12-20T04:14:02Z, "
            f"'2026-12-20 05:14' (local time), '10 min ago'{later} or now"
        ) from None
    if dated(time_ns) is None:
        raise UserError(f"{str(given)!r} is not between the years 1990 and 2262")
    return time_ns
