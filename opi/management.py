"""A client of the Archiver Appliance's management interface."""

import json
import urllib.request
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urlencode

from llrfdiag.appliance import FAILURES, MANAGEMENT
from llrfdiag.errors import UserError

_TIMEOUT_S = 30
_BATCH = 500
_MAX_REPLY_BYTES = 1 << 24
_JSON, _FORM = "application/json", "application/x-www-form-urlencoded"

_Said = TypeVar("_Said")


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


def _scheme(item: dict[str, Any]) -> str:
    return "pva://" if item.get("usePVAccess") == "true" else "ca://"


def _batches(items: Sequence[_Said]) -> list[Sequence[_Said]]:
    return [items[start : start + _BATCH] for start in range(0, len(items), _BATCH)]


class Management:
    """Each method raises UserError if the appliance cannot be reached, or refuses."""

    def __init__(self, url: str) -> None:
        self._base = f"{MANAGEMENT.url(url)}/bpl"

    def submit(self, requests: Sequence[dict[str, str]]) -> dict[str, str]:
        """The reply for each PV. This does nothing to one that the appliance already has."""
        found: dict[str, PvStatus] = {}
        for batch in _batches(requests):
            found |= self._ask("archivePV", _status, json.dumps(batch))
        return {pv: status.text for pv, status in found.items()}

    def pending(self) -> dict[str, str]:
        """For each new PV that it is trying to connect to, ca:// or pva://."""
        return self._ask("getMetaGets", _scheme)

    def abort(self, pv: str) -> None:
        """Withdraw the request for a PV that is not archived yet."""
        self._request(f"abortArchivingPV?{urlencode({'pv': pv})}")

    def statuses(self, pvs: Sequence[str]) -> dict[str, PvStatus]:
        """The status of each PV."""
        found: dict[str, PvStatus] = {}
        for batch in _batches(pvs):
            # Release 1.1 ignores a list in JSON here. Every release reads a form.
            found |= self._ask("getPVStatus", _status, urlencode({"pv": ",".join(batch)}), _FORM)
        return {pv: found.get(pv, PvStatus("No status")) for pv in pvs}

    def pause(self, pvs: Sequence[str]) -> None:
        """Ask it to let go of these PVs. Their status shows when it has."""
        self._request("pauseArchivingPV", json.dumps(pvs))

    def resume(self, pvs: Sequence[str]) -> None:
        """Ask it to connect to paused PVs anew."""
        self._request("resumeArchivingPV", json.dumps(pvs))

    def monitor(self, pv: str, period_s: float) -> None:
        """Have an archived PV monitored, with this sampling period."""
        query = urlencode({"pv": pv, "samplingperiod": period_s, "samplingmethod": "MONITOR"})
        self._request(f"changeArchivalParameters?{query}")

    def _ask(
        self, action: str, read: Callable[[Any], _Said], body: str = "", kind: str = _JSON
    ) -> dict[str, _Said]:
        text = self._request(action, body, kind)
        try:
            return {item["pvName"]: read(item) for item in json.loads(text) if item}
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            raise UserError(
                f"{self._base}/{action} did not answer with a list of PVs and their status, "
                f"but with {text[:80]!r}"
            ) from None

    def _request(self, action: str, body: str = "", kind: str = _JSON) -> bytes:
        url = f"{self._base}/{action}"
        # The appliance compares the type as a whole, so it must not carry a charset.
        request = urllib.request.Request(url, body.encode() or None, {"Content-Type": kind})
        try:
            with urllib.request.build_opener(_NoRedirect).open(request, None, _TIMEOUT_S) as reply:
                text: bytes = reply.read(_MAX_REPLY_BYTES)
        except FAILURES as error:
            raise MANAGEMENT.explain(url, error) from None
        return text
