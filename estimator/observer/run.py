"""Runs the observer over every sample of a pulse, and takes the flattop means."""

import math
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.channels import CHANNELS
from llrfdiag.estimator.compilable import compilable, interpreted, mirrored
from llrfdiag.estimator.jit import Settings, compiled
from llrfdiag.estimator.model import Cavity, ComplexArray, FloatArray, IntArray
from llrfdiag.estimator.observer.gains import lags, shipped_gains
from llrfdiag.estimator.observer.shipped import observe, observer_settings
from llrfdiag.estimator.phasor import angle, power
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


@compiled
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
def _forward_drift(
    gain: float,
    floor: float,
    forward: ComplexArray,
    command: ComplexArray,
    to_command: complex,
    trace: FloatArray,
) -> None:
    """Fill `trace` [samples] in radians. This loop of `step` feeds no other."""
    drift = 0.0
    for k in range(forward.size - 1):
        expected, trace[k] = command[k] * to_command, np.nan
        if power(expected) > floor and power(forward[k]) > floor:
            drift += gain * (angle(forward[k] * expected.conjugate()) - drift)
            trace[k] = drift
    trace[-1] = np.nan


@mirrored
class Observer:
    """The shipped observer for one cavity. `lead` and `beam_rise_s` are a `Calibration`'s."""

    _gains: Settings
    _lags: tuple[int, int]
    # In a recording, the address of each of the next pulse's `CHANNELS`; or zeros. The steps leave
    # the memory idle, so they fetch these, which spares that pulse a tenth of its time.
    upcoming: IntArray

    def __init__(self, cavity: Cavity, lead: float, beam_rise_s: float = 0.0) -> None:
        windows, self.upcoming = cavity.windows, np.zeros(len(CHANNELS), np.int64)
        samples = windows.off - windows.on
        self._lags = lags(cavity.bandwidth, samples)
        # A beam that rises slowly brings as much as one that starts a time constant late.
        gate_on = windows.beam_on + cavity.sample(beam_rise_s)
        self._gains = observer_settings(
            shipped_gains(cavity.bandwidth, 1.0, samples), lead, gate_on
        )

    @compilable
    def run(
        self, waves: Waves, span: Span, chain: ChainFit, loss: CavityLoss, beam: BeamFit, keep: bool
    ) -> Observed:
        """Step over the pulse with what the fits found. `keep` asks for the traces too."""
        samples, field, (lag, drift_lag) = waves.pickup.size, waves.mean_field, self._lags
        traces = np.empty((3, samples))
        states = np.zeros((2, samples * keep), np.complex128)
        observe(
            self._gains,
            waves.pickup,
            waves.port,
            waves.forward,
            loss.coupling,
            loss.extra,
            field * complex(0.0, beam.quadrature),
            beam.gate_off,
            field * complex(1.0, beam.tan_phase),
            # The load that it follows takes a few lags to go.
            span.rf_end + 4 * lag if beam.tan_phase else 0,
            traces,
            states,
            self.upcoming,
        )
        start, stop = span.flattop, span.flattop_end
        return Observed(
            _advance(traces[0], 2 * lag, lag, start, stop, keep),
            self._forward(waves, span, chain, traces[1]) if keep else math.nan,
            _advance(traces[2], 0, drift_lag, start, stop, keep),
            traces,
            states,
        )

    @interpreted(math.nan)
    def _forward(self, waves: Waves, span: Span, chain: ChainFit, trace: FloatArray) -> float:
        command = chain.expected if chain.ratio else waves.forward
        gain, floor = self._gains[0]["forward"], self._gains[0]["floor"]
        _forward_drift(gain, floor, waves.forward, command, chain.ratio, trace)
        return _advance(trace, 0, self._lags[1], span.flattop, span.flattop_end, True)
