"""What the analysis of one pulse gives."""

import enum
import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

from llrfdiag.estimator.model import ComplexArray, FloatArray

__all__ = ["FROM_DECAY", "JUDGED", "SIGMA_OF", "VALUES", "Diagnosis", "Status", "Traces"]

# The values that have limits, in the order of `Diagnosis.sigmas`.
JUDGED = (
    "detuning_hz",
    "forward_drift_deg",
    "forward_gain_db",
    "forward_distortion_percent",
    "receiver_drift_deg",
    "receiver_gain_db",
    "forward_monitor_drift_deg",
    "reflected_monitor_drift_deg",
    "forward_monitor_gain_db",
    "reflected_monitor_gain_db",
    "loaded_q_change_percent",
    "reference_drift_deg",
)
# What the decay gives besides the change of loaded Q. They have its sigma, and so its judgement.
FROM_DECAY = ("half_bandwidth_hz", "loaded_q", "decay_detuning_hz")


class Status(enum.Enum):
    """Whether a pulse could be diagnosed."""

    OK = enum.auto()
    RF_OFF = enum.auto()
    BAD_INPUT = enum.auto()


class Traces(NamedTuple):
    """The observer's estimates at every sample; NaN where a signal has no phase."""

    detuning_hz: FloatArray
    forward_drift_deg: FloatArray
    receiver_drift_deg: FloatArray
    field: ComplexArray
    disturbance: ComplexArray
    # With the beam taken out.
    half_bandwidth_hz: FloatArray


class Diagnosis(NamedTuple):
    """One pulse's result. A value that cannot be known is NaN, and `why_unknown` says why.

    Once it has been judged against limits, so is a value that is too uncertain for them. Its number
    is then in `undecided`, where no alarm, mean or trend takes it up by mistake.
    """

    status: Status
    # Why the status is not OK, and otherwise empty.
    reason: str = ""
    detuning_hz: float = math.nan
    forward_drift_deg: float = math.nan
    receiver_drift_deg: float = math.nan
    forward_monitor_drift_deg: float = math.nan
    reflected_monitor_drift_deg: float = math.nan
    forward_gain_db: float = math.nan
    receiver_gain_db: float = math.nan
    forward_monitor_gain_db: float = math.nan
    reflected_monitor_gain_db: float = math.nan
    half_bandwidth_hz: float = math.nan
    loaded_q: float = math.nan
    loaded_q_change_percent: float = math.nan
    decay_detuning_hz: float = math.nan
    # The beam's voltage as a share of the field, and its phase against the field.
    beam_loading: float = math.nan
    beam_phase_deg: float = math.nan
    # The rms change of the drive chain's shape, after its flat gain and phase.
    forward_distortion_percent: float = math.nan
    # Standard uncertainties, the calibration's included. Each is unknown when its value is.
    detuning_sigma_hz: float = math.nan
    forward_drift_sigma_deg: float = math.nan
    receiver_drift_sigma_deg: float = math.nan
    # The fits' rms residuals over those of the calibration's pulses, so about 1 when healthy.
    misfit: float = math.nan
    reference_drift_deg: float = math.nan
    reference_drift_sigma_deg: float = math.nan
    # From sample 0 to where the loaded Q began to fall, in a pulse in which it did.
    loss_onset_s: float = math.nan
    loss_onset_sigma_s: float = math.nan
    # From the lowest detuning on the flattop to the highest, on a superconducting cavity.
    detuning_swing_hz: float = math.nan
    detuning_swing_sigma_hz: float = math.nan
    # For a pulse that is OK: the reason for each value that is NaN, by the value's name.
    unknown: Mapping[str, str] = MappingProxyType({})
    # Something worth saying about a pulse that is OK, such as that it ended early.
    remark: str = ""
    traces: Traces | None = None
    # The forward chain was judged by `open_loop_s`, for want of the drive waveform.
    open_loop: bool = False
    # The standard uncertainty of each of `JUDGED`, for a pulse that is OK.
    sigmas: tuple[float, ...] = ()
    # What moved the reference: "oscillator" or "cable"; or "" if that cannot be told.
    reference_cause: str = ""
    # The reference's drift was laid to the oscillator, and so taken out of the forward drift.
    oscillator_taken_out: bool = False
    # How the loss at `loss_onset_s` came: "arc" or "quench"; or "" if the data does not show it.
    loss_kind: str = ""
    # The reference's zero is younger than the others, and knows nothing of what drifted before it.
    reference_added: bool = False
    # What contributes most to each of `sigmas`, in words.
    sigma_causes: tuple[str, ...] = ()
    # By how many half-bandwidths the detuning before RF off has lately been above the decay's, if
    # that stands out. `witnesses.decay_check` has the words for it.
    decay_jump: float | None = None
    # The forward drift if the reference's drift had the other cause, unless that is ruled out.
    other_forward_drift_deg: float | None = None
    # The numbers that the judgement has set aside, their sigmas included, by name.
    undecided: Mapping[str, float] = MappingProxyType({})

    def number(self, name: str) -> float:
        """A value as it was measured, whether or not it could be judged."""
        return self.undecided.get(name, getattr(self, name))

    def sigma(self, name: str) -> float:
        """The standard uncertainty of a value that has limits, or NaN."""
        return self.sigmas[JUDGED.index(name)] if self.sigmas else math.nan

    def why_unknown(self, name: str) -> str:
        """The reason that a value is NaN, or "" if it is known."""
        return self.reason or self.unknown.get(name, "")


VALUES = tuple(name for name in Diagnosis._fields if Diagnosis.__annotations__[name] is float)
SIGMA_OF = {
    "detuning_hz": "detuning_sigma_hz",
    "forward_drift_deg": "forward_drift_sigma_deg",
    "receiver_drift_deg": "receiver_drift_sigma_deg",
    "reference_drift_deg": "reference_drift_sigma_deg",
    "loss_onset_s": "loss_onset_sigma_s",
    "detuning_swing_hz": "detuning_swing_sigma_hz",
}
