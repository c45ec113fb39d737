"""Shares out what the channels show among the parts that can have moved them.

Forward, reflected and pickup all follow the forward chain, and each has one part of its own: the
two monitors and the receiver. Three numbers cannot fix four, so the fewest faults win.

A reference channel adds one number and two parts. The oscillator turns all four channels, and the
reference's cable turns it alone.

The oscillator or the cable is named only if the other would need the forward chain to have drifted
too, by 1 degree or more. A monitor's drift inside its dead zone shows in the chains, whose sigmas
allow for it.
"""

import math
from typing import NamedTuple

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration, ReferenceZero
from llrfdiag.estimator.compilable import compilable, mirrored
from llrfdiag.estimator.phasor import log, wrapped

# The parts of `Shares` that may be at rest: the two monitors, the receiver and the forward chain.
_RESTING = (2, 3, 1, 0)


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


@compilable
def _with_oscillator(shares: Shares, oscillator: float) -> Shares:
    """The same data, if the oscillator has drifted so far."""
    chain, receiver, forward, reflected, before, cable = shares
    more = oscillator - before
    return Shares(chain - more, receiver, forward, reflected, oscillator, cable - more)


@compilable
def _at_rest(shares: Shares, part: int) -> Shares:
    """The same data, if that one of the first four parts has not drifted."""
    chain, receiver, forward, reflected, oscillator, cable = shares
    m = shares[part] if part else -chain
    return Shares(chain + m, receiver - m, forward - m, reflected - m, oscillator, cable)


@compilable
def _wrapped(shares: Shares, period: float) -> Shares:
    a, b, c, d, e, f = shares
    first = wrapped(a, period), wrapped(b, period), wrapped(c, period)
    return Shares(*first, wrapped(d, period), wrapped(e, period), wrapped(f, period))


def explanations(shares: Shares, period: float = math.inf) -> list[Shares]:
    """Every way to explain the same data with as many parts at rest as it allows. Phases wrap."""
    drift, known = shares.oscillator + shares.reference_cable, not math.isnan(shares.forward_chain)
    causes = [_with_oscillator(shares, it) for it in (drift, 0.0)] if drift else [shares]
    found = [_at_rest(it, part) for it in causes for part in _RESTING if part or known]
    if (shares.oscillator or shares.reference_cable) and known:
        found += [_with_oscillator(it, it.oscillator + it.forward_chain) for it in found]
    return [_wrapped(each, period) for each in found]


@compilable
def _cost(shares: Shares, usual: Shares) -> float:
    """Minus the log likelihood, sum log(1 + (drift / usual wander)^2): a Cauchy law for each."""
    cost = 0.0
    for part in range(len(shares)):
        ratio = shares[part] / usual[part]
        cost += math.log1p(ratio * ratio) if ratio == ratio else 0.0
    return cost


@compilable
def _place(direct: Shares, period: float, usual: Shares) -> Shares:
    """The likeliest reading, from the one with the forward monitor and the oscillator at rest."""
    drift, best, least = direct.reference_cable, direct, math.inf
    if not (drift or direct.reflected_monitor):
        return direct
    for oscillator in (drift, 0.0):
        for part in _RESTING:
            if part == _RESTING[0] or (direct.reflected_monitor and not math.isnan(direct[part])):
                reading = _wrapped(_at_rest(_with_oscillator(direct, oscillator), part), period)
                cost = _cost(reading, usual)
                if cost < least:
                    best, least = reading, cost
    return best


@mirrored
class Attribution:
    """Shares out each pulse's drifts, from the calibration's zeros."""

    _forward_zero: complex
    _receiver_zero: complex
    # How far each part wanders when it is healthy.
    _usual: Shares

    def __init__(self, calibration: Calibration) -> None:
        self._forward_zero, self._receiver_zero = (
            calibration.forward_zero,
            calibration.receiver_zero,
        )
        chain, monitor = tuning.CHAIN_WANDER, tuning.MONITOR_WANDER
        zero = calibration.reference or ReferenceZero()
        cable = tuning.REFERENCE_WANDER + zero.scatter - zero.oscillator_scatter
        self._usual = Shares(chain, chain, monitor, monitor, chain + zero.oscillator_scatter, cable)

    @compilable
    def share(self, forward: complex, receiver: complex, apart: complex, reference: float) -> Parts:
        """Of the drifts that the channels show.

        forward: against the command, or NaN; and apart: the reflected monitor against the forward
        one; both in nepers and radians. receiver: the pickup over the field at the coupler, as a
        ratio. reference: against its zero in radians, or 0 without one.
        """
        forward -= self._forward_zero
        pickup = log(receiver) - self._receiver_zero
        gains = Shares(forward.real, pickup.real, 0.0, apart.real, 0.0, 0.0)
        phases = Shares(forward.imag, pickup.imag, 0.0, apart.imag, 0.0, reference)
        return Parts(_place(gains, math.inf, self._usual), _place(phases, math.tau, self._usual))
