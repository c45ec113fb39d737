"""The numbers between which a pulse is sure to be steady, so that it needs no `Diagnosis`."""

import math

from llrfdiag.estimator.calibrated.checks import DISAGREEMENT
from llrfdiag.estimator.rows import UNKNOWN, RowRange
from llrfdiag.estimator.supervision.coverage import Coverage
from llrfdiag.estimator.supervision.faults import LOADED_Q, LimitAlarms
from llrfdiag.estimator.supervision.limits import widest_sigma


def steady_range(alarms: LimitAlarms, coverage: Coverage) -> RowRange:
    """For `Supervisor.steady_range`. It may leave out a steady pulse, which only costs time."""
    limits, intervals, (known, lacking) = alarms.limits, alarms.intervals(), coverage.as_last()
    (floor, ceiling), forward = intervals[LOADED_Q], limits["forward_drift_deg"]
    intervals |= {
        LOADED_Q: (max(floor, limits[LOADED_Q].lolo), ceiling),
        "other_forward_drift_deg": (forward.low, forward.high),
        "decay_jump": (-DISAGREEMENT, DISAGREEMENT),
        "cut_cause": (-math.inf, 1),
        **dict.fromkeys(("loss_onset_s", *lacking), UNKNOWN),
    }
    return RowRange(intervals, {key: widest_sigma(band) for key, band in limits.items()}, known)
