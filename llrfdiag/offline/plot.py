"""The figure of `analyze --plot`: one pulse in detail, beside all pulses against their limits."""

import array
import logging
import math
from pathlib import Path
from typing import NamedTuple

from llrfdiag.estimator.faults.limits import faults
from llrfdiag.estimator.model import ComplexArray
from llrfdiag.estimator.result import VALUES, Diagnosis, Status
from llrfdiag.offline.figures import drawing, figure_format
from llrfdiag.offline.job import Job
from llrfdiag.offline.panels import TREND_PANELS, draw_pulse, draw_trends
from llrfdiag.offline.raw_plot import save_raw_plot

__all__ = ["Plot"]

_log = logging.getLogger(__name__)


class _Shown(NamedTuple):
    interest: int
    number: int
    pulse: ComplexArray
    diagnosis: Diagnosis


def _fit_of(diagnosis: Diagnosis) -> str:
    """A second line for the pulse's title, with the values that have no trace."""
    forms = {"forward_distortion_percent": "forward distortion {:.2f} %", "misfit": "misfit {:.2f}"}
    values = {form: getattr(diagnosis, name) for name, form in forms.items()}
    line = ", ".join(form.format(value) for form, value in values.items() if math.isfinite(value))
    return line and f"\n{line}"


class Plot:
    """Keeps every pulse's values, and the waveforms of the most telling one only."""

    def __init__(self, path: Path, job: Job) -> None:
        self._path = path
        figure_format(path)
        self._job = job
        self._title = f"{job.config.name}: {Path(job.recording.label).name}"
        self._values = {name: array.array("d") for name in VALUES}
        self._shown: _Shown | None = None

    def add(self, index: int, pulse: ComplexArray, diagnosis: Diagnosis) -> None:
        """Take the next pulse. The one shown is a capture's trigger, else the first faulty one."""
        for name, values in self._values.items():
            values.append(getattr(diagnosis, name))
        capture = self._job.recording.capture
        interest = (diagnosis.status is Status.OK) + bool(
            faults(diagnosis, self._job.config.limits)
        )
        if capture and index == capture.trigger:
            interest = 3
        if self._shown is None or interest > self._shown.interest:
            self._shown = _Shown(interest, index, pulse, diagnosis)

    def save_raw(self, pulse: ComplexArray) -> None:
        """Draw a pulse as it was recorded, for want of a diagnosis."""
        save_raw_plot(self._path, pulse, self._job.config.cavity, f"{self._title}, not calibrated")
        _log.info("%s shows the raw waveforms, with the configured timing marked", self._path)

    def save(self) -> None:
        """Draw the figure and write it."""
        assert self._shown is not None
        _, number, pulse, diagnosis = self._shown
        config = self._job.config
        found = ", ".join(faults(diagnosis, config.limits)).replace("_", " ").replace(" q", " Q")
        verdict = diagnosis.reason[:70] or (f"fault in {found}" if found else "within limits")
        # One pulse makes no trend.
        columns = 2 if len(self._values["detuning_hz"]) > 1 else 1
        with drawing(self._path, self._title, (5 + 4.5 * columns, 9.5)) as figure:
            [[left, *rest]] = figure.subfigures(1, columns, squeeze=False)
            left.suptitle(f"Pulse {number}: {verdict}{_fit_of(diagnosis)}", fontsize=11, wrap=True)
            draw_pulse(list(left.subplots(4, sharex=True)), config.cavity, pulse, diagnosis)
            for right in rest:
                title = "Each pulse, with one sigma (shaded),\nand minor (dashed) and major limits"
                right.suptitle(title, fontsize=11)
                panels = list(right.subplots(TREND_PANELS, sharex=True))
                draw_trends(panels, self._values, config.limits, number)
