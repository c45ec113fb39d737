"""What the independent checks say of one calibration, steady enough to be shown and logged."""

from collections.abc import Sequence

from llrfdiag.estimator.calibrated.checks import DISAGREEMENT, Check, checks, decay_check
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.model import Cavity

# A disagreement ends after this many pulses in a row under this share of its threshold. The jump is
# a mean over tens of pulses, so one near its noise comes and goes for hundreds.
CLEAR_PULSES = 1000
_CLEAR_SHARE = 0.8
# Its size is told anew after this many pulses in a row at this ratio to the size that was told.
_RESIZE_PULSES = 32
_RESIZE_RATIO = 1.25


def disagreements(found: Sequence[Check]) -> list[str]:
    """The words of each check that disagrees."""
    return [check.text for check in found if check.disagrees]


def agreement(found: Sequence[Check]) -> str:
    """One line if there are checks and all agree, or else ""."""
    if not found or disagreements(found):
        return ""
    return f"the independent checks agree: {'; '.join(check.text for check in found)}"


def present_checks(cavity: Cavity, calibration: Calibration, jump: float) -> list[Check]:
    """The calibration's checks. A `DecayWatch.jump` takes the place of its own with the decay."""
    found = checks(cavity, calibration)
    if not jump:
        return found
    own = decay_check(calibration.noise.jump or 0.0, calibration)
    return [decay_check(jump, calibration), *(check for check in found if check != own)]


class DecayWatch:
    """Follows `Diagnosis.decay_jump` with hysteresis."""

    def __init__(self, confirm_pulses: int) -> None:
        self._confirm_pulses = confirm_pulses
        # The size of the standing disagreement in half-bandwidths, or 0.
        self.jump = 0.0
        # Pulses in a row that agree, and that disagree by another size than `jump`.
        self._agreeing = self._departing = 0

    def update(self, jump: float | None) -> bool:
        """Take one pulse's `decay_jump`, and say whether `jump` has changed."""
        if jump is None:
            return False
        size = abs(jump)
        alike = self.jump / _RESIZE_RATIO < size < self.jump * _RESIZE_RATIO
        self._departing = self._departing + 1 if size > DISAGREEMENT and not alike else 0
        self._agreeing = self._agreeing + 1 if size < _CLEAR_SHARE * DISAGREEMENT else 0
        if self._departing >= (_RESIZE_PULSES if self.jump else self._confirm_pulses):
            self.jump, self._departing = size, 0
            return True
        if self.jump and self._agreeing >= CLEAR_PULSES:
            self.jump = 0.0
            return True
        return False
