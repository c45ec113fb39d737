"""The values that a diagnosis has, and the parts of a station that they speak for."""

import enum
import math
from dataclasses import dataclass

__all__ = ["ALARMED", "QUANTITIES", "Location", "Quantity"]


class Location(enum.StrEnum):
    """A part that can be blamed: its name in JSON, its state of FAULT, and how its PVs end."""

    label: str
    pv: str

    def __new__(cls, name: str, label: str, pv: str) -> "Location":
        part = str.__new__(cls, name)
        part._value_, part.label, part.pv = name, label, pv
        return part

    DETUNING = "detuning", "Cavity detuning", "DETUNING"
    FORWARD_CHAIN = "forward_chain", "Forward chain", "FORWARD"
    RECEIVER_CHAIN = "receiver_chain", "Receiver chain", "RECEIVER"
    FORWARD_MONITOR = "forward_monitor", "Forward monitor", "FWD_MON"
    REFLECTED_MONITOR = "reflected_monitor", "Reflected monitor", "REFL_MON"
    LOADED_Q = "loaded_q", "Loaded Q", "QL"
    REFERENCE = "reference", "Reference", "REFERENCE"


@dataclass(frozen=True)
class Quantity:
    """One value of a diagnosis."""

    # In JSON, in stored files and as an attribute of a diagnosis.
    key: str
    pv: str
    unit: str
    precision: int
    description: str
    # The part whose alarm its limits raise. Without one it has no limits.
    part: Location | None = None
    # The optional channel without which a station never has it.
    channel: str = ""

    def in_words(self, value: float, sigma: float = math.nan) -> str:
        """As in "Forward chain drift +2.013 +/- 0.004 deg"."""
        # A sigma that would round to nothing gets the decimals that it needs.
        needed = min(-math.floor(math.log10(sigma)), 6) if 0 < sigma < 1 else 0
        decimals = max(self.precision, needed)
        error = f" +/- {sigma:.{decimals}f}" if math.isfinite(sigma) else ""
        return f"{self.description} {value:+.{decimals}f}{error} {self.unit}"


_TABLE = (
    Quantity("detuning_hz", "DETUNING", "Hz", 1, "Cavity detuning", Location.DETUNING),
    Quantity(
        "forward_drift_deg", "FWD_DRIFT", "deg", 3, "Forward chain drift", Location.FORWARD_CHAIN
    ),
    Quantity(
        "receiver_drift_deg", "REC_DRIFT", "deg", 3, "Receiver chain drift", Location.RECEIVER_CHAIN
    ),
    Quantity(
        "forward_monitor_drift_deg",
        "FWD_MON_DRIFT",
        "deg",
        3,
        "Forward monitor drift",
        Location.FORWARD_MONITOR,
    ),
    Quantity(
        "reflected_monitor_drift_deg",
        "REFL_MON_DRIFT",
        "deg",
        3,
        "Reflected monitor drift",
        Location.REFLECTED_MONITOR,
    ),
    Quantity(
        "forward_gain_db", "FWD_GAIN", "dB", 3, "Forward chain gain change", Location.FORWARD_CHAIN
    ),
    Quantity(
        "receiver_gain_db",
        "REC_GAIN",
        "dB",
        3,
        "Receiver chain gain change",
        Location.RECEIVER_CHAIN,
    ),
    Quantity(
        "forward_monitor_gain_db",
        "FWD_MON_GAIN",
        "dB",
        3,
        "Forward monitor gain change",
        Location.FORWARD_MONITOR,
    ),
    Quantity(
        "reflected_monitor_gain_db",
        "REFL_MON_GAIN",
        "dB",
        3,
        "Reflected monitor gain change",
        Location.REFLECTED_MONITOR,
    ),
    Quantity("half_bandwidth_hz", "HALF_BW", "Hz", 1, "Half-bandwidth from the decay"),
    Quantity("loaded_q", "QL", "", 0, "Loaded Q from the decay"),
    Quantity(
        "loaded_q_change_percent",
        "QL_CHANGE",
        "%",
        2,
        "Loaded Q change since calibration",
        Location.LOADED_Q,
    ),
    Quantity("decay_detuning_hz", "DECAY_DETUNING", "Hz", 1, "Detuning from the decay"),
    Quantity("beam_loading", "BEAM_LOADING", "", 3, "Beam voltage as a share of the field"),
    Quantity("beam_phase_deg", "BEAM_PHASE", "deg", 1, "Beam phase against the field"),
    Quantity(
        "forward_distortion_percent",
        "FWD_DISTORTION",
        "%",
        2,
        "Forward chain distortion",
        Location.FORWARD_CHAIN,
    ),
    Quantity("misfit", "MISFIT", "", 2, "Misfit to the model, 1 when healthy"),
    Quantity(
        "reference_drift_deg",
        "REF_DRIFT",
        "deg",
        3,
        "Reference drift",
        Location.REFERENCE,
        "reference",
    ),
    Quantity("detuning_swing_hz", "DETUNING:SWING", "Hz", 1, "Swing on the flattop"),
)
QUANTITIES = {quantity.key: quantity for quantity in _TABLE}
# Those that have limits.
ALARMED = tuple(quantity for quantity in _TABLE if quantity.part)
