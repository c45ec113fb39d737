"""Keeps records of a kind that is not supported from the analysis: continuous RF and raw IF."""

from llrfdiag.estimator import tuning
from llrfdiag.estimator.model import PICKUP, ComplexArray, Windows
from llrfdiag.estimator.screening.continuous import CONTINUOUS, is_continuous, may_be_a_late_record
from llrfdiag.estimator.screening.raw_if import raw_if_in
from llrfdiag.estimator.waves import first_sample

__all__ = ["unsupported"]


def _is_plainly_a_pulse(pulse: ComplexArray, windows: Windows) -> bool:
    """A coarse test on four samples, which spares nearly every pulse the others."""
    pickup, top = pulse[PICKUP], windows.flattop
    start = first_sample(pulse, windows.on, top) + 1
    level = abs(pickup[top])
    # A carrier moves by much of its size in one of any two steps.
    moves = abs(pickup[top + 1] - pickup[top]) + abs(pickup[top + 2] - pickup[top + 1])
    return bool(0 < abs(pickup[start]) < level / 2 and moves < tuning.WEAK_FIELD * level)


def unsupported(pulse: ComplexArray, windows: Windows, *, calibrated: bool) -> str:
    """Why a screened record [channels, samples] is not analysed, or "".

    A station that was `calibrated` is known to be pulsed, so its record need not prove that: not
    if `timing_s` leaves the fill out, and not if a fault may have hidden it.
    """
    if _is_plainly_a_pulse(pulse, windows):
        return ""
    if why := raw_if_in(pulse):
        return why
    if calibrated and windows.flattop - windows.on < tuning.FEWEST_SAMPLES:
        return ""
    if not is_continuous(pulse, windows.on):
        return ""
    return "" if calibrated and may_be_a_late_record(pulse, windows) else CONTINUOUS
