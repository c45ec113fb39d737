"""What a simulated station is made of, how it is run and what can go wrong in it. Plain data."""

import cmath
import math
from dataclasses import dataclass, field, replace
from typing import Literal, get_args

from llrfdiag.estimator.model import Cavity, Timing
from llrfdiag.hwsim.beam import Flavour
from llrfdiag.hwsim.electrons import FieldEmission, Multipacting
from llrfdiag.hwsim.lorentz import Mechanics, Mode
from llrfdiag.hwsim.source import MATCHED, RfSource

# The paper's exponential setpoint, a setpoint that rises in a straight line, or a constant drive.
Fill = Literal["exponential", "ramp", "step"]

PAPER_CAVITY = Cavity(
    half_bandwidth_hz=805e6 / (2 * 1.61e4),
    coupling_beta=1.3,
    sample_period_s=1e-6,
    timing_s=Timing(rf_on=0.0, flattop=325e-6, rf_off=950e-6, beam_on=350e-6, beam_off=950e-6),
    frequency_hz=805e6,
    open_loop_s=(0.0, 50e-6),
)

# A nine-cell niobium cavity. Its record needs 2000 samples, and starts 20 us before the RF.
SUPERCONDUCTING_CAVITY = Cavity(
    half_bandwidth_hz=1.3e9 / (2 * 3e6),
    coupling_beta=3e3,
    sample_period_s=1e-6,
    timing_s=Timing(rf_on=20e-6, flattop=520e-6, rf_off=1320e-6, beam_on=540e-6, beam_off=1320e-6),
    frequency_hz=1.3e9,
    open_loop_s=(20e-6, 70e-6),
)
SUPERCONDUCTING_MECHANICS = Mechanics(
    (Mode(260.0, 30.0, 130.0), Mode(450.0, 30.0, 90.0), Mode(2400.0, 10.0, 30.0))
)


def with_pretrigger(cavity: Cavity, lead_s: float) -> Cavity:
    """The same pulse, in a record that starts `lead_s` before RF on."""
    shift_s = lead_s - cavity.timing_s.rf_on
    times = {name: t + shift_s for name, t in vars(cavity.timing_s).items() if t is not None}
    stretch = cavity.open_loop_s
    return replace(
        cavity,
        timing_s=Timing(**times | {"rf_on": lead_s}),
        open_loop_s=(stretch[0] + shift_s, stretch[1] + shift_s) if stretch else None,
    )


def with_fill(cavity: Cavity, share: float) -> Cavity:
    """The same RF pulse, whose fill takes this share of it.

    The beam gate opens as long after the fill as before, and the loop is closed by the fill's end.
    """
    if not 0 < share < 1:
        raise ValueError("the fill's share of the pulse must be between 0 and 1")
    timing, period_s, stretch = cavity.timing_s, cavity.sample_period_s, cavity.open_loop_s
    fill = max(1, cavity.sample(share * (timing.rf_off - timing.rf_on)))
    flattop = timing.rf_on + fill * period_s
    beam_on = None if timing.beam_on is None else timing.beam_on + flattop - timing.flattop
    return replace(
        cavity,
        timing_s=replace(timing, flattop=flattop, beam_on=beam_on),
        open_loop_s=(stretch[0], min(stretch[1], flattop)) if stretch else None,
    )


@dataclass(frozen=True)
class ReceiverFlaws:
    """The flaws of one measured channel. A level of 1 is the nominal field.

    A wave v is compressed to  c = v / sqrt(1 + 2 compression |v|^2),  and then read as
    c + imbalance conj(c) + offset + spur.
    """

    offset: complex = 0j
    # A stray tone: its amplitude, and its distance from the RF frequency, of either sign.
    spur: float = 0.0
    spur_hz: float = 0.0
    # Unequal gains of I and Q make the real part, and an error of their right angle the imaginary.
    imbalance: complex = 0j
    # The share of gain lost at a level of 1.
    compression: float = 0.0


@dataclass(frozen=True)
class Modulator:
    """The amplifier's high-voltage supply, described by the phase that it gives the RF."""

    # The rms change from pulse to pulse.
    jitter_deg: float = 0.0
    droop_deg_per_ms: float = 0.0
    # The peak of a sinusoid. A locked one is the same in every pulse; another runs free.
    ripple_deg: float = 0.0
    ripple_hz: float = 20e3
    ripple_locked: bool = True
    # The frequency of the ripple in `InjectedFaults`, which runs free.
    new_ripple_hz: float = 8e3
    # In a klystron, 1 % of voltage gives about 10 degrees and 1.25 % of amplitude.
    gain_db_per_deg: float = 0.011


@dataclass(frozen=True)
class RfSwitch:
    """A switch that cuts the amplifier's input at RF off, while the command goes on."""

    # The command keeps its last value, or with this the loop stays closed and drives it to its
    # limit. The paper's control law has no integrator, and always keeps the last value.
    windup: bool = False
    # How long the command goes on, or None for the rest of the record.
    overrun_samples: int | None = None

    def __post_init__(self) -> None:
        if self.overrun_samples is not None and self.overrun_samples < 1:
            raise ValueError("behind an RF switch the command must go on for 1 sample or more")


