"""Takes PVs from their submission to an Archiver Appliance until each one is really archived."""

import enum
import time
from collections.abc import Sequence
from typing import NamedTuple

from llrfdiag.opi.archiver import SAMPLING_PERIOD_S, archive_requests
from llrfdiag.opi.management import Management, PvStatus

_SUBMITTED, _KNOWN = "Archive request submitted", "Already submitted"
# So many PVs are paused or withdrawn together, which keeps the gap in each one's archive short.
_PAUSED_AT_ONCE = 50
_PAUSE_TIMEOUT_S, _PAUSE_POLL_S = 10.0, 0.1


class Stage(enum.StrEnum):
    """How far a PV has come, in words that follow a count."""

    ARCHIVED = "archived"
    NEW = "not yet archived"
    DISCONNECTED = "disconnected"
    WRONG_PERIOD = "with a wrong period"
    PAUSED = "paused"
    FAILED = "refused or lost"

    @property
    def may_pass(self) -> bool:
        """Whether waiting may help."""
        return self in (Stage.NEW, Stage.DISCONNECTED, Stage.WRONG_PERIOD)


class PvOutcome(NamedTuple):
    """What was done for one PV, and what the appliance has said of it since."""

    pv: str
    action: str
    status: str
    stage: Stage


def _stage(status: PvStatus) -> Stage:
    if status.text in ("Initial sampling", "Appliance assigned"):
        return Stage.NEW
    if status.text != "Being archived":
        return Stage.PAUSED if status.text == "Paused" else Stage.FAILED
    # A shorter period is a larger buffer, which the site has chosen to give.
    if not status.monitored or status.period_s > SAMPLING_PERIOD_S:
        return Stage.WRONG_PERIOD
    return Stage.ARCHIVED if status.connected else Stage.DISCONNECTED


class Submission:
    """Submits the new PVs as it is made. Raises UserError if the appliance does not answer."""

    def __init__(self, management: Management, pvs: Sequence[str], scheme: str) -> None:
        self._management, self._scheme = management, scheme
        self._replies = dict.fromkeys(pvs, _KNOWN)
        # What each corrected PV had before. None is corrected twice.
        self._corrected: dict[str, str] = {}
        statuses = management.statuses(pvs)
        self._submit([pv for pv in pvs if _stage(statuses[pv]) is Stage.FAILED])

    def _submit(self, pvs: list[str]) -> None:
        if not pvs:
            return
        management, scheme = self._management, self._scheme
        replies = management.submit(archive_requests(pvs[:1], scheme))
        # Release 1.1 takes ca:// for part of the name. There, a bare name means Channel Access.
        if scheme + pvs[0] in replies:
            management.abort(scheme + pvs[0])
            scheme = ""
        replies |= management.submit(archive_requests([p for p in pvs if p not in replies], scheme))
        self._replies |= {pv: replies.get(pv, "No reply") for pv in pvs}

    def _renew(self, statuses: dict[str, PvStatus]) -> None:
        """An earlier request over the other protocol would stay, and keep ours out."""
        earlier = [
            pv
            for pv, status in statuses.items()
            if status.text == "Initial sampling" and self._replies[pv] == _KNOWN
        ]
        schemes = self._management.pending() if earlier else {}
        wrong = [pv for pv in earlier if schemes.get(pv, self._scheme) != self._scheme]
        for start in range(0, len(wrong), _PAUSED_AT_ONCE):
            batch = wrong[start : start + _PAUSED_AT_ONCE]
            try:
                for pv in batch:
                    self._management.abort(pv)
            finally:
                self._submit(batch)

    def advance(self) -> list[PvOutcome]:
        """Correct the PVs that are found with a wrong period, and say how each one stands."""
        statuses = self._management.statuses(list(self._replies))
        self._renew(statuses)
        wrong = [
            pv
            for pv, status in statuses.items()
            if _stage(status) is Stage.WRONG_PERIOD and pv not in self._corrected
        ]
        for start in range(0, len(wrong), _PAUSED_AT_ONCE):
            self._correct(wrong[start : start + _PAUSED_AT_ONCE])
        for pv in wrong:
            was = statuses[pv]
            self._corrected[pv] = f"{was.period_s:g} s" if was.monitored else "SCAN"
        statuses |= self._management.statuses(wrong)
        return [self._outcome(pv, status) for pv, status in statuses.items()]

    def _correct(self, pvs: list[str]) -> None:
        """Changed while it runs, a PV would lose its limits until the appliance's next start."""
        management, deadline_s = self._management, time.monotonic() + _PAUSE_TIMEOUT_S
        try:
            management.pause(pvs)
            while time.monotonic() < deadline_s and not self._are_paused(pvs):
                time.sleep(_PAUSE_POLL_S)
            for pv in pvs:
                management.monitor(pv, SAMPLING_PERIOD_S)
        finally:
            management.resume(pvs)

    def _are_paused(self, pvs: list[str]) -> bool:
        return all(_stage(each) is Stage.PAUSED for each in self._management.statuses(pvs).values())

    def _outcome(self, pv: str, status: PvStatus) -> PvOutcome:
        action, text = self._replies[pv], status.text
        stage = _stage(status) if action in (_SUBMITTED, _KNOWN) else Stage.FAILED
        if stage is Stage.WRONG_PERIOD:
            text += f", {'every' if status.monitored else 'SCAN'} {status.period_s:g} s"
        elif pv in self._corrected:
            action = f"Corrected from {self._corrected[pv]}"
        if stage is Stage.DISCONNECTED:
            text = "Disconnected"
        return PvOutcome(pv, action, text, stage)
