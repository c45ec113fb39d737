"""How the timestamps of a station's PVs show which waveforms are of one pulse."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from llrfdiag.config import Match
from llrfdiag.ioc.inputs.events import Cause

_STAMPS = "Check the records' TSE, and the source's timing receiver"
_EVERY_PULSE = "Have every record process and post at each pulse"
LOSS_ADVICE = {
    Cause.INCOMPLETE: _EVERY_PULSE,
    Cause.MISMATCH: _STAMPS,
    Cause.LATE: "Check the load of the source and of its network",
    Cause.REPEATED: "Have each record process only once a pulse",
    Cause.TIMESTAMP: _STAMPS,
    Cause.INVALID: "See why the source's record is in alarm",
    Cause.GAP: _EVERY_PULSE,
    Cause.OVERLOAD: "Use a faster host, or fewer cavities in one process",
}
# Round offsets between clocks leave up to about this many low bits of the nanoseconds alike.
_CHANCE_BITS = 11
# The share of the first PV's pulses that the others must have too. Some are lost at each end.
_MOST = 0.7


def _pulse_id_mask(stamps: Sequence[NDArray[np.int64]]) -> int:
    """The most low bits of the nanoseconds that all PVs share and that count up, or 0."""
    for bits in range(29, _CHANCE_BITS, -1):
        first, *others = (each % 10**9 % 2**bits for each in stamps)
        if all(np.isin(first, other).mean() > _MOST for other in others):
            step = np.median(np.diff(first) % 2**bits)
            return 2**bits - 1 if 0 < step < 2**bits / first.size else 0
    return 0


def find_match(stamps: Sequence[NDArray[np.int64]]) -> tuple[Match, str]:
    """The rule that these PVs' stamps in nanoseconds call for, and a sentence on what they show."""
    first = stamps[0]
    if min(map(len, stamps)) < 2 or not (period_s := np.median(np.diff(first)) * 1e-9) > 0:
        return Match(), ""
    usual = Match(tolerance_s=min(Match.tolerance_s, period_s / 4))
    # For each of the first PV's pulses, where the nearest stamp of each PV lies.
    apart = [each - first[:, None] for each in stamps]
    offsets = np.array([np.take_along_axis(a, np.abs(a).argmin(axis=1)[:, None], 1) for a in apart])
    spread_s = float(np.quantile(np.ptp(offsets, axis=0), _MOST)) * 1e-9
    if not spread_s:
        return usual, "The waveforms of a pulse have one timestamp."
    if mask := _pulse_id_mask(stamps):
        bits = mask.bit_length()
        return Match("pulse_id", mask=mask), f"The low {bits} bits of their stamps are a pulse ID."
    shown = f"The timestamps of a pulse's waveforms are up to {spread_s:.2g} s apart."
    # Records that are stamped as they process are further apart when their host is busy.
    if 10 * spread_s < usual.tolerance_s:
        return usual, shown
    return Match(tolerance_s=float(f"{0.45 * period_s:.2g}")), shown
