"""Which of the pulses offered are fit to calibrate from."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from llrfdiag.estimator.calibration.skew import deskewed, fit_taps
from llrfdiag.estimator.fits.coupler import first_sample, fit_port
from llrfdiag.estimator.fits.decay import fit_decay
from llrfdiag.estimator.model import FORWARD, PICKUP, Cavity, ComplexArray
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.screening.pulse import screened
from llrfdiag.estimator.screening.setup import inspect_pulse, rf_edges, timing_slack

__all__ = [
    "MIN_DECAY_SAMPLES",
    "CalibrationError",
    "agreeing",
    "refuse_if_most_failed",
    "suitable",
]

MIN_DECAY_SAMPLES = 12
# In nepers and radians: a little under the default limits of a drift.
_SAME_STATE = 0.015
_SAME_LOSS = 0.08


class CalibrationError(ValueError):
    """These pulses cannot give a calibration; the message says why."""


def refuse_if_most_failed(kept: int, reasons: Sequence[str]) -> None:
    """Raise the commonest reason if more pulses have one than were kept."""
    if kept < len(reasons):
        raise CalibrationError(Counter(reasons).most_common(1)[0][0])


def agreeing(logs: ComplexArray, what: str, tolerance: float = _SAME_STATE) -> NDArray[np.bool_]:
    """The pulses whose gain and phase are those of most. A mean of two states is neither."""
    typical = np.median(logs.real) + 1j * np.median(logs.imag)
    kept = ~(np.abs(logs - typical) > tolerance)
    if kept.mean() < 0.75:
        raise CalibrationError(
            f"{what} changed while the pulses were taken. If the station was steady, check "
            "which channel is which, their delay_samples and conjugate"
        )
    return kept


def _whole(cavity: Cavity, pulses: Sequence[ComplexArray]) -> list[ComplexArray]:
    off = cavity.windows.off
    kept, reasons = [], []
    for pulse in pulses:
        usable = screened(cavity, pulse)
        if isinstance(usable, Diagnosis):
            reasons.append("; ".join(inspect_pulse(cavity, pulse)))
        elif usable.shape[1] < off + MIN_DECAY_SAMPLES:
            reasons.append(f"the record needs {MIN_DECAY_SAMPLES} samples of decay after rf_off")
        elif abs(rf_edges(cavity, usable[FORWARD])[1] - off) > timing_slack(cavity):
            reasons.append("; ".join(inspect_pulse(cavity, usable)))
        else:
            kept.append(usable)
    refuse_if_most_failed(len(kept), reasons)
    # What most pulses agree on is a mistake in the set-up, and no calibration can mend it.
    sample = kept[:: max(1, len(kept) // 5)]
    findings = Counter(finding for pulse in sample for finding in inspect_pulse(cavity, pulse))
    for finding, count in findings.items():
        if 2 * count > len(sample) and "rf_on" not in finding:
            raise CalibrationError(finding)
    return kept


def _alike(cavity: Cavity, raw: list[ComplexArray]) -> list[ComplexArray]:
    on, flattop, _, _, _, end, block = cavity.windows
    taps = fit_taps(raw, cavity.windows._replace(on=first_sample(raw[0], on, flattop)))
    pulses = [deskewed(pulse, taps) for pulse in raw]
    fits = np.array([fit_port(p, first_sample(p, on, flattop), end, block) for p in pulses])
    residual, white, leverage = np.median(fits[:, 2:].real, axis=0)
    kept = ~(fits[:, 2].real > max(0.002, 3 * residual))
    if not (math.isfinite(leverage) and fits[:, :2].all()):
        raise CalibrationError("the pulses have no transient that tells forward from reflected")
    noise = white * leverage * math.sqrt(block / (end - on))
    for column, name in enumerate(("forward", "reflected")):
        logs = np.log(fits[:, column] / fits[:, column].sum())
        kept &= agreeing(logs, f"the pickup against {name}", max(_SAME_STATE, 4 * noise))

    bandwidth = cavity.half_bandwidth_hz * cavity.radians_per_hz
    decays = np.array(
        [
            fit_decay(
                p[PICKUP], a * p[FORWARD], rf_edges(cavity, p[FORWARD])[1], bandwidth, 0.5, 0.0
            )
            for p, a in zip(pulses, fits[:, 0], strict=True)
        ]
    )
    losses, errors = np.nan_to_num(decays[:, [0, 2]].T / bandwidth)
    kept &= agreeing(losses + 0j, "the loaded Q", max(_SAME_LOSS, 5 * float(np.median(errors))))
    if not kept.any():
        raise CalibrationError("no two of the pulses agree")
    return [pulse for pulse, keep in zip(raw, kept, strict=True) if keep]


def suitable(cavity: Cavity, pulses: Sequence[ComplexArray]) -> list[ComplexArray]:
    """The whole, sound pulses that show one and the same station, cut to one shape."""
    if not len(pulses):
        raise CalibrationError("there are no pulses")
    kept = _alike(cavity, _whole(cavity, pulses))
    channels, samples = np.min([pulse.shape for pulse in kept], axis=0)
    return [np.ascontiguousarray(pulse[:channels, :samples]) for pulse in kept]
