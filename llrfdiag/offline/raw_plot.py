"""One pulse as it was recorded, with the windows that the configuration lays over it.

It needs no calibration, so it can show why there is none.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from llrfdiag.estimator.channels import BY_NAME
from llrfdiag.estimator.model import Cavity, FloatArray
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.offline.figures import (
    AMBER,
    CHANNEL_COLOURS,
    GREY,
    PURPLE,
    SKY,
    drawing,
    polar,
    time_unit,
)

# A channel is in view wherever it is above this share of its peak.
_IN_VIEW = 0.1
# About how many letters of a label fit across a panel.
_LETTERS_ACROSS = 70


class _Window(NamedTuple):
    """A stretch of samples. Those of lane 0 follow one another; each other has its own lane."""

    name: str
    start: int
    end: int
    colour: str
    lane: int


def _windows(cavity: Cavity, samples: int) -> list[_Window]:
    at = cavity.windows
    windows = [
        _Window("fill", at.on, at.flattop, SKY, 0),
        _Window("flattop", at.flattop, at.off, "0.6", 0),
        _Window("decay", at.off, min(at.end, samples - 1), AMBER, 0),
    ]
    if at.gated:
        windows.append(_Window("beam gate", at.beam_on, at.beam_off, PURPLE, 1))
    if cavity.open_loop_s:
        start, end = map(cavity.sample, cavity.open_loop_s)
        windows.append(_Window("open loop", start, end, "#8FBC8F", 1 + at.gated))
    return [window for window in windows if window.end > window.start]


def _view(amplitudes: list[FloatArray], windows: list[_Window]) -> tuple[float, float]:
    """The samples to show: the signal and the windows, which a wrong timing puts apart."""
    edges = [edge for window in windows for edge in (window.start, window.end)]
    for amplitude in map(np.nan_to_num, amplitudes):
        strong = np.flatnonzero(amplitude >= _IN_VIEW * amplitude.max())
        edges += [strong[0], strong[-1]]
    margin = max(0.04 * (max(edges) - min(edges)), 1)
    return min(edges) - margin, max(edges) + margin


def _label(strip: Axes, windows: list[_Window], step: float, view: tuple[float, float]) -> None:
    """Draw a named bar for each window. A name that is too long for its bar stands beside it."""
    for name, start, end, colour, lane in windows:
        strip.barh(lane, (end - start) * step, 0.86, start * step, color=colour, alpha=0.45)
        place, side = (start + end) / 2, "center"
        if (end - start) / (view[1] - view[0]) < len(name) / _LETTERS_ACROSS and name != "flattop":
            before = name == "fill" or (lane > 0 and place > sum(view) / 2)
            place, side = (start, "right") if before else (end, "left")
        strip.text(place * step, lane, f" {name} ", ha=side, va="center_baseline")
    strip.set_ylim(max((window.lane for window in windows), default=0) + 0.5, -0.5)
    strip.set_axis_off()


def _shade(axes: Axes, windows: list[_Window], step: float) -> None:
    for _, start, end, colour, lane in windows:
        if lane == 0:
            axes.axvspan(start * step, end * step, color=colour, alpha=0.14, linewidth=0)
        else:
            for edge in (start, end):
                axes.axvline(edge * step, color=colour, linestyle="--", linewidth=0.9)


def save_raw_plot(path: Path, pulse: Pulse, cavity: Cavity, title: str) -> None:
    """Draw the amplitude and phase of each channel of a pulse. Raises UserError.

    Amplitudes keep the recording's own units. The name of `path` chooses the kind of picture.
    """
    per_second, unit = time_unit(cavity.timing_s.rf_off)
    step = cavity.sample_period_s * per_second
    time = np.arange(pulse.length) * step
    channels = {name: polar(row) for name, row in pulse.items()}
    windows = _windows(cavity, pulse.length)
    view = _view([it for name, (it, _) in channels.items() if not BY_NAME[name].steady], windows)
    lanes = 1 + max((window.lane for window in windows), default=0)
    heights = [0.22 * lanes, *[1.35] * len(channels)]
    with drawing(path, title, (11, sum(heights) + 1.7)) as figure:
        strips, *rows = figure.subplots(len(heights), 2, sharex=True, height_ratios=heights)
        for strip, heading in zip(strips, ("Amplitude, as recorded", "Phase (deg)"), strict=True):
            strip.set_title(heading, fontsize=11)
            _label(strip, windows, step, view)
        colours = CHANNEL_COLOURS | {"drive": GREY}
        for (name, curves), row in zip(channels.items(), rows, strict=True):
            for axes, curve in zip(row, curves, strict=True):
                _shade(axes, windows, step)
                axes.plot(time, curve, color=colours[name])
                axes.margins(y=0.1)
            # With zero among the data, the margin also clears a steady tone.
            row[0].update_datalim([(0, 0)], updatex=False)
            row[0].autoscale_view()
            row[0].set_ylim(bottom=0)
            row[0].set_ylabel(name, fontsize=11)
        for axes in rows[-1]:
            axes.set(xlabel=f"Time from sample 0 ({unit})", xlim=(view[0] * step, view[1] * step))
        figure.align_ylabels()
