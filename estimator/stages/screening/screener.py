"""The first stage of an analysis: every test of a raw pulse, with the calibration's help."""

from typing import NamedTuple

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.channels import AWAITED, MEASURED
from llrfdiag.estimator.compilable import DEFERRED, compilable, interpreted, mirrored
from llrfdiag.estimator.model import FORWARD, REFLECTED, Cavity, ComplexArray, FloatArray, Windows
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.estimator.reasons import NO_REASON, Reason
from llrfdiag.estimator.result import Diagnosis, Status
from llrfdiag.estimator.stages.screening.pulse import is_clean, screened
from llrfdiag.estimator.stages.screening.repeats import RepeatWatch
from llrfdiag.estimator.stages.screening.unsupported import is_plainly_a_pulse, unsupported


class Screened(NamedTuple):
    """The awaited channels of a pulse [3 or 4, samples], as far as they can be analysed."""

    samples: ComplexArray
    # Why nothing can be, and whether that is for want of RF.
    refusal: Reason = NO_REASON
    rf_off: bool = False
    # Why the drive was left out.
    bad_drive: Reason = NO_REASON
    # Why only the decay can be used.
    unsupported: Reason = NO_REASON


@compilable
def _refused(samples: ComplexArray, why: Reason) -> Screened:
    return Screened(samples, why, False, NO_REASON, NO_REASON)


@compilable
def _set_aside(samples: ComplexArray) -> Screened:
    return _refused(samples, DEFERRED)


@mirrored
class Screener:
    """Remembers enough of each pulse to notice that a channel repeats it."""

    _windows: Windows
    _levels: FloatArray
    _repeats: RepeatWatch

    def __init__(self, cavity: Cavity, calibration: Calibration) -> None:
        self._cavity, self._windows, self._calibration = cavity, cavity.windows, calibration
        self._levels = np.array([*calibration.levels, 0, 0, 0, 0][: len(AWAITED)], float)
        self._repeats = RepeatWatch(cavity.windows.flattop)

    @compilable
    def screen(self, samples: ComplexArray) -> Screened:
        """Take the next pulse's awaited channels."""
        bad_drive = NO_REASON
        if not is_clean(samples, self._windows, self._levels):
            found = self._mended(samples)
            if found.refusal:
                return found
            samples, bad_drive = found.samples, found.bad_drive
        frozen = self._repeats.frozen(samples)
        if frozen:
            return _refused(samples, frozen)
        plain = is_plainly_a_pulse(samples, self._windows)
        why = NO_REASON if plain else self._unsupported(samples)
        return Screened(samples, NO_REASON, False, bad_drive, why)

    def refusal(self, pulse: Pulse) -> Diagnosis | None:
        """The verdict, if `screen` would refuse this pulse without regard to those before it."""
        found = self._usable(pulse)
        if isinstance(found, Diagnosis) and not self.may_be_cut(pulse.samples):
            return found
        return None

    def may_be_cut(self, samples: ComplexArray) -> bool:
        """Whether the raw forward wave had RF, and has lost it before its time."""
        on, _, off, _, _, _, block = self._windows
        stop = off - block // 2
        if not on + tuning.FEWEST_SAMPLES < stop <= samples.shape[1]:
            return False
        # The source's own wave, which ends with the RF even if it returns some of the cavity's.
        a, b = self._calibration.forward_mix
        size = np.abs(samples[FORWARD, on:stop] + b / a * samples[REFLECTED, on:stop])
        peak = np.fmax.reduce(np.minimum(size[1:], size[:-1]))
        left = size[-tuning.FEWEST_SAMPLES // 2 :].min()
        floor = max(tuning.SILENT * self._levels[FORWARD], left / tuning.WEAK_FIELD)
        return bool(peak > floor)

    @interpreted(_set_aside)
    def _mended(self, samples: ComplexArray) -> Screened:
        found = self._usable(Pulse.of(samples))
        if isinstance(found, Diagnosis):
            return Screened(samples, found.reason, found.status is Status.RF_OFF)
        return found

    def _usable(self, pulse: Pulse) -> Screened | Diagnosis:
        raw = screened(self._cavity, pulse, self._levels)
        if isinstance(raw, Pulse):
            return Screened(raw.samples)
        if (
            raw.status is Status.BAD_INPUT
            and "drive" in pulse
            and raw.reason.channel not in MEASURED
        ):
            # Only the forward chain is judged by the command, so the rest can do without it.
            measured = screened(self._cavity, pulse.measured, self._levels)
            if isinstance(measured, Pulse):
                return Screened(measured.samples, bad_drive=raw.reason)
        return raw

    @interpreted(DEFERRED)
    def _unsupported(self, samples: ComplexArray) -> Reason:
        return unsupported(samples, self._windows, self._calibration)
