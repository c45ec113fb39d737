"""Shares out what three channels show among the four parts that can have moved them.

Forward, reflected and pickup all follow the forward chain, and each has one part of its own: the
two monitors and the receiver. Three numbers cannot fix four, so the fewest faults win.
"""

import cmath
import math
from typing import NamedTuple

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibration.record import Calibration

__all__ = ["Parts", "Shares", "attribute", "explanations"]


class Shares(NamedTuple):
    """Each part's drift, all in phase or all in gain. The forward chain's may be NaN."""

    forward_chain: float
    receiver_chain: float
    forward_monitor: float
    reflected_monitor: float


class Parts(NamedTuple):
    """Every part's drift of gain in nepers, and of phase in radians."""

    gains: Shares
    phases: Shares


def explanations(shares: Shares, period: float = math.inf) -> list[Shares]:
    """Every way to explain the same data with one of the four parts at rest. Phases wrap."""
    chain, receiver, forward, reflected = shares
    moves = [forward, reflected, receiver] + ([] if math.isnan(chain) else [-chain])
    moved = ((chain + m, receiver - m, forward - m, reflected - m) for m in moves)
    return [Shares(*(math.remainder(share, period) for share in each)) for each in moved]


def _surprise(shares: Shares) -> float:
    """Minus the log likelihood, if each part's drift has the heavy tails of a Cauchy law."""
    wander = (tuning.CHAIN_WANDER,) * 2 + (tuning.MONITOR_WANDER,) * 2
    pairs = zip(shares, wander, strict=True)
    return sum(math.log1p((share / usual) ** 2) for share, usual in pairs if share == share)


def _place(forward: float, pickup: float, reflected: float, period: float) -> Shares:
    """From forward against the command, and pickup and reflected against forward."""
    trusting_forward = Shares(forward, pickup, 0.0, reflected)
    if reflected == 0:
        return trusting_forward
    return min(explanations(trusting_forward, period), key=_surprise)


def attribute(
    calibration: Calibration, forward: complex, receiver: complex, apart: complex
) -> Parts:
    """Share out a pulse's drifts, from their zeros.

    Args:
        calibration: holds the zeros.
        forward: the forward wave against the command, in nepers and radians. It may be NaN.
        receiver: the pickup over the field at the coupler, as a ratio.
        apart: the reflected monitor against the forward one, in nepers and radians.
    """
    forward -= calibration.forward_zero
    pickup = cmath.log(receiver) - calibration.receiver_zero
    if not apart:
        return Parts(
            Shares(forward.real, pickup.real, 0.0, 0.0), Shares(forward.imag, pickup.imag, 0.0, 0.0)
        )
    return Parts(
        _place(forward.real, pickup.real, apart.real, math.inf),
        _place(forward.imag, pickup.imag, apart.imag, math.tau),
    )
