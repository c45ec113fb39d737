"""The figure of `analyze --plot`: one pulse in detail, beside all pulses against their limits."""

import array
import math
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from llrfdiag.estimator.faults.limits import faults
from llrfdiag.estimator.model import ComplexArray
from llrfdiag.estimator.result import VALUES, Diagnosis, Status
from llrfdiag.ioc.errors import UserError
from llrfdiag.ioc.files.atomic import replacing
from llrfdiag.offline.job import Job
from llrfdiag.offline.outputs import writing
from llrfdiag.offline.panels import TREND_PANELS, draw_pulse, draw_trends

__all__ = ["Plot"]

_STYLE: dict[Any, Any] = {
    "font.size": 9.5,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "legend.columnspacing": 1.2,
    "legend.handlelength": 1.5,
    "legend.handletextpad": 0.5,
    "figure.constrained_layout.w_pad": 0.15,
    "figure.constrained_layout.h_pad": 0.06,
    "lines.linewidth": 1.2,
    # A file's name may hold a dollar sign.
    "text.parse_math": False,
}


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
        self._format = path.suffix[1:].lower() or "png"
        if self._format not in FigureCanvasBase.get_supported_filetypes().keys() - {"pgf"}:
            raise UserError(f"{path}: cannot draw a .{self._format} file; use .png, .pdf or .svg")
        self._job = job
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

    def save(self) -> None:
        """Draw the figure and write it."""
        assert self._shown is not None
        _, number, pulse, diagnosis = self._shown
        config = self._job.config
        found = ", ".join(faults(diagnosis, config.limits)).replace("_", " ").replace(" q", " Q")
        verdict = diagnosis.reason[:70] or (f"fault in {found}" if found else "within limits")
        with matplotlib.rc_context(_STYLE):
            # One pulse makes no trend.
            columns = 2 if len(self._values["detuning_hz"]) > 1 else 1
            figure = Figure(figsize=(5 + 4.5 * columns, 9.5), dpi=120, layout="constrained")
            name = Path(self._job.recording.label).name
            figure.suptitle(f"{config.name}: {name}", fontsize=13, fontweight="bold")
            [[left, *rest]] = figure.subfigures(1, columns, squeeze=False)
            left.suptitle(f"Pulse {number}: {verdict}{_fit_of(diagnosis)}", fontsize=11, wrap=True)
            draw_pulse(list(left.subplots(4, sharex=True)), config.cavity, pulse, diagnosis)
            for right in rest:
                title = "Each pulse, with one sigma (shaded),\nand minor (dashed) and major limits"
                right.suptitle(title, fontsize=11)
                panels = list(right.subplots(TREND_PANELS, sharex=True))
                draw_trends(panels, self._values, config.limits, number)
            with writing(self._path), replacing(self._path) as stream:
                figure.savefig(stream, format=self._format)
