"""Keeps records of a kind that is not supported from the analysis: continuous RF and raw IF."""

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.compilable import compilable
from llrfdiag.estimator.model import FORWARD, PICKUP, REFLECTED, ComplexArray, Windows
from llrfdiag.estimator.reasons import NO_REASON, Reason
from llrfdiag.estimator.result import COLUMN, Diagnosis, Estimate, Status
from llrfdiag.estimator.stages.screening.continuous import CONTINUOUS, fills_on_time, is_continuous
from llrfdiag.estimator.stages.screening.raw_if import raw_if_in
from llrfdiag.estimator.stages.waves import first_sample

_OF_THE_LOSS = ("half_bandwidth_hz", "loaded_q", "loaded_q_change_percent")


@compilable
def is_plainly_a_pulse(pulse: ComplexArray, windows: Windows) -> bool:
    """A coarse test on a few samples, which spares nearly every pulse the others."""
    pickup, top = pulse[PICKUP], windows.flattop
    start = first_sample(pulse, windows.on, top) + 1
    first, level = max(abs(pickup[start]), abs(pickup[start + 1])), abs(pickup[top])
    # A carrier moves by much of its size in one of any two steps.
    moves = abs(pickup[top + 1] - pickup[top]) + abs(pickup[top + 2] - pickup[top + 1])
    return bool(0 < first < level / 2 and moves < tuning.WEAK_FIELD * level)


def _is_ideal_flattop(pulse: ComplexArray, calibration: Calibration) -> bool:
    """Whether RF is on throughout, and the channels add up as they are: nothing needs the fill."""
    pickup, (a, b) = pulse[PICKUP], calibration.field_mix
    missed = np.linalg.norm(pickup - a * pulse[FORWARD] - b * pulse[REFLECTED])
    adds_up = missed < tuning.HOPELESS_RESIDUAL * np.linalg.norm(pickup)
    return bool(adds_up and np.ptp(np.abs(pickup)) < tuning.WEAK_FIELD * np.abs(pickup).max())


def unsupported(pulse: ComplexArray, windows: Windows, calibration: Calibration | None) -> Reason:
    """Why a screened record [channels, samples] is not analysed, if it is not.

    A station whose `calibration` was made from its own pulses is known to be pulsed. Its record
    need show no more fill than `timing_s` gives it, which may be none. Under the identity, only a
    record that is configured as flattop from end to end may lack one.
    """
    if is_plainly_a_pulse(pulse, windows):
        return NO_REASON
    if why := raw_if_in(pulse):
        return why
    no_fill = windows.flattop - windows.on < tuning.FEWEST_SAMPLES
    if calibration and calibration.pulses and (no_fill or fills_on_time(pulse, windows)):
        return NO_REASON
    all_flattop = no_fill and windows.off >= pulse.shape[1]
    if calibration and all_flattop and _is_ideal_flattop(pulse, calibration):
        return NO_REASON
    return CONTINUOUS() if is_continuous(pulse, windows.on) else NO_REASON


def loss_alone(why: Reason, of_decay: Diagnosis, calibration: Calibration) -> Diagnosis:
    """The refusal of an unsupported record, unless its decay shows a loss of Q.

    An arc can hide the little that a late record holds of its fill, and must not be lost. A
    calibrated decay means the same in any record, so that much is kept, with its sigma.
    """
    lost = of_decay.loaded_q_change_percent < -100 * tuning.SAME_LOSS
    if not (lost and calibration.pulses and CONTINUOUS in why.codes):
        return Diagnosis(Status.BAD_INPUT, why)
    others = {key: Estimate(reason=why) for key in COLUMN if key not in _OF_THE_LOSS}
    return of_decay._replace(remark=why, **others)
