"""The figure of `analyze --plot`: one pulse in detail, beside all pulses against their limits."""

import logging
import math
import textwrap
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from llrfdiag.estimator.microphonics.spectrum import Spectrum
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.estimator.result import Diagnosis, Status
from llrfdiag.estimator.supervision.limits import faults
from llrfdiag.offline.blame_panels import ROW_INCHES, draw_blame, shown_keys
from llrfdiag.offline.figures import drawing, figure_format
from llrfdiag.offline.job import Job
from llrfdiag.offline.panels import PULSE_PANELS, draw_pulse
from llrfdiag.offline.raw_plot import save_raw_plot
from llrfdiag.offline.result import by_reason, undecided_keys
from llrfdiag.offline.spectrum_panel import draw_spectrum
from llrfdiag.offline.summary import Moment
from llrfdiag.offline.times import iso
from llrfdiag.offline.trend_panels import draw_trends
from llrfdiag.offline.trends import BinnedValues

_log = logging.getLogger(__name__)
# So many characters fit above the pulse's half of the figure.
_TITLE_WIDTH = 80


class _Shown(NamedTuple):
    interest: int
    moment: Moment
    pulse: Pulse
    diagnosis: Diagnosis


def _fit_of(diagnosis: Diagnosis) -> str:
    """A second line for the pulse's title, with the values that have no trace."""
    forms = {
        "forward_distortion_percent": "forward distortion {:.2f} %",
        "misfit": "misfit {:.2f}",
        "reference_drift_deg": "reference {:+z.2f} deg",
        "detuning_swing_hz": "swing {:.1f} Hz",
    }
    values = {form: diagnosis.number(name) for name, form in forms.items()}
    line = ", ".join(form.format(value) for form, value in values.items() if math.isfinite(value))
    return line and f"\n{line}"


def _undecided_of(diagnosis: Diagnosis) -> str:
    """A line of the pulse's title for each reason that values are undecided."""
    reasons = {key: diagnosis.why_unknown(key) for key in undecided_keys(diagnosis)}
    lines = (f"{', '.join(keys)}: {why}" for why, keys in by_reason(reasons).items())
    return "".join(f"\n{textwrap.fill(line, _TITLE_WIDTH)}" for line in lines)


class Plot:
    """Keeps the trends of the values, and the waveforms of the most telling pulse only."""

    def __init__(self, path: Path, job: Job) -> None:
        figure_format(path)
        self._path = path
        self._job = job
        self._title = f"{job.config.name}: {job.title}"
        self._trends = BinnedValues()
        self._shown: _Shown | None = None

    def add(self, moment: Moment, pulse: Pulse, diagnosis: Diagnosis) -> None:
        """Take the next pulse.

        The one shown is a capture's trigger, else the first with an arc or a quench, else the
        first with any fault.
        """
        self._trends.add(moment.time_ns, diagnosis)
        capture = self._job.recording.capture
        interest = (diagnosis.status is Status.OK) + bool(
            faults(diagnosis, self._job.config.limits)
        )
        if math.isfinite(diagnosis.loss_onset_s):
            interest = 3
        if capture and moment.pulse == capture.trigger:
            interest = 4
        if self._shown is None or interest > self._shown.interest:
            self._shown = _Shown(interest, moment, pulse, diagnosis)

    def save_raw(self, pulse: Pulse) -> None:
        """Draw a pulse as it was recorded, for want of a diagnosis."""
        save_raw_plot(self._path, pulse, self._job.config.cavity, f"{self._title}, not calibrated")
        _log.info("%s shows the raw waveforms, with the configured timing marked", self._path)

    def save(self, calibrated: bool, spectrum: Spectrum, lacking: Collection[str]) -> None:
        """Draw the figure and write it. Without a calibration there are only waveforms to show."""
        assert self._shown is not None
        _, moment, pulse, diagnosis = self._shown
        if not calibrated:
            self.save_raw(pulse)
            return
        config, trends = self._job.config, self._trends
        found = ", ".join(faults(diagnosis, config.limits)).replace("_", " ").replace(" q", " Q")
        faultless = "no fault found" if diagnosis.undecided else "within limits"
        verdict = diagnosis.reason[:70] or (f"fault in {found}" if found else faultless)
        when = f" at {iso(moment.time_ns)}" if moment.time_ns else ""
        # One pulse makes no trend.
        columns = 2 if trends.pulses > 1 else 1
        keys = shown_keys(diagnosis, config.limits)
        heights = [ROW_INCHES] * len(keys) + ([10.5] if spectrum.why_unknown else [10.5, 2.5])
        with drawing(self._path, self._title, (5 + 4.5 * columns, sum(heights))) as figure:
            rows = list(figure.subfigures(len(heights), height_ratios=heights, squeeze=False).flat)
            for key, row in zip(keys, rows, strict=False):
                draw_blame(row, key, config.cavity, diagnosis, config.limits)
            top, *feet = rows[len(keys) :]
            [[left, *rest]] = top.subfigures(1, columns, squeeze=False)
            title = f"Pulse {moment.pulse}{when}: {verdict}{_fit_of(diagnosis)}"
            left.suptitle(title + _undecided_of(diagnosis), fontsize=11, wrap=True)
            draw_pulse(
                list(left.subplots(PULSE_PANELS, sharex=True)), config.cavity, pulse, diagnosis
            )
            for right in rest:
                each = trends.pulses_per_bin
                title = "Each pulse" if each == 1 else f"The extremes of every {each} pulses"
                title += ", with one sigma (shaded),\nand minor (dashed) and major limits"
                right.suptitle(title, fontsize=11)
                draw_trends(right, trends, config.limits, moment, lacking)
            for foot in feet:
                title = f"Microphonics: {spectrum.rms_hz:.1f} Hz rms from pulse to pulse"
                foot.suptitle(title, fontsize=11)
                draw_spectrum(foot.subplots(), spectrum)
