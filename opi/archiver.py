"""The list for the Archiver Appliance, and a client of its management interface."""

import json
import urllib.request
from typing import NamedTuple

from llrfdiag.ioc.appliance import FAILURES, MANAGEMENT
from llrfdiag.ioc.errors import UserError
from llrfdiag.ioc.pvs import CAVITY_PVS, IOC_PVS
from llrfdiag.opi.site import Site

__all__ = ["Outcome", "archive_requests", "submit"]

# For a monitored PV the period only sizes a buffer, which alarm changes need room in as well.
_HEADROOM = 5
_LEAST_PERIOD_S = 0.1
_TIMEOUT_S = 30
_BATCH = 500
_MAX_REPLY_BYTES = 1 << 24
_ACCEPTED = {"Archive request submitted", "Already submitted"}
_UNDER_WAY = {"Initial sampling", "Appliance assigned", "Being archived"}


class Outcome(NamedTuple):
    """What the appliance said to the request for one PV, and then of its status."""

    pv: str
    reply: str
    status: str

    @property
    def ok(self) -> bool:
        """Whether the PV is being archived, or on its way there."""
        return self.reply in _ACCEPTED and self.status in _UNDER_WAY


def archive_requests(site: Site) -> list[dict[str, str]]:
    """The body of an archivePV request. The appliance wants the period as a string."""
    groups = [(f"{name}:", CAVITY_PVS) for name in site.cavities]
    groups += [(process.infix, IOC_PVS) for process in site.processes]
    return [
        {
            "pv": f"{site.config.prefix}{infix}{record.suffix}",
            "samplingmethod": "MONITOR",
            "samplingperiod": str(max(record.archive_period_s / _HEADROOM, _LEAST_PERIOD_S)),
        }
        for infix, records in groups
        for record in records.values()
        if record.archive_period_s is not None
    ]


def submit(url: str, requests: list[dict[str, str]]) -> list[Outcome]:
    """Submit each PV, which does nothing to one that the appliance has, and ask for its status."""
    base = f"{MANAGEMENT.url(url)}/bpl"
    outcomes = []
    for start in range(0, len(requests), _BATCH):
        batch = requests[start : start + _BATCH]
        names = [request["pv"] for request in batch]
        replies = _post(f"{base}/archivePV", batch)
        statuses = _post(f"{base}/getPVStatus", names)
        outcomes += [
            Outcome(name, replies.get(name, "No reply"), statuses.get(name, "No status"))
            for name in names
        ]
    return outcomes


class _NoRedirect(urllib.request.HTTPRedirectHandler):
    """urllib would follow a redirect with a GET, dropping the list."""

    def redirect_request(self, *_: object, **__: object) -> None:
        return None


def _post(url: str, body: object) -> dict[str, str]:
    # The appliance compares the type as a whole, so it must not carry a charset.
    headers = {"Content-Type": "application/json"}
    request = urllib.request.Request(url, json.dumps(body).encode(), headers)
    try:
        with urllib.request.build_opener(_NoRedirect).open(request, timeout=_TIMEOUT_S) as reply:
            text = reply.read(_MAX_REPLY_BYTES)
    except FAILURES as error:
        raise MANAGEMENT.explain(url, error) from None
    try:
        return {item["pvName"]: str(item["status"]) for item in json.loads(text) if item}
    except (ValueError, TypeError, KeyError, RecursionError):
        raise UserError(
            f"{url} did not answer with a list of PVs and their status, but with {text[:80]!r}"
        ) from None
