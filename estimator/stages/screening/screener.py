"""The first stage of an analysis: every test of a raw pulse, with the calibration's help."""

from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.channels import AWAITED
from llrfdiag.estimator.model import Cavity
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.estimator.reasons import NO_REASON, Reason
from llrfdiag.estimator.result import Diagnosis, Status
from llrfdiag.estimator.stages.screening.pulse import bad_input, screened
from llrfdiag.estimator.stages.screening.repeats import RepeatWatch
from llrfdiag.estimator.stages.screening.unsupported import unsupported


class Screened(NamedTuple):
    """The awaited channels of a pulse that can be analysed, at least in part."""

    pulse: Pulse
    # Why the drive was left out of it.
    bad_drive: Reason
    # Why only its decay can be used.
    unsupported: Reason


class Screener:
    """Remembers enough of each pulse to notice that a channel repeats it."""

    def __init__(self, cavity: Cavity, calibration: Calibration) -> None:
        self._cavity, self._calibration = cavity, calibration
        self._levels = np.array([*calibration.levels, 0, 0, 0, 0][: len(AWAITED)], float)
        self._repeats = RepeatWatch(cavity.windows.flattop)

    def __call__(self, pulse: Pulse) -> Screened | Diagnosis:
        """What can be used of the next pulse, or the verdict on it."""
        raw, bad_drive = screened(self._cavity, pulse, self._levels), NO_REASON
        if isinstance(raw, Diagnosis) and raw.status is Status.BAD_INPUT and "drive" in pulse:
            # Only the forward chain is judged by the command, so the rest can do without it.
            measured = screened(self._cavity, pulse.measured, self._levels)
            if not isinstance(measured, Diagnosis):
                bad_drive, raw = raw.reason, measured
        if isinstance(raw, Diagnosis):
            return raw
        if frozen := self._repeats.frozen(raw.samples):
            return bad_input(frozen)
        why = unsupported(raw.samples, self._cavity.windows, self._calibration)
        return Screened(raw, bad_drive, why)
