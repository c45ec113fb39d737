"""The values that a diagnosis has, and the parts of a station that they speak for.

Results, limits, PVs, tables, plots and screens are made from the two tables here. Their order is
released, in the states of FAULT and LEAD and in the keys of JSON, so a new entry comes last.
"""

import enum
import functools
import math
from dataclasses import dataclass
from typing import NamedTuple


class Location(enum.StrEnum):
    """A part that can be blamed. Its value is its name in JSON."""

    # Its state of FAULT, how its ALARM and ALERT PVs end, and the advice for its fault.
    label: str
    pv: str
    inspect: str

    def __new__(cls, name: str, label: str, pv: str, inspect: str) -> "Location":
        part = str.__new__(cls, name)
        part._value_, part.label, part.pv, part.inspect = name, label, pv, inspect
        return part

    DETUNING = (
        "detuning",
        "Cavity detuning",
        "DETUNING",
        "Inspect the tuner, the resonance control and the cavity's cooling.",
    )
    FORWARD_CHAIN = (
        "forward_chain",
        "Forward chain",
        "FORWARD",
        "Inspect the DAC, upconverter, driver, amplifier and waveguide.",
    )
    RECEIVER_CHAIN = (
        "receiver_chain",
        "Receiver chain",
        "RECEIVER",
        "Inspect the pickup cable, its downconverter and ADC. Under feedback the real field has"
        " moved the other way.",
    )
    FORWARD_MONITOR = (
        "forward_monitor",
        "Forward monitor",
        "FWD_MON",
        "Inspect the forward cable from the coupler and its ADC channel.",
    )
    REFLECTED_MONITOR = (
        "reflected_monitor",
        "Reflected monitor",
        "REFL_MON",
        "Inspect the reflected cable from the coupler and its ADC channel.",
    )
    LOADED_Q = (
        "loaded_q",
        "Loaded Q",
        "QL",
        "It may be a quench, an arc or the coupler: inspect vacuum, arc detectors, cooling and the"
        " input coupler.",
    )
    REFERENCE = (
        "reference",
        "Reference",
        "REFERENCE",
        "Inspect the local oscillator, and the reference's cable and ADC channel.",
    )
    BEAM_PHASE = (
        "beam_phase",
        "Beam phase",
        "BEAM",
        "Inspect the reference tap and the phase setpoint of the first station along the linac"
        " that shows it. Those after it only follow the beam.",
    )

    @property
    def channel(self) -> str:
        """The auxiliary channel without which none of its values is known, or ""."""
        first, *others = {quantity.channel for quantity in ALARMED if quantity.part is self}
        return "" if others else first


class LimitKey(NamedTuple):
    """A key under `limits` in the configuration. Values of one kind share it."""

    name: str
    # The minor and the major limit, either side of 0.
    default: tuple[float, float]
    # The format of such a value in the text of a fault.
    size: str


class Extra(enum.Flag):
    """What is published of a quantity besides its value."""

    NONE = 0
    SIGMA = enum.auto()
    # Its trend, and the time to its limit.
    FORECAST = enum.auto()
    # Each second's statistics, the last pulses, and a place on the main screens.
    HEADLINE = enum.auto()
    ALL = SIGMA | FORECAST | HEADLINE


@dataclass(frozen=True)
class Quantity:
    """One value of a diagnosis."""

    # In JSON, in stored files and as an attribute of a diagnosis. It ends in its unit.
    key: str
    pv: str
    unit: str
    precision: int
    description: str
    # The part whose alarm it raises, and its limits. It has both or neither.
    part: Location | None = None
    limits: LimitKey | None = None
    extras: Extra = Extra.NONE
    # The auxiliary channel without which a station never has it.
    channel: str = ""
    # The first version of the limits file that can hold its limits. A new value takes the next.
    since: int = 1
    # The key of an alarmed value from the same fit, with which it is unknown or undecided.
    judged_with: str = ""
    signed: bool = True
    # Only a pulse with beam has it, so it is often unknown at a healthy station.
    needs_beam: bool = False

    @property
    def sigma_key(self) -> str:
        """The key of its sigma if that is published, such as "detuning_sigma_hz"; else ""."""
        if Extra.SIGMA not in self.extras:
            return ""
        return "_sigma_".join(self.key.rsplit("_", 1)) if self.unit else f"{self.key}_sigma"

    @functools.cached_property
    def keys(self) -> tuple[str, ...]:
        """Its key, and its sigma's if it has one."""
        return (self.key, self.sigma_key) if self.sigma_key else (self.key,)

    def in_words(self, value: float, sigma: float = math.nan) -> str:
        """As in "Forward chain drift +2.013 +/- 0.004 deg"."""
        # A sigma that would round to nothing gets the decimals that it needs.
        needed = min(-math.floor(math.log10(sigma)), 6) if 0 < sigma < 1 else 0
        decimals = max(self.precision, needed)
        error = f" +/- {sigma:.{decimals}f}" if math.isfinite(sigma) else ""
        return f"{self.description} {value:+.{decimals}f}{error} {self.unit}"


