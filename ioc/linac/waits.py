"""How long the linac and its stations wait for each other."""

from llrfdiag.estimator import tuning
from llrfdiag.estimator.linac.evidence import PULSES_AFTER, PULSES_BEFORE

# A station answers so many pulses after an occasion. The last shows what became of the one before.
SETTLING_PULSES = PULSES_AFTER + 1
# It keeps so many pulses, and those of the time below, since a trip is known only a cycle later.
KEPT_PULSES = PULSES_BEFORE + 1 + tuning.LENGTH_CYCLE + 1
# A station is late when its report is overdue by this much.
LATE_S = 2.0
# For how long a request may be on its way: within one process, and to a shard.
KEEP_NEAR_S, KEEP_FAR_S = 0.25, 1.0
_GAP_S = 1.0


def cascade_gap_s(period_s: float) -> float:
    """Trips with no more than this between them are one cascade."""
    return max(_GAP_S, SETTLING_PULSES * period_s)
