"""The values that a station can never have, which the readable outputs therefore leave out."""

from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.result import SIGMA_OF
from llrfdiag.estimator.stages.swing import is_superconducting
from llrfdiag.offline.job import Job

__all__ = ["lacking_values"]


def lacking_values(job: Job, calibration: Calibration | None) -> frozenset[str]:
    """Their names, with those of their sigmas."""
    cavity = calibration.measured(job.config.cavity) if calibration else job.config.cavity
    has = {
        "reference_drift_deg": job.recording.has_reference,
        "detuning_swing_hz": is_superconducting(cavity),
    }
    return frozenset(each for name in has if not has[name] for each in (name, SIGMA_OF[name]))
