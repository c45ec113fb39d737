"""What really happened in a simulated pulse."""

from typing import NamedTuple

from llrfdiag.estimator.model import ComplexArray, FloatArray
from llrfdiag.estimator.trips import TripCause


class TrueTraces(NamedTuple):
    """The truth at every sample."""

    detuning_hz: FloatArray
    forward_drift_deg: FloatArray
    receiver_drift_deg: FloatArray
    field: ComplexArray
    # With multipacting and field emission, as a mean from this sample to the next.
    half_bandwidth_hz: FloatArray


class TrueTrip(NamedTuple):
    """An interlock's cut, and the first thing that went wrong in that pulse before it."""

    cause: TripCause
    # From sample 0. They are equal if nothing came before the cut.
    began_s: float
    rf_end_s: float


class Truth(NamedTuple):
    """Named as in a Diagnosis. The first three are means over the flattop that the pulse had.

    Detuning includes the Lorentz part. The forward chain's zero is its mean healthy state: the
    modulator's jitter and free-running ripple are drift, while its droop and locked ripple, and the
    healthy amplifier's AM-to-PM, are not. Detuning and half-bandwidth are the cavity's own, and the
    forward drift is the chain's: what a source reflects is in none of them.
    """

    detuning_hz: float
    # With what changes between pulses, such as jitter, but not what repeats, as droop does.
    forward_drift_deg: float
    receiver_drift_deg: float
    forward_monitor_drift_deg: float
    reflected_monitor_drift_deg: float
    forward_gain_db: float
    receiver_gain_db: float
    forward_monitor_gain_db: float
    reflected_monitor_gain_db: float
    # In the decay, so an arc counts in full. Multipacting and field emission do not count.
    half_bandwidth_hz: float
    loaded_q_change_percent: float
    # The mean over the gate, gaps included, against the true field; both 0 without beam.
    beam_loading: float
    beam_phase_deg: float
    # The rms over the RF pulse of what faults do to the forward chain's complex gain, less its
    # mean. Each sample counts by the drive's power in it.
    forward_distortion_percent: float
    # The oscillator and the reference's cable together.
    reference_drift_deg: float
    # From sample 0 to the start of an arc or a quench, or NaN.
    loss_onset_s: float
    # From the lowest detuning on the flattop to the highest.
    detuning_swing_hz: float
    # The beam's phase against the true field, less what operators have set; NaN without beam.
    # It is the beam's arrival and the receiver's drift, less the drift of the reference's tap.
    beam_phase_drift_deg: float
    reference_tap_drift_deg: float
    # From sample 0 to the end of the RF, whether cut or as set; NaN without RF. The forward wave
    # ends the loop's delay later.
    rf_end_s: float
    # From sample 0 to where the beam was lost or stopped before its gate's end, or NaN.
    beam_lost_s: float
    # None unless an interlock cut this pulse short.
    trip: TrueTrip | None
    traces: TrueTraces
