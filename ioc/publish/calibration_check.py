"""CAL:CHECK: what the independent checks find of the calibration in force."""

import logging

from llrfdiag.config import CavityConfig
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.model import Cavity
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.supervision.checks import (
    DecayWatch,
    agreement,
    disagreements,
    present_checks,
)
from llrfdiag.ioc.pvs.records import Records
from llrfdiag.ioc.records import AlarmStatus, Severity

_log = logging.getLogger(__name__)


class CalibrationCheck:
    """Posts only when a finding changes. No fault, alert or summary depends on it."""

    def __init__(self, config: CavityConfig, records: Records) -> None:
        self._config, self._record = config, records["CAL:CHECK"]
        self._cavity = config.cavity
        self._calibration: Calibration | None = None
        self._made_s: float | None = None
        self._watch = DecayWatch(config.confirm_pulses)
        # How many checks disagreed at the last post.
        self._disagreeing = 0
        self._post()

    def use(self, cavity: Cavity, calibration: Calibration | None, made_s: float | None) -> None:
        """Take up the calibration in force, which was made at the time `made_s`.

        One that was only carried to other timing, or given a reference, keeps its disagreement.
        """
        if made_s != self._made_s:
            self._watch, self._disagreeing = DecayWatch(self._config.confirm_pulses), 0
        self._cavity, self._calibration, self._made_s = cavity, calibration, made_s
        self._post()

    @property
    def agrees(self) -> bool:
        """Whether no disagreement with the decay stands. Of pulses that agree, `take` any one."""
        return not self._watch.jump

    def take(self, diagnosis: Diagnosis | None) -> None:
        """Follow a pulse that was diagnosed with the calibration in force."""
        if diagnosis and self._watch.update(diagnosis.decay_jump):
            self._post()

    def _post(self) -> None:
        if self._calibration is None:
            self._record.post("There is no calibration to check.")
            return
        found = present_checks(self._cavity, self._calibration, self._watch.jump)
        if warnings := disagreements(found):
            text = " ".join(f"Warning: {warning}." for warning in warnings)
            self._record.post(text, Severity.MINOR, AlarmStatus.STATE)
        else:
            text = agreement(found) or "only the decay can check `calibration: identity`"
            self._record.post(f"{text[0].upper()}{text[1:]}.")
        if len(warnings) > self._disagreeing:
            _log.warning("%s: calibration check: %s", self._config.name, "; ".join(warnings))
        self._disagreeing = len(warnings)
