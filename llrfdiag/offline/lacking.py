"""The values that a station can never have, which the readable outputs therefore leave out."""

from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.channels import CHANNELS
from llrfdiag.estimator.quantities import QUANTITIES
from llrfdiag.estimator.stages.swing import is_superconducting
from llrfdiag.offline.job import Job


def lacking_values(job: Job, calibration: Calibration | None) -> frozenset[str]:
    """Their keys."""
    cavity = calibration.measured(job.config.cavity) if calibration else job.config.cavity
    missing = set(CHANNELS) - set(job.recording.channels)
    lacking = frozenset(key for key, it in QUANTITIES.items() if it.channel in missing)
    return lacking if is_superconducting(cavity) else lacking | {"detuning_swing_hz"}
