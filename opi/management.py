"""A client of the Archiver Appliance's management interface."""

import json
import urllib.request
from collections.abc import Sequence
from typing import Any, NamedTuple
from urllib.parse import urlencode

from llrfdiag.appliance import FAILURES, MANAGEMENT
from llrfdiag.errors import UserError

_TIMEOUT_S = 30
_BATCH = 500
_MAX_REPLY_BYTES = 1 << 24


class PvStatus(NamedTuple):
    """What the appliance says of a PV. All but `text` is known only while it is being archived."""

    text: str
    connected: bool = False
    monitored: bool = False
    period_s: float = 0.0


class _NoRedirect(urllib.request.HTTPRedirectHandler):
    """urllib would follow a redirect with a GET, dropping the list."""

    def redirect_request(self, *_: object, **__: object) -> None:
        return None


def _status(item: dict[str, Any]) -> PvStatus:
    connected, monitored = (item.get(key) == "true" for key in ("connectionState", "isMonitored"))
    return PvStatus(str(item["status"]), connected, monitored, float(item.get("samplingPeriod", 0)))


class Management:
    """Each method raises UserError if the appliance cannot be reached, or refuses."""

    def __init__(self, url: str) -> None:
        self._base = f"{MANAGEMENT.url(url)}/bpl"

    def submit(self, requests: Sequence[dict[str, str]]) -> dict[str, str]:
        """The reply for each PV. This does nothing to one that the appliance already has."""
        return {pv: status.text for pv, status in self._ask("archivePV", requests).items()}

    def statuses(self, pvs: Sequence[str]) -> dict[str, PvStatus]:
        """The status of each PV."""
        found = self._ask("getPVStatus", pvs)
        return {pv: found.get(pv, PvStatus("No status")) for pv in pvs}

    def pause(self, pvs: Sequence[str]) -> None:
        """Ask it to let go of these PVs. Their status shows when it has."""
        self._request("pauseArchivingPV", pvs)

    def resume(self, pvs: Sequence[str]) -> None:
        """Ask it to connect to paused PVs anew."""
        self._request("resumeArchivingPV", pvs)

    def monitor(self, pv: str, period_s: float) -> None:
        """Have an archived PV monitored, with this sampling period."""
        query = urlencode({"pv": pv, "samplingperiod": period_s, "samplingmethod": "MONITOR"})
        self._request(f"changeArchivalParameters?{query}")

    def _ask(self, action: str, items: Sequence[Any]) -> dict[str, PvStatus]:
        found: dict[str, PvStatus] = {}
        for start in range(0, len(items), _BATCH):
            text = self._request(action, items[start : start + _BATCH])
            try:
                found |= {item["pvName"]: _status(item) for item in json.loads(text) if item}
            except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
                raise UserError(
                    f"{self._base}/{action} did not answer with a list of PVs and their status, "
                    f"but with {text[:80]!r}"
                ) from None
        return found

    def _request(self, action: str, body: Sequence[Any] | None = None) -> bytes:
        url, data = f"{self._base}/{action}", None if body is None else json.dumps(body).encode()
        # The appliance compares the type as a whole, so it must not carry a charset.
        request = urllib.request.Request(url, data, {"Content-Type": "application/json"})
        try:
            with urllib.request.build_opener(_NoRedirect).open(request, None, _TIMEOUT_S) as reply:
                text: bytes = reply.read(_MAX_REPLY_BYTES)
        except FAILURES as error:
            raise MANAGEMENT.explain(url, error) from None
        return text
