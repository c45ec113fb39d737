"""One step of the extended state observer (Baker et al., LA-UR-26-22463, section III).

`Gains` makes it the observer that we ship, the paper's, or the standard ESO. Rates are per sample:
`bandwidth` is w Ts and `detuning` is dw Ts.

docs/explanation/method.md lists the main differences from the paper. These are the smaller ones.
The step is the exact solution for a held drive, since Euler's decay is too fast. Reflected corrects
the field too, and both channels correct the detuning, or a slow cavity's estimate would oscillate.
Receiver drift is taken against (F - R) / kappa, so that it inherits no error of the detuning.
Updates hold in a weak field, where traces are NaN, since noise has no phase.
tests/hwsim/test_corrections.py shows the effect of the main ones.
"""

from typing import NamedTuple

from llrfdiag.estimator.jit import inlined
from llrfdiag.estimator.phasor import angle, inverse, power, scaled, turn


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


class ObserverState(NamedTuple):
    """The estimates. The disturbance is in units of the forward wave, the drifts in radians."""

    field: complex
    disturbance: complex
    detuning: float
    forward: float
    receiver: float
    alignment: float
    # What takes energy from the field beyond the model's losses, as a share of them. The shipped
    # observer's disturbance is minus this times the field, or times the beam's direction.
    load: float


AT_REST = ObserverState(0j, 0j, 0.0, 0.0, 0.0, 0.0, 0.0)


@inlined
def hold_factor(gains: Gains, detuning: float) -> complex:
    """What turns the field's slope at the start of an interval into its change over it."""
    c0, c1, c2, c3 = gains.hold
    square = detuning * detuning
    return complex(c0 - c2 * square, detuning * (c1 - c3 * square))


@inlined
def step(
    gains: Gains,
    state: ObserverState,
    command: complex,
    forward: complex,
    beam: complex,
    pickup: complex,
    emitted: complex,
    direction: complex = 0j,
) -> ObserverState:
    """Advance over one interval. All waves are complex, in the units of the field.

        predicted = x + hold ((-w + j dw) x + w (forward - beam + disturbance))
        x         = predicted + a gain times each measurement's difference from `predicted`
        dw       += gain Im(that correction / x)
        drift    += gain (measured angle - drift)

    `state` holds at its start, and command, forward and beam act during it. `pickup` and `emitted`
    are measured at its end; the latter is forward less reflected, which is kappa x. A beam of
    unknown size is along the phasor `direction`, whose load is about 1; or that is 0.
    """
    field, disturbance, detuning, forward_drift, receiver_drift, alignment, load = state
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

    field = predicted + correction
    if not gains.measured:
        detuning += gains.detuning * (reflected_innovation * forward.conjugate()).imag
        disturbance += scaled(pickup_innovation, gains.disturbance)
    elif has_phase:
        # A free disturbance would be the same data as detuning. So it is held along the beam, or
        # else along the field, and the detuning takes the rest of the correction.
        per_field = inverse(port)
        relative, along = correction * per_field, direction * per_field
        # A field that has turned far from the flattop's meets no beam.
        beamed = along.real > 0.5
        share = 1 / along.real if beamed else 1.0
        tan_phase = share * along.imag if beamed else 0.0
        detuning += gains.detuning * (relative.imag - tan_phase * relative.real)
        load -= gains.disturbance * share * relative.real
        disturbance = scaled(direction if beamed else field, -load)
    else:
        disturbance, load = 0j, 0.0
    return ObserverState(
        field, disturbance, detuning, forward_drift, receiver_drift, alignment, load
    )
