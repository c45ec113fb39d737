"""One PV's samples from an Archiver Appliance, read as they arrive.

The appliance answers `getData.json` with a line for each sample, in order of time:

    [
    { "meta": { "name": "RF:CAV:I" },
    "data": [
    { "secs": 1797740042, "val": [0.1,NaN], "nanos": 395464455, "severity":0, "status":0 },
    ...
    ] }
     ]

Only one line is held at a time. The first sample is the last one at or before the range's start.
"""

import json
import logging
import re
import urllib.error
import urllib.request
from collections.abc import Generator, Iterator
from http.client import HTTPResponse
from typing import Any, NamedTuple
from urllib.parse import urlencode

import numpy as np

from llrfdiag.appliance import FAILURES, RETRIEVAL, cause_of
from llrfdiag.config.names import parse_name
from llrfdiag.errors import UserError
from llrfdiag.estimator.channels import CHANNELS
from llrfdiag.estimator.model import MAX_SAMPLES, FloatArray
from llrfdiag.offline.times import dated, iso

_log = logging.getLogger(__name__)

# An appliance may search its slowest store for a while before it answers.
_TIMEOUT_S = 60
# Requests in a row that may break off without bringing a new sample.
_ATTEMPTS = 3
# A packed PV has I and Q of every channel, and a value takes up to 25 characters.
_LONGEST_LINE = 2 * len(CHANNELS) * 25 * MAX_SAMPLES
# Every appliance answers for this name.
_PING_PV = "ArchApplPingPV"
_INVALID = 3
# The lines around the samples. The appliance does not escape what it puts in "meta".
_FRAME = re.compile(rb'|\[|\{ ?"meta".*,|"data": ?\[|\] ?\},?')


class ArchivedSample(NamedTuple):
    """One archived update. `outage_ns` is when the appliance had lost the PV, just before it."""

    time_ns: int
    values: FloatArray
    invalid: bool = False
    outage_ns: tuple[int, int] | None = None


class NotArchived(UserError):
    """The appliance does not know a PV."""

    pv: str


class _BrokeOff(Exception):
    """The reply ended before its last line."""


def _get(base: str, pv: str, **query: str) -> HTTPResponse:
    # A cluster may redirect to the member that has the PV, which urllib follows.
    url = f"{base}/data/getData.json?{urlencode({'pv': pv, **query})}"
    reply: HTTPResponse = urllib.request.urlopen(url, timeout=_TIMEOUT_S)
    return reply


def _archived_name(name: str) -> str:
    """The appliance knows a PV by its bare name, whichever protocol it reads it with."""
    _, pv, path = parse_name(name)
    if path not in ((), ("value",)):
        raise UserError(
            f"{name} is a field of a structure, which cannot be read from an appliance. "
            "Archive each waveform as a PV of its own, and name those under inputs"
        )
    return pv


def _request(base: str, pv: str, start_ns: int, end_ns: int) -> HTTPResponse:
    # The range is sent in whole milliseconds, rounded outward.
    span = {"from": iso(start_ns), "to": iso(end_ns + 999_999)}
    try:
        try:
            return _get(base, pv, **span)
        except urllib.error.HTTPError as error:
            if error.code != 404:
                raise
            error.close()
        # A wrong URL gives the same status as an unknown PV.
        _get(base, _PING_PV).close()
    except FAILURES as error:
        raise RETRIEVAL.explain(base, error) from None
    absent = NotArchived(
        f"{base} does not archive {pv}. Check its name under inputs. "
        "llrfdiag archive submits only the results, so the waveforms must be added to the appliance"
    )
    absent.pv = pv
    raise absent


def _outage(fields: Any) -> tuple[int, int] | None:
    """The first sample after a reconnection says, in whole seconds, when the PV was away."""
    try:
        lost, regained = (int(fields[f"cnx{key}epsecs"]) * 10**9 for key in ("lost", "regained"))
    except (KeyError, TypeError, ValueError):
        return None
    return (lost, regained) if dated(lost) and dated(regained) else None


def _sample(base: str, pv: str, line: bytes) -> ArchivedSample:
    try:
        item = json.loads(line.removesuffix(b","))
        time_ns, value = int(item["secs"]) * 10**9 + int(item["nanos"]), item["val"]
        invalid = item.get("severity", 0) >= _INVALID
        if not 0 <= time_ns < 2**63:
            raise ValueError(time_ns)
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
        raise UserError(
            f"{base} did not answer with the samples of {pv}, but with {line[:80]!r}"
        ) from None
    try:
        values = np.array(value)
    except ValueError:
        values = np.array(None)
    if values.dtype.kind not in "iuf" or values.ndim > 1:
        raise UserError(f"{base}: {pv} does not hold numbers; check its name in the configuration")
    return ArchivedSample(time_ns, values.astype(np.float64), invalid, _outage(item.get("fields")))


def _read(base: str, pv: str, reply: HTTPResponse) -> Iterator[ArchivedSample]:
    while True:
        try:
            whole = reply.readline(_LONGEST_LINE)
        except FAILURES as error:
            raise _BrokeOff(cause_of(error)) from None
        line = whole.strip()
        if line == b"]" and whole.endswith(b"\n"):
            return
        if len(whole) == _LONGEST_LINE:
            raise UserError(f"{base}: {pv} is past the limit of {MAX_SAMPLES} samples a pulse")
        if not whole.endswith(b"\n") and line[:1] in b'[]{"':
            raise _BrokeOff("the connection was closed")
        if not _FRAME.fullmatch(line):
            yield _sample(base, pv, line)


def samples(
    base: str, pv: str, start_ns: int, end_ns: int
) -> Generator[ArchivedSample, None, None]:
    """The samples of a range, after the last one before it. `base` is the retrieval URL.

    A reply that breaks off is asked for again from its last sample: a server hangs up on a client
    that keeps it waiting, as one does whose output goes to a pager. Raises UserError.
    """
    pv, latest_ns, failures = _archived_name(pv), -1, 0
    while True:
        resumed_ns = latest_ns
        try:
            with _request(base, pv, min(max(start_ns, latest_ns), end_ns), end_ns) as reply:
                for sample in _read(base, pv, reply):
                    if sample.time_ns > resumed_ns:
                        latest_ns, failures = max(latest_ns, sample.time_ns), 0
                        yield sample
            return
        except _BrokeOff as error:
            failures += 1
            reached = iso(max(start_ns, latest_ns))
            if failures == _ATTEMPTS:
                raise UserError(
                    f"{base}: the reply for {pv} broke off {_ATTEMPTS} times at {reached} "
                    f"({error}), so the rest of the range is not read. The appliance's log may "
                    "have the cause; a later start would skip the place"
                ) from None
            _log.debug("the reply for %s broke off at %s (%s); asking again", pv, reached, error)
