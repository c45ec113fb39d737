"""What a simulated station is made of, how it is run and what can go wrong in it. Plain data."""

import cmath
import math
from dataclasses import dataclass

from llrfdiag.estimator.model import Cavity, Timing

__all__ = ["IDEAL", "IMPERFECT", "PAPER_CAVITY", "Faults", "Hardware", "Operation"]

PAPER_CAVITY = Cavity(
    half_bandwidth_hz=805e6 / (2 * 1.61e4),
    coupling_beta=1.3,
    sample_period_s=1e-6,
    timing_s=Timing(rf_on=0.0, flattop=325e-6, rf_off=950e-6, beam_on=350e-6, beam_off=950e-6),
    frequency_hz=805e6,
    open_loop_s=(0.0, 50e-6),
)


@dataclass(frozen=True)
class Hardware:
    """Departures from the model, each off by default. A level of 1 is the nominal field."""

    # From the command to the amplifier, so that the forward wave comes this much after the drive.
    loop_delay_samples: int = 0
    # The time constants of two first-order lags; the receiver's acts on all measured channels.
    amplifier_lag_samples: float = 0.0
    receiver_filter_samples: float = 0.0
    # The share of gain lost, and the phase gained, at a drive of 1. Both grow with the power.
    compression: float = 0.0
    am_to_pm_deg: float = 0.0
    # The share of the opposite wave in each port of the directional coupler.
    reflected_into_forward: complex = 0j
    forward_into_reflected: complex = 0j
    # The scale of each published channel, in the order of `CHANNELS`.
    gains: tuple[complex, complex, complex, complex] = (1, 1, 1, 1)
    adc_step: float = 0.0


def _phasor(size: float, phase_deg: float) -> complex:
    return cmath.rect(size, math.radians(phase_deg))


IDEAL = Hardware()

# A klystron with headroom, a coupler with 28 to 30 dB of directivity, 14 bits over +-2.
IMPERFECT = Hardware(
    loop_delay_samples=1,
    amplifier_lag_samples=0.5,
    receiver_filter_samples=1.0,
    compression=0.02,
    am_to_pm_deg=0.5,
    reflected_into_forward=_phasor(0.03, 70),
    forward_into_reflected=_phasor(0.04, -130),
    gains=(_phasor(0.83, 37), _phasor(1.21, -112), _phasor(0.64, 158), _phasor(0.92, 21)),
    adc_step=2.0**-12,
)


@dataclass(frozen=True)
class Faults:
    """What is wrong with the station, on top of its random processes."""

    detuning_hz: float = 0.0
    forward_drift_deg: float = 0.0
    forward_gain_db: float = 0.0
    receiver_drift_deg: float = 0.0
    receiver_gain_db: float = 0.0
    forward_monitor_drift_deg: float = 0.0
    forward_monitor_gain_db: float = 0.0
    reflected_monitor_drift_deg: float = 0.0
    reflected_monitor_gain_db: float = 0.0
    # Through the walls' loss, as in a quench. A rise stops where the walls are lossless.
    loaded_q_change_percent: float = 0.0
    # The change of external Q, which also alters the waves that pass the coupler.
    coupler_q_change_percent: float = 0.0


@dataclass(frozen=True)
class Operation:
    """What operators change on a healthy station."""

    rf_enabled: bool = True
    setpoint_amplitude: float = 1.0
    setpoint_phase_deg: float = 0.0
    # The share of the flattop that passes before RF goes off.
    flattop_share: float = 1.0
    # The share of pulses that carry beam, drawn at random.
    beam_share: float = 0.5
    # Both against the setpoint.
    beam_loading: float = 0.25
    beam_phase_deg: float = -30.0
    # The share of the beam gate that passes before the beam stops.
    beam_gate_share: float = 1.0
