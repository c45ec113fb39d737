"""The simulator's PVs, under `SIM:<cavity>:` and `SIM:LINAC:`. Plain data."""

from typing import NamedTuple

from llrfdiag.bounds import MAX_CAVITIES
from llrfdiag.estimator.channels import CHANNELS
from llrfdiag.estimator.linac.layout import LINAC
from llrfdiag.estimator.quantities import QUANTITIES
from llrfdiag.estimator.trips import TripCause
from llrfdiag.ioc.pvs.values import HEADLINES

PREFIX = "SIM:"


class SimPv(NamedTuple):
    """One scalar PV. A write outside `low` to `high` is refused; one with `states` is an enum."""

    suffix: str
    # The field of Truth, InjectedFaults or Operation, or the channel or action, that it stands for.
    key: str
    description: str
    units: str = ""
    precision: int = 2
    low: float = 0.0
    high: float = 0.0
    states: tuple[str, ...] = ()
    # For a truth: its units in one of the key's, and whether it keeps the latest known value.
    scale: float = 1.0
    held: bool = False

    @property
    def ending(self) -> str:
        """Its suffix without `TRUE:`, `MATCHED:` or `FAULT:`, which is the IOC's for that value."""
        return self.suffix.partition(":")[2]


def _truth(key: str, description: str) -> SimPv:
    it = QUANTITIES[key]
    return SimPv(f"TRUE:{it.pv}", key, description, it.unit, it.precision)


_DRIFTS = (
    _truth("detuning_hz", "Cavity detuning"),
    _truth("forward_drift_deg", "Forward chain phase"),
    _truth("receiver_drift_deg", "Receiver chain phase"),
    _truth("forward_monitor_drift_deg", "Forward monitor phase"),
    _truth("reflected_monitor_drift_deg", "Reflected monitor phase"),
    _truth("forward_gain_db", "Forward chain gain"),
    _truth("receiver_gain_db", "Receiver chain gain"),
    _truth("forward_monitor_gain_db", "Forward monitor gain"),
    _truth("reflected_monitor_gain_db", "Reflected monitor gain"),
    _truth("loaded_q_change_percent", "Loaded Q change")._replace(precision=1),
)
TRUTHS = (
    *_DRIFTS,
    _truth("half_bandwidth_hz", "Half-bandwidth"),
    _truth("beam_loading", "Beam loading"),
    _truth("beam_phase_deg", "Beam phase"),
    _truth("forward_distortion_percent", "Forward chain distortion"),
    _truth("reference_drift_deg", "Reference phase"),
    SimPv("TRUE:LOSS_ONSET", "loss_onset_s", "Onset of a loss of Q", "us", 1, scale=1e6, held=True),
    _truth("detuning_swing_hz", "Detuning swing"),
)
# `MATCHED:<suffix>` is the truth's mean over the pulses behind the IOC's PV `<suffix>`.
MATCHED = tuple(
    it._replace(suffix=f"MATCHED:{it.ending}{':MEAN' * (it.ending in HEADLINES)}") for it in TRUTHS
)
# How far a drift may be injected, by its unit.
_REACH = {"Hz": (-1e5, 1e5), "deg": (-180, 180), "dB": (-20, 20), "%": (-90, 100)}
_PHASE = ("deg", 3, *_REACH["deg"])
FAULTS = (
    *(
        it._replace(suffix=f"FAULT:{it.ending}", low=low, high=high)
        for it in _DRIFTS
        for low, high in [_REACH[it.units]]
    ),
    SimPv("FAULT:COUPLER", "coupler_q_change_percent", "Coupler Q change", "%", 1, -90, 900),
    SimPv("FAULT:DROOP", "droop_deg_per_ms", "New phase droop", "deg/ms", 1, -100, 100),
    SimPv("FAULT:RIPPLE", "ripple_deg", "New phase ripple, peak", "deg", 2, 0, 30),
    SimPv("FAULT:COMPRESSION", "compression_percent", "New amplifier compression", "%", 1, 0, 50),
    SimPv("FAULT:OSCILLATOR", "oscillator_drift_deg", "Local oscillator phase", *_PHASE),
    SimPv("FAULT:REF_CABLE", "reference_cable_drift_deg", "Reference cable phase", *_PHASE),
    SimPv("FAULT:MICROPHONICS", "microphonics_hz", "Microphonics line, rms", "Hz", 1, 0, 1e4),
    SimPv(
        "FAULT:MICROPHONICS:FREQ",
        "microphonics_frequency_hz",
        "Microphonics frequency",
        "Hz",
        2,
        0,
        1e4,
    ),
    SimPv("FAULT:REF_TAP", "reference_tap_drift_deg", "Reference tap phase", *_PHASE),
)
RAMP = SimPv("FAULT:RAMP", "ramp_s", "Ramp time of later faults; 0 steps", "s", 1, 0, 86400)

# Writing 1 acts once.
ACTIONS = (
    SimPv("FAULT:ARC", "arc", "Arc in the next pulse", states=("Idle", "Arc")),
    SimPv("FAULT:QUENCH", "quench", "Quench in the next pulse", states=("Idle", "Quench")),
    SimPv("FAULT:CLEAR", "clear", "Remove all faults at once", states=("Idle", "Clear")),
)

