"""When a capture is made, and what it says of the settings that its pulses were analysed with."""

import contextlib
import logging
from collections.abc import Sequence

from llrfdiag.config import CavityConfig
from llrfdiag.estimator.model import Cavity
from llrfdiag.estimator.pipeline import Analyzer
from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.supervision.faults import Faults
from llrfdiag.formats.captures import CaptureInfo
from llrfdiag.ioc.capture.recorder import Recorder
from llrfdiag.ioc.history.event_log import Logbook
from llrfdiag.ioc.history.events import EventKind
from llrfdiag.ioc.pvs import FAULT_OF
from llrfdiag.ioc.pvs.records import Records
from llrfdiag.ioc.records import Completion

__all__ = ["Capturer"]

_log = logging.getLogger(__name__)


class Capturer:
    """Triggers the recorder for a fault, and for a write to CAPTURE."""

    def __init__(
        self,
        config: CavityConfig,
        records: Records,
        recorder: Recorder,
        faults: Faults,
        logbook: Logbook,
    ) -> None:
        self._name, self._button = config.name, records["CAPTURE"]
        self._recorder, self._faults, self._logbook = recorder, faults, logbook
        # What the pulses in the recorder were analysed with. It trails until the next arrives.
        self._recorded: tuple[Cavity, Analyzer | None] = (config.cavity, None)
        self._button.action = self._on_request

    def record_for(self, cavity: Cavity, analyzer: Analyzer | None) -> None:
        """All the pulses of a capture share one timing and one calibration."""
        if (cavity, analyzer) != self._recorded:
            self._recorder.forget()
            self._recorded = (cavity, analyzer)

    def on_fault(self, raised: Sequence[Location], *, first: bool) -> None:
        """The pulse last recorded has raised a fault, which may be the `first` since the reset."""
        reason = ", ".join(FAULT_OF[location] for location in raised)
        _log.warning("%s: fault: %s", self._name, reason)
        label = raised[0] if len(raised) == 1 else "multiple"
        # CAPTURE:TEXT says why one is not saved.
        with contextlib.suppress(ValueError):
            self._capture(reason, label, rationed=not first)

    def _on_request(self) -> Completion:
        done, text = self._capture("on request", "request"), "Capture asked for by"
        self._logbook.add(
            EventKind.CAPTURE, f"{text} {self._button.writer}.", (), self._recorder.latest_ns
        )
        return done

    def _capture(self, reason: str, label: str, *, rationed: bool = False) -> Completion:
        cavity, analyzer = self._recorded
        calibration = analyzer.calibration if analyzer else None
        info = CaptureInfo(self._name, cavity, calibration, self._faults.limits, reason)
        return self._recorder.trigger(info, label, rationed=rationed)
