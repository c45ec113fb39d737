"""The beam's current through its gate, the stretch of the pulse in which beam may pass."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from llrfdiag.estimator.model import ComplexArray, FloatArray


@dataclass(frozen=True)
class BunchTrain:
    """One train of bunches. Its loading is the voltage that it induces, as a share of the field."""

    # Both against the setpoint, at full current.
    loading: float = 0.25
    phase_deg: float = -30.0
    # Where the train starts and stops, as shares of the gate.
    start_share: float = 0.0
    stop_share: float = 1.0
    # The share of the train over which the current rises from zero.
    ramp_share: float = 0.0
    # The change of current from the train's start to its end, as a share of that in the middle.
    tilt: float = 0.0
    # A chopper empties this share of each period, at the period's end.
    chop_share: float = 0.0
    chop_period_us: float = 50.0


# The beams that pass together in one kind of pulse. An empty flavour is a pulse without beam.
Flavour = tuple[BunchTrain, ...]


def beam_envelope(beam: BunchTrain, gate_samples: int, sample_period_s: float) -> FloatArray:
    """The current in each sample of the gate, as a share of the full current.

    With s going from 0 to 1 along the train, it is min(s / ramp_share, 1) (1 + tilt (s - 1/2)),
    and zero outside the train and in the chopper's gaps.
    """
    start, stop = round(beam.start_share * gate_samples), round(beam.stop_share * gate_samples)
    elapsed = np.arange(max(stop - start, 0)) + 0.5
    along = elapsed / max(len(elapsed), 1)
    current = 1 + beam.tilt * (along - 0.5)
    if beam.ramp_share:
        current *= np.minimum(along, beam.ramp_share) / beam.ramp_share
    periods = elapsed * sample_period_s / (1e-6 * beam.chop_period_us)
    envelope = np.zeros(gate_samples)
    envelope[start:stop] = current * (periods % 1 < 1 - beam.chop_share)
    return envelope


def flavour_voltage(flavour: Flavour, gate_samples: int, sample_period_s: float) -> ComplexArray:
    """The sum of the beams' voltages in each sample of the gate, against the setpoint."""
    voltage = np.zeros(gate_samples, np.complex128)
    for beam in flavour:
        phasor = cmath.rect(beam.loading, math.radians(beam.phase_deg))
        voltage += phasor * beam_envelope(beam, gate_samples, sample_period_s)
    return voltage