OPERATION = (
    SimPv("RF", "rf_enabled", "RF drive", states=("Off", "On")),
    SimPv("SETPOINT:AMP", "setpoint_amplitude", "Setpoint amplitude", "", 3, 0.05, 1.5),
    SimPv("SETPOINT:PHASE", "setpoint_phase_deg", "Setpoint phase", "deg", 1, -180, 180),
    SimPv("FLATTOP", "flattop_share", "Share of the flattop before RF off", "", 2, 0, 1),
    SimPv("BEAM:SHARE", "beam_share", "Share of pulses with beam", "", 2, 0, 1),
    SimPv("BEAM:LOADING", "beam_loading", "Beam loading", "", 3, 0, 1),
    SimPv("BEAM:PHASE", "beam_phase_deg", "Beam phase", "deg", 1, -180, 180),
    SimPv("BEAM:GATE", "beam_gate_share", "Share of the gate before beam stops", "", 2, 0, 1),
    SimPv("BEAM:RAMP", "beam_ramp_share", "Share of the gate with rising current", "", 2, 0, 1),
    SimPv("BEAM:TILT", "beam_tilt", "Change of current over the gate", "", 2, -2, 2),
    SimPv("BEAM:CHOP", "beam_chop_share", "Share of the beam chopped out", "", 2, 0, 1),
    SimPv("BEAM:CHOP:PERIOD", "beam_chop_period_us", "Period of the chopper", "us", 1, 2, 1000),
)

STOPS = tuple(
    SimPv(f"FAULT:STOP:{name.upper()}", name, f"Stop sending {name}", states=("Sending", "Stopped"))
    for name in CHANNELS
)

PULSES = SimPv("PULSES", "pulses", "Pulses sent", precision=0)

# These have no mean to match.
PULSE_TRUTHS = (
    SimPv("TRUE:RF_END", "rf_end_s", "End of the RF", "us", 2, scale=1e6),
    SimPv("TRUE:BEAM_PHASE_DRIFT", "beam_phase_drift_deg", "Beam phase drift", "deg", held=True),
)

TRIP = SimPv("FAULT:TRIP", "trip", "Trip in the next pulse", states=("Idle", "Trip"))
# The states of a PV that chooses why a station trips.
CAUSES = {
    "Command": TripCause.COMMAND,
    "Forward": TripCause.FORWARD,
    "Beam lost": TripCause.BEAM_LOST,
    "Arc": TripCause.ARC,
    "Quench": TripCause.QUENCH,
    "Detuning": TripCause.DETUNING,
}
TRIP_CAUSE = SimPv("FAULT:TRIP:CAUSE", "cause", "Cause of a trip", states=tuple(CAUSES))
TRIP_TIME = SimPv("FAULT:TRIP:TIME", "at_s", "When that cause begins", "us", 2, 0, 2000)
TRIP_DELAY = SimPv("FAULT:TRIP:DELAY", "delay_s", "From the cause to the cut", "us", 2, 0, 2000)
TRIP_OFF = SimPv("FAULT:TRIP:OFF", "off_pulses", "Pulses off; -1 until cleared", "", 0, -1, 1e6)
TRIP_SETTINGS = (TRIP_CAUSE, TRIP_TIME, TRIP_DELAY, TRIP_OFF)

# The linac's PVs follow this.
LINAC_PREFIX = f"{PREFIX}{LINAC}:"
LINAC_TRIP = SimPv("TRIP", "tripped", "Machine protection", states=("Permit", "Tripped"))
LINAC_CLEAR = SimPv("CLEAR", "clear", "Reset; remove shifts and steps", states=("Idle", "Clear"))
LINAC_RAMP = RAMP._replace(suffix="RAMP")
FOLLOWERS = SimPv("FOLLOWERS", "followers", "Stations that trip in turn", "", 0, 0, MAX_CAVITIES)
FOLLOWERS_LATE = FOLLOWERS._replace(
    suffix="FOLLOWERS:LATE", key="late", description="Of those, in the next pulse"
)
FOLLOWERS_CAUSE = SimPv("FOLLOWERS:CAUSE", "cause", "Why they trip", states=tuple(CAUSES)[:3])
FOLLOWERS_DELAY = SimPv("FOLLOWERS:DELAY", "delay_s", "From one to the next", "us", 2, 0, 2000)
PHASE_ADVANCE = SimPv(
    "PHASE_ADVANCE", "phase_advance_deg", "Beam's oscillation, per station", "deg", 1, 0, 90
)
GALLERY = SimPv("GALLERY", "celsius", "Gallery temperature", "degC")
GALLERY_HEAT = SimPv("GALLERY:HEAT", "heat", "Added to the gallery's temperature", "K", 1, -30, 30)
# The name of a group follows the first of these, and that of a cavity the others.
SHIFT = SimPv("SHIFT:", "shift", "Shared cause, in minor limits", "", 2, -20, 20)
BEAM_STEP = SimPv("BEAM_STEP:", "turn_beam", "Beam phase from this station on", *_PHASE)
GALLERY_DRIFT = SimPv("GALLERY:DRIFT:", "deg_per_k", "Receiver drift by it", "deg/K", 3, -5, 5)
CASCADE = SimPv("CASCADE:", "cascade", "Trip, and let others follow", states=("Idle", "Trip"))
