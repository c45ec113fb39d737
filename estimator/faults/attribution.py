"""Shares out what three channels show among the four parts that can have moved them.

Forward, reflected and pickup all follow the forward chain, and each has one part of its own: the
two monitors and the receiver. Three numbers cannot fix four, so the fewest faults win.
"""

import math
from typing import NamedTuple

__all__ = ["Shares", "explanations", "place"]

# Chains wander a little all the time and monitors hardly do, in radians or nepers.
_CHAIN_WANDER = math.radians(0.4)
_MONITOR_WANDER = math.radians(0.15)


class Shares(NamedTuple):
    """Each part's drift, all in phase or all in gain. The forward chain's may be NaN."""

    forward_chain: float
    receiver_chain: float
    forward_monitor: float
    reflected_monitor: float


def explanations(shares: Shares, period: float = math.inf) -> list[Shares]:
    """Every way to explain the same data with one of the four parts at rest. Phases wrap."""
    chain, receiver, forward, reflected = shares
    moves = [forward, reflected, receiver] + ([] if math.isnan(chain) else [-chain])
    moved = ((chain + m, receiver - m, forward - m, reflected - m) for m in moves)
    return [Shares(*(math.remainder(share, period) for share in each)) for each in moved]


def _surprise(shares: Shares) -> float:
    wander = (_CHAIN_WANDER, _CHAIN_WANDER, _MONITOR_WANDER, _MONITOR_WANDER)
    pairs = zip(shares, wander, strict=True)
    return sum(math.log1p((share / usual) ** 2) for share, usual in pairs if share == share)


def place(forward: float, pickup: float, reflected: float, period: float = math.inf) -> Shares:
    """From forward against the command, and pickup and reflected against forward."""
    trusting_forward = Shares(forward, pickup, 0.0, reflected)
    if reflected == 0:
        return trusting_forward
    return min(explanations(trusting_forward, period), key=_surprise)
