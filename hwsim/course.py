"""What acts on the plant at each sample of one pulse."""

import cmath
import math

import numpy as np

from llrfdiag.estimator.jit import compiled_without_gil
from llrfdiag.estimator.model import Cavity, ComplexArray, FloatArray
from llrfdiag.hwsim.program import Program

# The rows of a course. POLE and LOAD are rates per sample, and the chains are complex gains.
# OSCILLATOR is the phasor by which its drift and phase noise turn every measured channel.
# RF_GATE is the program's. UNCUT is the share of the sample that passes before an interlock's cut
# reaches the amplifier.
POLE, FORWARD_CHAIN, RECEIVER_CHAIN, LOAD, OSCILLATOR, RF_GATE, UNCUT = range(7)
# These depend on how the pulse goes, so the plant fills them in, for the truth: the Lorentz
# detuning and the electrons' loss, in radians a sample, and the gain that the compression fault
# leaves.
LORENTZ, ELECTRON_LOSS, NEW_COMPRESSION = range(7, 10)


@compiled_without_gil
def _from_traces(
    traces: FloatArray, rate: float, radians_per_hz: float, forward: complex, receiver: complex
) -> ComplexArray:
    samples = traces.shape[1] - 1
    course = np.empty((NEW_COMPRESSION + 1, samples), np.complex128)
    for k in range(samples):
        course[POLE, k] = 0.5j * radians_per_hz * (traces[0, k] + traces[0, k + 1])
        course[FORWARD_CHAIN, k] = forward * cmath.rect(1.0, math.radians(traces[1, k]))
        course[RECEIVER_CHAIN, k] = receiver * cmath.rect(1.0, math.radians(traces[2, k]))
        course[LOAD, k] = rate * complex(traces[3, k], traces[4, k])
        course[OSCILLATOR, k] = course[UNCUT, k] = course[NEW_COMPRESSION, k] = 1
        course[LORENTZ, k] = course[ELECTRON_LOSS, k] = 0
    return course


def build_course(
    cavity: Cavity,
    program: Program,
    traces: FloatArray,
    beam: complex,
    losses: FloatArray | float = 1.0,
    chain_gains: tuple[complex, complex] = (1 + 0j, 1 + 0j),
) -> ComplexArray:
    """From the traces of `Processes`, which are one sample longer than the pulse.

    `losses` is the half-bandwidth as a share of the nominal one.
    """
    rate = cavity.bandwidth
    course = _from_traces(traces, rate, cavity.radians_per_hz, *chain_gains)
    course[POLE] -= rate * losses
    course[RF_GATE] = program.rf_gate
    course[LOAD, : program.rf_on] = course[LOAD, program.rf_off :] = 0
    if beam:
        course[LOAD] -= rate * beam * program.beam_shape
    return course
