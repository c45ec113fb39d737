"""The paper's control law (Baker et al., LA-UR-26-22463, section IV) around an observer.

The feedforward inverts the model over one sample, and the feedback is an LQR with that horizon.
The paper's matrices are all rotations with a scale, so each is one complex number here.
"""

from dataclasses import replace

import numpy as np

from llrfdiag.estimator.jit import compiled_without_gil, inlined
from llrfdiag.estimator.model import DRIVE, FORWARD, Cavity, ComplexArray, FloatArray
from llrfdiag.estimator.observer import equations as observer
from llrfdiag.estimator.observer.gains import shipped_gains
from llrfdiag.estimator.phasor import inverse, power, turn
from llrfdiag.hwsim.control import after_rf_off, limited
from llrfdiag.hwsim.plant import AT_REST, Plant, advance, read_emitted, read_pickup
from llrfdiag.hwsim.program import Program
from llrfdiag.hwsim.settings import Hardware
from llrfdiag.hwsim.study.observers import paper_gains, standard_gains

OBSERVERS = ("standard", "proposed", "shipped")


def tolerated(hardware: Hardware) -> Hardware:
    """The law has no margin for delay: with these two, it oscillates around either observer."""
    return replace(hardware, loop_delay_samples=0, receiver_filter_samples=0.0)


# The weights of error and of effort, from the paper's table I.
_Q, _R = 0.1, 100.0


def observer_gains(name: str, cavity: Cavity) -> observer.Gains:
    """One of `OBSERVERS`. The proposed one has only the corrections that it needs to converge."""
    bandwidth = cavity.bandwidth
    if name == "standard":
        return standard_gains(bandwidth)
    if name == "shipped":
        samples = cavity.sample(cavity.timing_s.rf_off - cavity.timing_s.rf_on)
        return shipped_gains(bandwidth, cavity.kappa, samples)
    gains = paper_gains(bandwidth, cavity.sample_period_s, kappa=cavity.kappa)
    # Its detuning follows at the cavity's own bandwidth, as the shipped one's does.
    return gains._replace(detuning=bandwidth**2)


@inlined
def control_law(
    gains: observer.Gains,
    state: observer.ObserverState,
    beam: complex,
    now: complex,
    after: complex,
) -> complex:
    """The command that takes the estimated field from the setpoint `now` to the one `after`."""
    hold = observer.hold_factor(gains, state.detuning)
    a = 1 + hold * complex(-gains.bandwidth, state.detuning)
    b = hold * gains.bandwidth * turn(state.forward)
    d = hold * gains.bandwidth * (state.disturbance - beam)
    feedforward = (after - a * state.field - d) * inverse(b)
    feedback_gain = b.conjugate() * a * (_Q / (power(b) * _Q + _R))
    return feedforward + feedback_gain * (now - state.field)


@compiled_without_gil
def _run(
    plant: Plant,
    course: ComplexArray,
    program: Program,
    beam: complex,
    pulse: ComplexArray,
    gains: observer.Gains,
) -> tuple[ComplexArray, FloatArray]:
    samples = pulse.shape[1]
    field, estimates = np.empty(samples, np.complex128), np.zeros((3, samples))
    state, estimate, load = AT_REST, observer.AT_REST, 0j
    for k in range(samples):
        field[k] = state.field
        pickup = read_pickup(plant, state, course, pulse, k)
        if program.rf_on < k < program.rf_off:
            emitted = read_emitted(plant, state, course, pulse, k)
            held, forward = pulse[DRIVE, k - 1], pulse[FORWARD, k - 1]
            estimate = observer.step(gains, estimate, held, forward, load, pickup, emitted)
            estimates[0, k], estimates[1, k] = estimate.detuning, estimate.forward
            estimates[2, k] = estimate.receiver
        load = beam * program.beam_shape[k] if program.beam_on <= k < program.beam_off else 0j
        command = 0j
        if program.rf_on <= k < program.rf_off:
            command = program.feedforward[k]
            if k >= program.loop_closes:
                after = program.setpoint[k + 1] + pulse[DRIVE, k]
                command = control_law(gains, estimate, load, program.setpoint[k], after)
        elif k >= program.rf_off:
            command = after_rf_off(program, pulse[DRIVE, program.rf_off - 1], k - program.rf_off)
        state = advance(
            plant, plant.linac, state, course, pulse, k, limited(command, program.drive_limit)
        )
    return field, estimates


class PaperController:
    """The observer starts each pulse from rest. The paper's two know nothing of the beam."""

    def __init__(self, gains: observer.Gains, beam_announced: bool = False) -> None:
        self._gains, self._beam_announced = gains, beam_announced

    def observe(
        self, plant: Plant, course: ComplexArray, program: Program, beam: bool, pulse: ComplexArray
    ) -> tuple[ComplexArray, FloatArray]:
        """As `run`, and also the estimates: detuning per sample and both drifts, in radians."""
        gains = self._gains
        if not gains.measured:
            # The paper's detuning update grows with the square of the field.
            level = complex(program.setpoint[-1])
            gains = gains._replace(detuning=gains.detuning / abs(level) ** 2)
        announced = program.beam if beam and self._beam_announced else 0j
        return _run(plant, course, program, announced, pulse, gains)

    def run(
        self, plant: Plant, course: ComplexArray, program: Program, beam: bool, pulse: ComplexArray
    ) -> ComplexArray:
        """See `Controller.run`."""
        return self.observe(plant, course, program, beam, pulse)[0]