# The detuning's default is in half-bandwidths.
_DETUNING = LimitKey("detuning_hz", (0.1, 0.2), "{:+.4g} Hz")
_PHASE = LimitKey("phase_drift_deg", (1.0, 3.0), "{:+.2f} deg")
_GAIN = LimitKey("gain_drift_db", (0.2, 0.5), "{:+.2f} dB")
_LOADED_Q = LimitKey("loaded_q_percent", (10.0, 25.0), "{:+.1f} %")
_DISTORTION = LimitKey(
    "distortion_percent", (1.0, 3.0), "distortion {:.1f} % (new droop, ripple or compression)"
)
# No phase reaches this limit, so a value that has it raises no alarm.
NO_LIMIT_DEG = 360.0
_BEAM_PHASE = LimitKey("beam_phase_deg", (NO_LIMIT_DEG, NO_LIMIT_DEG), "{:+.2f} deg")
_Q_CHANGE = "loaded_q_change_percent"

# fmt: off
_TABLE = (
    Quantity("detuning_hz", "DETUNING", "Hz", 1, "Cavity detuning",
             Location.DETUNING, _DETUNING, Extra.ALL),
    Quantity("forward_drift_deg", "FWD_DRIFT", "deg", 3, "Forward chain drift",
             Location.FORWARD_CHAIN, _PHASE, Extra.ALL),
    Quantity("receiver_drift_deg", "REC_DRIFT", "deg", 3, "Receiver chain drift",
             Location.RECEIVER_CHAIN, _PHASE, Extra.ALL),
    Quantity("forward_monitor_drift_deg", "FWD_MON_DRIFT", "deg", 3, "Forward monitor drift",
             Location.FORWARD_MONITOR, _PHASE),
    Quantity("reflected_monitor_drift_deg", "REFL_MON_DRIFT", "deg", 3, "Reflected monitor drift",
             Location.REFLECTED_MONITOR, _PHASE),
    Quantity("forward_gain_db", "FWD_GAIN", "dB", 3, "Forward chain gain change",
             Location.FORWARD_CHAIN, _GAIN),
    Quantity("receiver_gain_db", "REC_GAIN", "dB", 3, "Receiver chain gain change",
             Location.RECEIVER_CHAIN, _GAIN),
    Quantity("forward_monitor_gain_db", "FWD_MON_GAIN", "dB", 3, "Forward monitor gain change",
             Location.FORWARD_MONITOR, _GAIN),
    Quantity("reflected_monitor_gain_db", "REFL_MON_GAIN", "dB", 3, "Reflected monitor gain change",
             Location.REFLECTED_MONITOR, _GAIN),
    Quantity("half_bandwidth_hz", "HALF_BW", "Hz", 1, "Half-bandwidth from the decay",
             judged_with=_Q_CHANGE),
    Quantity("loaded_q", "QL", "", 0, "Loaded Q from the decay", judged_with=_Q_CHANGE),
    Quantity(_Q_CHANGE, "QL_CHANGE", "%", 2, "Loaded Q change since calibration",
             Location.LOADED_Q, _LOADED_Q),
    Quantity("decay_detuning_hz", "DECAY_DETUNING", "Hz", 1, "Detuning from the decay",
             judged_with=_Q_CHANGE),
    Quantity("beam_loading", "BEAM_LOADING", "", 3, "Beam voltage as a share of the field"),
    Quantity("beam_phase_deg", "BEAM_PHASE", "deg", 1, "Beam phase against the field",
             needs_beam=True),
    Quantity("forward_distortion_percent", "FWD_DISTORTION", "%", 2, "Forward chain distortion",
             Location.FORWARD_CHAIN, _DISTORTION, since=2, signed=False),
    Quantity("misfit", "MISFIT", "", 2, "Misfit to the model, 1 when healthy", signed=False),
    Quantity("reference_drift_deg", "REF_DRIFT", "deg", 3, "Reference drift",
             Location.REFERENCE, _PHASE, Extra.SIGMA | Extra.FORECAST, "reference", since=3),
    Quantity("detuning_swing_hz", "DETUNING:SWING", "Hz", 1, "Swing on the flattop",
             extras=Extra.SIGMA, signed=False),
    Quantity("beam_phase_drift_deg", "BEAM_PHASE_DRIFT", "deg", 2, "Beam phase drift",
             Location.BEAM_PHASE, _BEAM_PHASE, Extra.SIGMA, since=4, needs_beam=True),
    Quantity("detuning_power_percent", "DETUNING:POWER", "%", 2, "Power cost of detuning",
             extras=Extra.SIGMA, signed=False),
    Quantity("best_detuning_hz", "DETUNING:BEST", "Hz", 1, "Best detuning for this beam",
             needs_beam=True),
)
# fmt: on
QUANTITIES = {quantity.key: quantity for quantity in _TABLE}
# Those that have limits.
ALARMED = tuple(quantity for quantity in _TABLE if quantity.part)
# These belong to one pulse, so they are not posted as the table's values are.
LOSS_ONSET = Quantity(
    "loss_onset_s", "LOSS_ONSET", "s", 7, "When the loaded Q began to fall", extras=Extra.SIGMA
)
RF_END = Quantity("rf_end_s", "RF_END", "s", 7, "When the RF ended", extras=Extra.SIGMA)
