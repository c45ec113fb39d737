"""Shares out what the channels show among the parts that can have moved them.

Forward, reflected and pickup all follow the forward chain, and each has one part of its own: the
two monitors and the receiver. Three numbers cannot fix four, so the fewest faults win.

A reference channel adds one number and two parts. The oscillator turns all four channels, and the
reference's cable turns it alone.
"""

import cmath
import math
from collections.abc import Iterable
from typing import NamedTuple

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration, ReferenceZero


class Shares(NamedTuple):
    """Each part's drift, all in phase or all in gain. The forward chain's may be NaN."""

    forward_chain: float
    receiver_chain: float
    forward_monitor: float
    reflected_monitor: float
    # Both are 0 without a reference, and for gains.
    oscillator: float = 0.0
    reference_cable: float = 0.0


class Parts(NamedTuple):
    """Every part's drift of gain in nepers, and of phase in radians."""

    gains: Shares
    phases: Shares


def _with_oscillator(shares: Shares, oscillator: float) -> Shares:
    """The same data, if the oscillator has drifted so far."""
    more = oscillator - shares.oscillator
    return Shares(shares[0] - more, *shares[1:4], oscillator, shares.reference_cable - more)


def _reference_readings(shares: Shares) -> list[Shares]:
    """With the reference's drift laid to the oscillator, and with it laid to the cable."""
    drift = shares.oscillator + shares.reference_cable
    return [_with_oscillator(shares, drift), _with_oscillator(shares, 0.0)] if drift else [shares]


def _monitor_readings(shares: Shares) -> list[Shares]:
    """With each in turn at rest: the two monitors, the receiver and the forward chain."""
    chain, receiver, forward, reflected, *rest = shares
    moves = [forward, reflected, receiver] + ([] if math.isnan(chain) else [-chain])
    return [Shares(chain + m, receiver - m, forward - m, reflected - m, *rest) for m in moves]


def _wrapped(readings: Iterable[Shares], period: float) -> list[Shares]:
    return [Shares(*(math.remainder(share, period) for share in each)) for each in readings]


def explanations(shares: Shares, period: float = math.inf) -> list[Shares]:
    """Every way to explain the same data with as many parts at rest as it allows. Phases wrap."""
    found = [each for it in _reference_readings(shares) for each in _monitor_readings(it)]
    if (shares.oscillator or shares.reference_cable) and not math.isnan(shares.forward_chain):
        found += [_with_oscillator(it, it.oscillator + it.forward_chain) for it in found]
    return _wrapped(found, period)


def _cost(shares: Shares, zero: ReferenceZero | None) -> float:
    """Minus the log likelihood, sum log(1 + (drift / usual wander)^2): a Cauchy law for each."""
    chain, monitor = tuning.CHAIN_WANDER, tuning.MONITOR_WANDER
    oscillator, cable = chain, tuning.REFERENCE_WANDER
    if zero:
        oscillator += zero.oscillator_scatter
        cable += zero.scatter - zero.oscillator_scatter
    pairs = zip(shares, Shares(chain, chain, monitor, monitor, oscillator, cable), strict=True)
    return sum(math.log1p((share / usual) ** 2) for share, usual in pairs if share == share)


def _place(direct: Shares, period: float, zero: ReferenceZero | None) -> Shares:
    """The likeliest reading, from the one with the forward monitor and the oscillator at rest."""
    readings = _reference_readings(direct)
    if direct.reflected_monitor:
        readings = [each for it in readings for each in _monitor_readings(it)]
    if len(readings) == 1:
        return direct
    return min(_wrapped(readings, period), key=lambda each: _cost(each, zero))


def attribute(
    calibration: Calibration, forward: complex, receiver: complex, apart: complex, reference: float
) -> Parts:
    """Share out a pulse's drifts, from the calibration's zeros.

    forward: against the command, or NaN; and apart: the reflected monitor against the forward one;
    both in nepers and radians. receiver: the pickup over the field at the coupler, as a ratio.
    reference: against its zero in radians, or 0 without one.
    """
    forward -= calibration.forward_zero
    pickup = cmath.log(receiver) - calibration.receiver_zero
    gains = Shares(forward.real, pickup.real, 0.0, apart.real, 0.0, 0.0)
    phases = Shares(forward.imag, pickup.imag, 0.0, apart.imag, 0.0, reference)
    if not (apart or reference):
        return Parts(gains, phases)
    return Parts(_place(gains, math.inf, None), _place(phases, math.tau, calibration.reference))
