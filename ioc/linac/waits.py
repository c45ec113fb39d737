"""How long the linac and its stations wait for each other."""

from llrfdiag.estimator import tuning
from llrfdiag.estimator.linac.evidence import PULSES_AFTER

# So many pulses after an occasion, a station knows whether the last one that counts was a trip.
SETTLING_PULSES = PULSES_AFTER + tuning.LENGTH_CYCLE + 1
# A station is late when its report is overdue by this much.
LATE_S = 2.0
# For how long a request may be on its way: within one process, and to a shard.
KEEP_NEAR_S, KEEP_FAR_S = 0.25, 1.0
_GAP_S = 1.0


def cascade_gap_s(period_s: float) -> float:
    """Trips with no more than this between them are one cascade."""
    return max(_GAP_S, (PULSES_AFTER + 1) * period_s)
