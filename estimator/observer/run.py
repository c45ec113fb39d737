"""Runs the observer over every sample of a pulse, and takes the flattop means."""

from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.compilable import compilable, mirrored
from llrfdiag.estimator.jit import compiled, inlined
from llrfdiag.estimator.model import Cavity, ComplexArray, FloatArray
from llrfdiag.estimator.observer.equations import Gains, ObserverState, step
from llrfdiag.estimator.observer.gains import lags, shipped_gains
from llrfdiag.estimator.phasor import power, scaled
from llrfdiag.estimator.stages.fits.amplifier import ChainFit
from llrfdiag.estimator.stages.fits.beam import BeamFit
from llrfdiag.estimator.stages.fits.loss import CavityLoss
from llrfdiag.estimator.stages.waves import Span, Waves


class Observed(NamedTuple):
    """The flattop means: the detuning in radians a sample, and both drifts in radians.

    The drifts are what remains after the pulse's mean rotations, which the fits have taken out.
    The forward one is only there with the traces.
    """

    detuning: float
    forward: float
    receiver: float
    # The same three at every sample [3, samples], NaN where a wave has no phase; and the field and
    # the disturbance [2, samples]. Both hold only if they were asked for.
    traces: FloatArray
    states: ComplexArray


@inlined
def _advance(
    trace: FloatArray, settling: int, lag: int, start: int, stop: int, keep: bool
) -> float:
    """The mean in a window of the trace, once it has settled and is moved earlier by its lag.

    With `keep`, the trace itself is left so.
    """
    first, last = 0, trace.size - 1
    while first < last and np.isnan(trace[first]):
        first += 1
    while last > first and np.isnan(trace[last]):
        last -= 1
    start, stop = max(start, first + settling), min(stop, last + 1)
    window = trace[start + lag : min(stop + lag, last + 1)]
    count = float(max(0, stop - start) - window.size)
    total = count * trace[last]
    for k in range(window.size):
        known = window[k] == window[k]
        total += window[k] if known else 0.0
        count += 1.0 if known else 0.0
    if keep:
        for k in range(first, last + 1):
            trace[k] = trace[min(k + lag, last)] if k >= first + settling else np.nan
    return float(total / count)


@compiled
def _run(
    numbers: FloatArray,
    timing: tuple[int, int, int, int],
    pickup: ComplexArray,
    port: ComplexArray,
    forward: ComplexArray,
    command: ComplexArray,
    to_command: complex,
    lead: float,
    coupling: float,
    extra_loss: float,
    field: complex,
    tan_phase: float,
    quadrature: float,
    beam_end: int,
    start: int,
    stop: int,
    traces: FloatArray,
    states: ComplexArray,
) -> tuple[float, float, float]:
    """The means of `Observed` from sample `start` to `stop`. It fills `traces` and `states`.

    `numbers` and `timing` are as `Observer` packs them, and the rest as in `Observer.run`: waves
    [samples] in units of the field, `lead` and `beam_end` in samples, losses in half-bandwidths.
    """
    # Built here with constant switches, so that the compiler drops the other observers' branches.
    n = numbers
    hold = (n[1], n[2], n[3], n[4])
    gains = Gains(
        n[0], hold, 1.0, n[5], n[6], n[7], n[8], n[9], n[10], n[11], n[12], True, True, True
    )
    detuning_lag, drift_lag, gate_on, gate_off = timing
    samples, floor, keep = pickup.size, gains.floor, states.size > 0
    for row in range(3):
        traces[row, 0] = traces[row, -1] = np.nan
    beam, gated = field * complex(1.0, tan_phase), field * complex(0.0, quadrature)
    unusual = coupling != 1 or extra_loss != 0 or quadrature != 0
    state = ObserverState(pickup[0], 0j, 0.0, 0.0, 0.0, 0.0, 0.0)
    # Indices that start at 0 spare each access the check for a negative one.
    pickup_after, port_after, forward_after = pickup[1:], port[1:], forward[1:]
    detunings, receivers = traces[0, 1:], traces[2, 1:]
    for k in range(samples - 1):
        before, y, x = forward[k], pickup_after[k], port_after[k]
        # The step drives its model with forward less beam, so the timing and coupling
        # corrections go in beside the beam and leave the forward drift's comparison alone.
        known = scaled(before - forward_after[k], lead)
        if unusual:
            known = (
                before - scaled(before - known, coupling) + scaled(pickup[k] + y, extra_loss / 2)
            )
            known += gated if gate_on <= k < gate_off else 0j
        # The forward drift's loop feeds nothing else, so it only gets a command for the traces.
        expected = command[k] * to_command if keep else 0j
        state = step(gains, state, expected, before, known, y, x, beam if k < beam_end else 0j)
        has_field = power(x) > floor and power(y) > floor
        detunings[k] = state.detuning if has_field else np.nan
        receivers[k] = state.receiver if has_field else np.nan
        if keep:
            has_drive = power(expected) > floor and power(before) > floor
            traces[1, k] = state.forward if has_drive else np.nan
            states[0, k + 1], states[1, k + 1] = state.field, state.disturbance
    return (
        _advance(traces[0], 2 * detuning_lag, detuning_lag, start, stop, keep),
        _advance(traces[1], 0, drift_lag, start, stop, keep) if keep else np.nan,
        _advance(traces[2], 0, drift_lag, start, stop, keep),
    )


@mirrored
class Observer:
    """The shipped observer for one cavity. `lead` and `beam_rise_s` are a `Calibration`'s."""

    _numbers: FloatArray
    _timing: tuple[int, int, int, int]
    _lead: float

    def __init__(self, cavity: Cavity, lead: float, beam_rise_s: float = 0.0) -> None:
        windows = cavity.windows
        samples = windows.off - windows.on
        g = shipped_gains(cavity.bandwidth, 1.0, samples)
        # An array reaches compiled code far faster than a named tuple does.
        loops = (g.field, g.disturbance, g.reflected, g.detuning, g.forward, g.receiver)
        self._numbers = np.array([g.bandwidth, *g.hold, *loops, g.alignment, g.floor])
        # A beam that rises slowly brings as much as one that starts a time constant late.
        beam_on = windows.beam_on + cavity.sample(beam_rise_s)
        self._timing = (*lags(cavity.bandwidth, samples), beam_on, windows.beam_off)
        self._lead = lead

    @compilable
    def run(
        self, waves: Waves, span: Span, chain: ChainFit, loss: CavityLoss, beam: BeamFit, keep: bool
    ) -> Observed:
        """Step over the pulse with what the fits found. `keep` asks for the traces too."""
        samples = waves.pickup.size
        traces = np.empty((3, samples))
        states = np.zeros((2, samples * keep), np.complex128)
        found = _run(
            self._numbers,
            self._timing,
            waves.pickup,
            waves.port,
            waves.forward,
            chain.expected if chain.ratio else waves.forward,
            chain.ratio,
            self._lead,
            loss.coupling,
            loss.extra,
            waves.mean_field,
            beam.tan_phase,
            beam.quadrature,
            # The load that it follows takes a few lags to go.
            span.rf_end + 4 * self._timing[0] if beam.tan_phase else 0,
            span.flattop,
            span.flattop_end,
            traces,
            states,
        )
        return Observed(*found, traces, states)
