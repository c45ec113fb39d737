"""What really happened in a simulated pulse."""

from typing import NamedTuple

from llrfdiag.estimator.model import ComplexArray, FloatArray

__all__ = ["TrueTraces", "Truth"]


class TrueTraces(NamedTuple):
    """The truth at every sample."""

    detuning_hz: FloatArray
    forward_drift_deg: FloatArray
    receiver_drift_deg: FloatArray
    field: ComplexArray


class Truth(NamedTuple):
    """Named as in a Diagnosis. The first three are means over the flattop that the pulse had."""

    detuning_hz: float
    forward_drift_deg: float
    receiver_drift_deg: float
    forward_monitor_drift_deg: float
    reflected_monitor_drift_deg: float
    forward_gain_db: float
    receiver_gain_db: float
    forward_monitor_gain_db: float
    reflected_monitor_gain_db: float
    # In the decay, so an arc counts in full.
    half_bandwidth_hz: float
    loaded_q_change_percent: float
    # Against the true field while the beam lasts; both 0 without beam.
    beam_loading: float
    beam_phase_deg: float
    traces: TrueTraces
