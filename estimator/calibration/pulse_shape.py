"""The parts of a pulse, and a first figure for the half-bandwidth, from raw amplitudes."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibration.selection import CalibrationError, rough_bandwidth
from llrfdiag.estimator.model import (
    DRIVE,
    FORWARD,
    PICKUP,
    Cavity,
    ComplexArray,
    FloatArray,
    Timing,
)
from llrfdiag.estimator.reasons import Code
from llrfdiag.estimator.stages.screening.edges import rf_edges, source_wave, typical_size

_ENDS_BEFORE_DECAY = Code(
    "ends_before_decay",
    "the record ends before the field has begun to decay",
    "Lengthen it to at least {needed} samples past the end of RF",
    inline=True,
)
_SHORT_RF = Code(
    "short_rf",
    "RF lasts only {count} samples, and {needed} are needed",
    "Sample faster",
    inline=True,
)
_TWO_PULSES = Code(
    "two_pulses",
    "the field dies away and returns within one record",
    "Give records of one pulse each, and name the field probe as pickup",
    inline=True,
)


def _slack(forward: FloatArray) -> float:
    """How many samples an edge may take."""
    during = np.flatnonzero(forward >= tuning.RF_ON_SHARE * typical_size(forward))
    return float(max(tuning.FEWEST_SAMPLES, tuning.TIMING_SLACK * (during[-1] - during[0])))


def _edges(forward: FloatArray) -> tuple[int, int]:
    """The feet of the forward wave's rise, and the shoulder of its fall."""
    typical, slack = typical_size(forward), _slack(forward)
    on, off = rf_edges(forward, slack)
    if off > forward.size - 2 * tuning.FEWEST_SAMPLES:
        raise CalibrationError(_ENDS_BEFORE_DECAY(needed=2 * tuning.FEWEST_SAMPLES))
    quiet = forward[: on + 1].min() + tuning.FREE_DECAY * typical
    while on > 0 and forward[on - 1] > quiet:
        on -= 1
    # The beam may end just before the RF, so the fall is climbed from its foot.
    reach = round(slack / 2)
    gone = np.quantile(forward[off : off + reach], 0.25) + tuning.WEAK_FIELD * typical
    off = foot = off - 1 + int((forward[off:] < gone).argmax())
    while off > foot - reach and forward[off - 1] - forward[off] > tuning.EDGE_SLOPE * typical:
        off -= 1
    return max(0, on - 1), off + 1


def _flattop(field: FloatArray) -> int:
    """Where a field, from RF on to RF off, has settled; or its middle if it never does."""
    block, tenth = max(1, field.size // tuning.BLOCKS), field.size // 10
    smooth = uniform_filter1d(field, block, mode="nearest")
    near = int((smooth >= (1 - tuning.WEAK_FIELD) * smooth.max()).argmax())
    level = np.median(smooth[near:])
    settled = int((smooth >= (1 - tuning.SETTLED) * level).argmax())
    # A slow cavity's fill stops at a corner, from where a field that is not held may creep on.
    span = max(2 * block, near // 10)
    rises = smooth[span:] - smooth[:-span]
    start = max(near, span)
    corners = rises[start:] < tuning.WEAK_FIELD * rises[start - span : -span]
    if corners.any():
        settled = min(settled, start + int(corners.argmax()))
    # A field that is still filling rises in each of the last tenths.
    tenths = field[-4 * tenth :].reshape(4, tenth).mean(axis=1)
    if (np.diff(tenths) > tuning.SETTLED * level / 2).all():
        return min(settled, field.size // 2)
    return min(settled, field.size - 2 * tuning.FEWEST_SAMPLES)


def _empties(field: FloatArray) -> bool:
    """Whether a field all but vanishes between two times at which it is high."""
    smooth = uniform_filter1d(field, max(1, field.size // tuning.BLOCKS), mode="nearest")
    high = np.flatnonzero(smooth >= smooth.max() / 2)
    return bool(smooth[high[0] : high[-1] + 1].min() < tuning.WEAK_FIELD * smooth.max())


def find_cavity(pulses: ComplexArray, sample_period_s: float) -> Cavity:
    """From raw pulses [pulses, channels, samples], read rightly. Raises CalibrationError."""
    finite = np.nan_to_num(pulses[:, :DRIVE], posinf=0, neginf=0)
    sizes = np.median(np.abs(finite), axis=0)
    slack = _slack(sizes[FORWARD])
    on, off = _edges(np.median([np.abs(source_wave(each, slack)) for each in finite], axis=0))
    if off - on < 4 * tuning.FEWEST_SAMPLES:
        raise CalibrationError(_SHORT_RF(count=off - on, needed=4 * tuning.FEWEST_SAMPLES))
    field = sizes[PICKUP, on:off]
    if _empties(field):
        raise CalibrationError(_TWO_PULSES())
    flattop = on + _flattop(field)
    return Cavity(
        half_bandwidth_hz=rough_bandwidth(sizes[None], off) / (2 * np.pi * sample_period_s),
        coupling_beta=None,
        sample_period_s=sample_period_s,
        timing_s=Timing(*(sample * sample_period_s for sample in (on, flattop, off))),
    )
