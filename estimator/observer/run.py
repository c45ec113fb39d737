"""Runs the observer over every sample of a pulse, and takes the flattop means."""

import numpy as np

from llrfdiag.estimator.jit import brief, inlined
from llrfdiag.estimator.model import ComplexArray, FloatArray
from llrfdiag.estimator.observer.equations import Gains, State, step
from llrfdiag.estimator.observer.gains import lags, shipped_gains
from llrfdiag.estimator.phasor import power, scaled

__all__ = ["Tracker"]


@inlined
def _advance(trace: FloatArray, settling: int, lag: int, start: int, stop: int) -> float:
    """Blank the settling, move the trace earlier by its lag, and return its mean in a window."""
    first, last = 0, trace.size - 1
    while first < last and np.isnan(trace[first]):
        first += 1
    while last > first and np.isnan(trace[last]):
        last -= 1
    live = trace[first : last + 1]
    ahead, final = live[lag:].copy(), live[-1]
    for k in range(ahead.size):
        live[k] = ahead[k]
    live[ahead.size :] = final
    live[:settling] = np.nan
    window = trace[start:stop]
    total, count = 0.0, 0.0
    for k in range(window.size):
        known = window[k] == window[k]
        total += window[k] if known else 0.0
        count += 1.0 if known else 0.0
    return total / count


@brief
def _track(
    numbers: tuple[float, ...],
    delays: tuple[int, int],
    waves: ComplexArray,
    to_command: complex,
    lead: float,
    coupling: float,
    beam: complex,
    gate: tuple[int, int],
    flattop: tuple[int, int],
    traces: FloatArray,
    states: ComplexArray,
) -> tuple[float, float, float]:
    # Built here with constant switches, so that the compiler drops the other observers' branches.
    gains = Gains(numbers[0], numbers[1:5], 1.0, *numbers[5:], True, True, True)  # type: ignore[arg-type, call-arg]
    pickup, forward, port, command = waves[0], waves[1], waves[2], waves[3]
    floor = gains.floor
    state = State(pickup[0], 0j, 0.0, 0.0, 0.0, 0.0)
    keep = states.shape[1] > 0
    for row in range(3):
        traces[row, 0] = traces[row, -1] = np.nan
    for k in range(1, pickup.size):
        before = forward[k - 1]
        acting = scaled(before + scaled(forward[k] - before, lead), coupling)
        # The step drives its model with forward less beam, so the timing and coupling
        # corrections go in beside the beam and leave the forward drift's comparison alone.
        load = before - acting + (beam if gate[0] < k <= gate[1] else 0j)
        expected = command[k - 1] * to_command
        state = step(gains, state, expected, before, load, pickup[k], port[k])
        has_field = power(port[k]) > floor and power(pickup[k]) > floor
        has_drive = power(expected) > floor and power(before) > floor
        traces[0, k] = state.detuning if has_field else np.nan
        traces[1, k - 1] = state.forward if has_drive else np.nan
        traces[2, k] = state.receiver if has_field else np.nan
        if keep:
            states[0, k], states[1, k] = state.field, state.disturbance
    start, stop = flattop
    return (
        _advance(traces[0], 2 * delays[0], delays[0], start, stop),
        _advance(traces[1], 0, delays[1], start, stop),
        _advance(traces[2], 0, delays[1], start, stop),
    )


class Tracker:
    """The shipped observer for one cavity, on waves that are scaled to a flattop field of 1."""

    def __init__(self, bandwidth: float, pulse_samples: int, lead: float) -> None:
        gains = shipped_gains(bandwidth, 1.0, pulse_samples)
        self._numbers = (gains.bandwidth, *gains.hold, *gains[3:11])
        self._delays = lags(bandwidth, pulse_samples)
        self._lead = lead
        self._no_states = np.empty((2, 0), np.complex128)

    def run(
        self,
        waves: ComplexArray,
        to_command: complex,
        coupling: float,
        beam: complex,
        gate: tuple[int, int],
        flattop: tuple[int, int],
        keep_states: bool,
    ) -> tuple[tuple[float, float, float], FloatArray, ComplexArray]:
        """Flattop means and traces of detuning and both drifts in radians; field and disturbance.

        The rows of `waves` are the pickup, forward, the field at the coupler and the expected
        forward wave. The drifts are what remains after the pulse's mean rotation, which the
        pickup has had taken out and which `to_command` puts on the expected wave.
        """
        samples = waves.shape[1]
        traces = np.empty((3, samples))
        states = np.zeros((2, samples), np.complex128) if keep_states else self._no_states
        means = _track(
            self._numbers, self._delays, waves, to_command, self._lead, coupling, beam, gate,
            flattop, traces, states,
        )  # fmt: skip
        return means, traces, states
