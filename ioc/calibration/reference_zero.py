"""Gives a calibration that was made without the reference that channel's zero, and nothing else."""

import logging
import math
import time
from collections.abc import Callable

from llrfdiag.config import CavityConfig
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.calibration.batch import ReferenceBatch
from llrfdiag.estimator.calibration.reference import with_reference
from llrfdiag.estimator.calibration.selection import CalibrationError
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.ioc.calibration.fitter import Fitter
from llrfdiag.ioc.storage.worker import Worker

_log = logging.getLogger(__name__)
_RETRY_S = 2.0


class ReferenceZeroing:
    """Keeps trying until the reference is valid.

    `on_taken` gets the calibration with its new zero, and `on_refused` the first reason for none.
    """

    def __init__(
        self,
        numerics: Worker,
        fitter: Fitter,
        on_taken: Callable[[Calibration], object],
        on_refused: Callable[[str], object],
    ) -> None:
        self._numerics, self._fitter = numerics, fitter
        self._on_taken, self._on_refused = on_taken, on_refused
        # Whether it is to be offered pulses.
        self.wanted = False
        # Why the last attempt failed, or "".
        self.refusal = ""
        self._task: tuple[CavityConfig, Calibration] | None = None
        self._batch = ReferenceBatch()
        self._resume_s = -math.inf

    def follow(self, config: CavityConfig, in_force: Calibration | None) -> None:
        """Start afresh, for a calibration that may lack the zero."""
        self._task, self._batch, self._resume_s = None, ReferenceBatch(), -math.inf
        if in_force and in_force.reference is None and "reference" in config.inputs.by_channel:
            self._task = (config, in_force)
        self.wanted = self._task is not None
        self.refusal = self.refusal if self.wanted else ""

    def offer(self, pulse: Pulse, time_ns: int) -> None:
        """Take a pulse that the calibration in force could diagnose."""
        if not (task := self._task) or time.monotonic() < self._resume_s:
            return
        self._batch.add(pulse, time_ns, usable=True)
        if self._batch.full:
            (config, calibration), pulses = task, self._batch.pulses
            self._batch, self._resume_s = ReferenceBatch(), math.inf
            self._numerics.submit(
                lambda: self._fitter.run(with_reference, config.cavity, calibration, pulses),
                lambda outcome: self._measured(outcome, task),
            )

    def _measured(
        self, outcome: Calibration | Exception, task: tuple[CavityConfig, Calibration]
    ) -> None:
        if task is not self._task:
            return
        if isinstance(outcome, Calibration):
            self._on_taken(outcome)
            return
        self._resume_s = time.monotonic() + _RETRY_S
        if not self.refusal:
            if not isinstance(outcome, CalibrationError):
                _log.error("%s: the reference's zero failed", task[0].name, exc_info=outcome)
            self.refusal = str(outcome) or repr(outcome)
            self._on_refused(self.refusal)
