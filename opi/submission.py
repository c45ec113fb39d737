"""Takes PVs from their submission to an Archiver Appliance until each one is really archived."""

import enum
import time
from collections.abc import Sequence
from typing import NamedTuple

from llrfdiag.opi.archiver import SAMPLING_PERIOD_S
from llrfdiag.opi.management import Management, PvStatus

_ACCEPTED = {"Archive request submitted", "Already submitted"}
# So many PVs are paused together, which keeps the gap in each one's archive short.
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
    """Submits the requests as it is made. Raises UserError if the appliance does not answer."""

    def __init__(self, management: Management, requests: Sequence[dict[str, str]]) -> None:
        self._management = management
        replies = management.submit(requests)
        self._replies = {each["pv"]: replies.get(each["pv"], "No reply") for each in requests}
        # What each corrected PV had before. None is corrected twice.
        self._corrected: dict[str, str] = {}

    def advance(self) -> list[PvOutcome]:
        """Correct the PVs that are found with a wrong period, and say how each one stands."""
        statuses = self._management.statuses(list(self._replies))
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
        stage = _stage(status) if action in _ACCEPTED else Stage.FAILED
        if stage is Stage.WRONG_PERIOD:
            text += f", {'every' if status.monitored else 'SCAN'} {status.period_s:g} s"
        elif pv in self._corrected:
            action = f"Corrected from {self._corrected[pv]}"
        if stage is Stage.DISCONNECTED:
            text = "Disconnected"
        return PvOutcome(pv, action, text, stage)