@dataclass(frozen=True)
class MonitorWander:
    """The rms by which the forward and the reflected monitor each wander."""

    phase_deg: float = 0.0
    gain_db: float = 0.0
    correlation_s: float = 10.0

    def __post_init__(self) -> None:
        if not self.correlation_s > 0:
            raise ValueError("the monitors' wander needs a correlation time above 0")

    @property
    def rms(self) -> dict[str, float]:
        """The sizes, by field of `InjectedFaults`."""
        return {
            "forward_monitor_drift_deg": self.phase_deg,
            "forward_monitor_gain_db": self.gain_db,
            "reflected_monitor_drift_deg": self.phase_deg,
            "reflected_monitor_gain_db": self.gain_db,
        }


@dataclass(frozen=True)
class Hardware:
    """Departures from the model, each off by default. A level of 1 is the nominal field.

    The paper's control law oscillates with the loop delay and the receiver filter, so the simulator
    leaves those two off under it.
    """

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
    # The scale of pickup, forward, reflected and drive, and what the reference channel reads.
    gains: tuple[complex, complex, complex, complex] = (1, 1, 1, 1)
    reference_gain: complex = 1
    adc_step: float = 0.0
    # The most that the amplifier can give, or 0 for no such limit, and the phase that it has
    # gained there. The phase grows with the output power.
    saturation_level: float = 0.0
    saturation_phase_deg: float = 0.0
    modulator: Modulator = Modulator()
    # The drive rises over this many samples from RF on, and falls over as many from RF off.
    edge_samples: int = 0
    # Those of pickup, forward and reflected.
    receivers: tuple[ReceiverFlaws, ReceiverFlaws, ReceiverFlaws] = (ReceiverFlaws(),) * 3
    # How much later each of those four is recorded; any sign and fraction. Not in the loop.
    delays_samples: tuple[float, float, float, float] = (0.0, 0.0, 0.0, 0.0)
    # The rms shift of the whole record, drawn anew for each pulse.
    trigger_jitter_samples: float = 0.0
    # The rms phase noise of the oscillator that all receivers share, and its bandwidth.
    phase_noise_deg: float = 0.0
    phase_noise_corner_hz: float = 50e3
    rf_switch: RfSwitch | None = None
    source: RfSource = MATCHED
    multipacting: Multipacting = field(default_factory=Multipacting)
    field_emission: FieldEmission = field(default_factory=FieldEmission)
    monitor_wander: MonitorWander = MonitorWander()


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
    reference_gain=_phasor(0.71, -63),
    adc_step=2.0**-12,
)

# The same with every flaw of receivers and amplifier, at sizes that nobody would repair.
FLAWED = replace(
    IMPERFECT,
    saturation_level=4.0,
    saturation_phase_deg=15.0,
    modulator=Modulator(jitter_deg=0.15, droop_deg_per_ms=4.0, ripple_deg=0.3),
    edge_samples=4,
    receivers=(
        ReceiverFlaws(_phasor(0.003, 40), 0.001, 110e3, _phasor(0.003, -60), 0.005),
        ReceiverFlaws(_phasor(0.005, -100), 0.002, 110e3, _phasor(0.005, 20), 0.003),
        ReceiverFlaws(_phasor(0.004, 170), 0.002, -73e3, _phasor(0.004, 130), 0.003),
    ),
    delays_samples=(1.4, -0.7, 2.2, 0.0),
    trigger_jitter_samples=0.1,
    phase_noise_deg=0.03,
)


@dataclass(frozen=True)
class InjectedFaults:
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
    # Of the forward chain's phase, on top of those of the `Modulator`. The ripple is a peak.
    droop_deg_per_ms: float = 0.0
    ripple_deg: float = 0.0
    # The amplitude that the amplifier newly loses at an output of 1. It grows with the power.
    compression_percent: float = 0.0
    # The oscillator turns every measured channel, and the reference's cable turns it alone.
    oscillator_drift_deg: float = 0.0
    reference_cable_drift_deg: float = 0.0
    # A line of microphonics: the rms of the detuning that it causes, and its frequency.
    microphonics_hz: float = 0.0
    microphonics_frequency_hz: float = 47.0
    # The station's tap of the reference line. Drive, receivers and reference all follow it, so the
    # real field turns by this, and the station sees only the beam turn the other way.
    reference_tap_drift_deg: float = 0.0
    # The beam itself turns against the reference line. Feedforward knows of neither.
    beam_arrival_deg: float = 0.0


@dataclass(frozen=True)
class Operation:
    """What operators change on a healthy station."""

    rf_enabled: bool = True
    setpoint_amplitude: float = 1.0
    setpoint_phase_deg: float = 0.0
    fill: Fill = "exponential"
    # The share of the flattop that passes before RF goes off.
    flattop_share: float = 1.0
    # The share of pulses that carry beam, drawn at random.
    beam_share: float = 0.5
    # Both against the setpoint.
    beam_loading: float = 0.25
    beam_phase_deg: float = -30.0
    # The share of the beam gate that passes before the beam stops.
    beam_gate_share: float = 1.0
    # The shape of the current, as in `BunchTrain`.
    beam_ramp_share: float = 0.0
    beam_tilt: float = 0.0
    beam_chop_share: float = 0.0
    beam_chop_period_us: float = 50.0
    # The rms change of the beam's phase from pulse to pulse.
    beam_phase_jitter_deg: float = 0.0
    # The gate's start and end, in place of the cavity's, which may have none.
    beam_gate_s: tuple[float, float] | None = None
    # If there are any, each pulse with beam has one of these in place of the loading, phase and
    # shape above: in turn, or drawn at random.
    flavours: tuple[Flavour, ...] = ()
    flavours_at_random: bool = False

    def __post_init__(self) -> None:
        if self.fill not in get_args(Fill):
            raise ValueError(f"the fill must be one of {', '.join(get_args(Fill))}")
