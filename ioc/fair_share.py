"""Shares the event loop's time equally among the cavities, whenever there is too little of it."""

import collections
import time
from dataclasses import dataclass
from typing import Protocol

from llrfdiag.ioc.cpu_budget import CpuBudget

# Each cavity's CPU time in a round, and the most pulses that it takes between two looks at that.
_TURN_S, _MOST_PULSES = 0.002, 8


class Polled(Protocol):
    """A station."""

    def poll(self, most: int = ...) -> bool:
        """Take so many of the pulses that have arrived, and say whether more are waiting."""


@dataclass
class _Account:
    # Negative after a pulse that took longer than the turn.
    left_s: float = 0.0
    pulses: int = 1


class FairShare:
    """Deficit round robin. So the pulses that are dropped are those of the cavities that take most.

    A cavity whose pulse takes several turns sits out as many rounds. The searches of `budget` have
    their own bound, and do not count.
    """

    def __init__(self, budget: CpuBudget) -> None:
        self._budget = budget
        self._accounts = collections.defaultdict[Polled, _Account](_Account)

    def turn(self, station: Polled) -> bool:
        """As `poll`, for a round that follows one which left pulses waiting."""
        account, waiting = self._accounts[station], True
        account.left_s = min(account.left_s, 0.0) + _TURN_S
        while waiting and account.left_s > 0:
            before_s = self._clock_s()
            waiting = station.poll(account.pulses)
            taken_s = max(self._clock_s() - before_s, _TURN_S / _MOST_PULSES)
            account.left_s -= taken_s
            if waiting:
                account.pulses = max(1, min(_MOST_PULSES, int(account.pulses * _TURN_S / taken_s)))
        return waiting

    def forget(self, station: Polled) -> None:
        """It takes no more turns."""
        self._accounts.pop(station, None)

    def _clock_s(self) -> float:
        return time.thread_time() - self._budget.spent_s
