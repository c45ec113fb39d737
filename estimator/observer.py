"""One step of the extended state observer (Baker et al., LA-UR-26-22463, section III).

`Gains` makes it the observer that we ship, the paper's, or the standard ESO; docs/method.md
lists the differences. Rates are per sample: `bandwidth` is w Ts and `detuning` is dw Ts.
"""

import functools
import math
from typing import NamedTuple

from estimator.jit import inlined
from estimator.phasor import angle, inverse, power, scaled, turn

__all__ = [
    "AT_REST",
    "Gains",
    "State",
    "hold_factor",
    "lags",
    "paper_gains",
    "shipped_gains",
    "standard_gains",
    "step",
]

_EULER = (1.0, 0.0, 0.0, 0.0)


class Gains(NamedTuple):
    """The model and the gains of one observer."""

    bandwidth: float
    # Taylor coefficients in j dw Ts of (exp(s) - 1) / s, where s = (-w + j dw) Ts.
    hold: tuple[float, float, float, float]
    kappa: float
    field: float
    disturbance: float
    reflected: float
    detuning: float
    forward: float
    receiver: float
    # How fast the rotation that is taken out of the pickup follows the receiver drift.
    alignment: float
    # An update holds while its signal's power is at or below this.
    floor: float
    # The drifts integrate the angle less their estimate, not the raw angle.
    drift_error: bool
    # The reflected wave is predicted from the propagated field, not from the steady state.
    propagated: bool
    # The measured waves drive the model, are the receiver's reference and normalise the gains.
    measured: bool


class State(NamedTuple):
    """The estimates. The disturbance is in units of the forward wave, the drifts in radians."""

    field: complex
    disturbance: complex
    detuning: float
    forward: float
    receiver: float
    alignment: float


AT_REST = State(0j, 0j, 0.0, 0.0, 0.0, 0.0)


@functools.lru_cache(maxsize=1024)
def _exact_hold(bandwidth: float) -> tuple[float, float, float, float]:
    a, b, c, d = (
        sum((-bandwidth) ** k / (math.factorial(k) * (k + n + 1)) for k in range(40))
        / math.factorial(n)
        for n in range(4)
    )
    return a, b, c, d


def lags(bandwidth: float, pulse_samples: int) -> tuple[int, int]:
    """By how many samples the shipped detuning, and the two drifts, trail a ramp."""
    detuning = max(1, round(min(1 / bandwidth, pulse_samples / 40)))
    return detuning, max(1, detuning // 2)


def shipped_gains(bandwidth: float, kappa: float, pulse_samples: int, level: float = 1.0) -> Gains:
    """The observer that we ship, for a pulse of that length and a flattop field near `level`."""
    detuning_lag, drift_lag = lags(bandwidth, pulse_samples)
    hold = _exact_hold(bandwidth)
    # A double pole, so that the field and the detuning settle together without ringing.
    pole = (detuning_lag - 0.5) / (detuning_lag + 1.5)
    correction = max(0.01, 1 - pole**2 * math.exp(bandwidth))
    # On a slow cavity the detuning is mostly the slope of the phase. The pickup gives that far
    # more cleanly than the difference of two large waves does.
    pickup_share = max(0.1, 1 - bandwidth * detuning_lag)
    integral = (1 - pole) ** 2 / hold[0] / correction
    return Gains(
        bandwidth=bandwidth,
        hold=hold,
        kappa=kappa,
        field=correction * pickup_share,
        disturbance=integral / bandwidth,
        reflected=correction * (1 - pickup_share),
        detuning=integral,
        forward=1 / (1 + drift_lag),
        receiver=1 / (1 + drift_lag),
        alignment=min(1.0, bandwidth / 4),
        floor=(0.15 * level) ** 2,
        drift_error=True,
        propagated=True,
        measured=True,
    )


def paper_gains(
    bandwidth: float,
    sample_period_s: float,
    *,
    kappa: float = 200.0,
    drift_error: bool = True,
    descend: bool = True,
    detuning_gain: float = 1.0,
    exact_hold: bool = False,
) -> Gains:
    """The paper's table. With `drift_error` and `descend` off, it is the observer as printed."""
    return Gains(
        bandwidth=bandwidth,
        hold=_exact_hold(bandwidth) if exact_hold else _EULER,
        kappa=kappa,
        field=0.1,
        disturbance=1e-4 / bandwidth,
        reflected=0.0,
        detuning=(1 if descend else -1) * detuning_gain * kappa * sample_period_s,
        forward=0.9754,
        receiver=0.7316,
        alignment=1.0,
        floor=0.0,
        drift_error=drift_error,
        propagated=False,
        measured=False,
    )


def standard_gains(bandwidth: float) -> Gains:
    """The standard ESO: field and lumped disturbance only."""
    return paper_gains(bandwidth, 0.0)._replace(
        disturbance=0.3 / bandwidth, detuning=0.0, forward=0.0, receiver=0.0
    )


@inlined
def hold_factor(gains: Gains, detuning: float) -> complex:
    """What turns the field's slope at the start of an interval into its change over it."""
    c0, c1, c2, c3 = gains.hold
    square = detuning * detuning
    return complex(c0 - c2 * square, detuning * (c1 - c3 * square))


@inlined
def step(
    gains: Gains,
    state: State,
    command: complex,
    forward: complex,
    beam: complex,
    pickup: complex,
    emitted: complex,
) -> State:
    """Advance over one interval.

    `command`, `forward` and `beam` acted during it. `pickup` and `emitted`, which is forward
    less reflected, are measured at its end.
    """
    field, disturbance, detuning, forward_drift, receiver_drift, alignment = state
    w = gains.bandwidth
    kept = 1.0 if gains.drift_error else 0.0

    drive = (forward if gains.measured else command * turn(forward_drift)) - beam
    slope = complex(-w, detuning) * field + scaled(drive + disturbance, w)
    predicted = field + hold_factor(gains, detuning) * slope

    if power(command) > gains.floor and power(forward) > gains.floor:
        raw = angle(forward * command.conjugate())
        forward_drift += gains.forward * (raw - kept * forward_drift)

    port = scaled(emitted, 1.0 / gains.kappa)
    reference = port if gains.measured else predicted
    has_phase = power(reference) > gains.floor and power(pickup) > gains.floor
    if has_phase:
        raw = angle(pickup * reference.conjugate())
        receiver_drift += gains.receiver * (raw - kept * receiver_drift)
        alignment += gains.alignment * (receiver_drift - alignment)

    pickup_innovation = pickup * turn(-alignment) - predicted
    if gains.propagated:
        reflected_innovation = port - predicted
    else:
        reflected_innovation = port - (forward - beam) * inverse(complex(1.0, -detuning / w))
    correction = scaled(pickup_innovation, gains.field)
    correction += scaled(reflected_innovation, gains.reflected)

    if not gains.measured:
        detuning += gains.detuning * (reflected_innovation * forward.conjugate()).imag
        disturbance += scaled(pickup_innovation, gains.disturbance)
    elif has_phase:
        # A disturbance in quadrature with the field is the same data as detuning, so the
        # disturbance keeps only the part along the field.
        per_field = inverse(port)
        relative = correction * per_field
        detuning += gains.detuning * relative.imag
        along = (disturbance * per_field).real + gains.disturbance * relative.real
        disturbance = scaled(port, along)
    else:
        disturbance = 0j
    field = predicted + correction
    return State(field, disturbance, detuning, forward_drift, receiver_drift, alignment)
