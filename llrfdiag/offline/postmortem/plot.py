"""Draws a post-mortem: a timeline along the linac, and the waveforms of the first stations."""

import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.lines import Line2D

from llrfdiag.estimator.channels import BY_NAME
from llrfdiag.estimator.linac.evidence import LOSSES, Shown
from llrfdiag.estimator.linac.order import ENDS, Order, Placed
from llrfdiag.estimator.linac.story import what
from llrfdiag.offline.figures import (
    AMBER,
    BLUE,
    CHANNEL_COLOURS,
    GREY,
    PURPLE,
    RED,
    SKY,
    drawing,
    polar,
)
from llrfdiag.offline.postmortem.analysis import Analysis, SavedStation
from llrfdiag.offline.postmortem.printing import heading

# So many pulses get a column of the timeline, and so many stations have their waveforms drawn.
_MOST_PULSES, _MOST_WAVEFORMS = 3, 3
# The names of more stations than this do not fit beside the timeline.
_MOST_NAMES = 64
# A panel shows at least so many samples on each side of what it is about.
_MARGIN_SAMPLES = 30
# Below this share of the pulse before, a channel's phase is mostly noise.
_SIGNAL = 0.05
_US = 1e6
_LOSS_COLOURS = dict(zip(LOSSES, (RED, AMBER, RED), strict=True))


def _style(it: Placed) -> dict[str, Any]:
    shown = it.sign.shown
    if it.of_beam:
        return {"marker": "x", "color": SKY}
    if shown in LOSSES:
        return {"marker": "*" if shown is Shown.ARC else "D", "color": _LOSS_COLOURS[shown]}
    if shown in ENDS:
        return {"marker": "s", "color": BLUE if shown is Shown.BEAM_LOST else GREY}
    return {"marker": "o" if shown is Shown.FORWARD else "^", "color": PURPLE}


def _view(signs: Sequence[Placed]) -> tuple[float, float]:
    """The microseconds that hold these signs, or the whole pulse if one has no time."""
    times = [it.time_s for it in signs] + [it.sign.rf_end_s for it in signs if it.sign.is_cut]
    if not all(map(math.isfinite, times)):
        times = [t for it in signs for t in (it.evidence.rf_on_s, it.evidence.rf_off_s)]
    sample_s = max(it.evidence.sample_period_s for it in signs)
    margin_s = max(0.15 * (max(times) - min(times)), _MARGIN_SAMPLES * sample_s)
    return _US * (min(times) - margin_s), _US * (max(times) + margin_s)


def _mark(axes: Axes, it: Placed, row: int, end_us: float) -> None:
    style, sign = _style(it), it.sign
    if math.isfinite(it.time_s):
        axes.errorbar(_US * it.time_s, row, xerr=_US * it.sigma_s, zorder=4, **style)
    else:
        span = (it.evidence.rf_on_s * _US, it.latest.time_s * _US)
        axes.plot(span, (row, row), linestyle=":", markevery=[0], zorder=4, **style)
    if not it.of_beam and sign.shown is not Shown.RF_OFF:
        until_us = _US * sign.rf_end_s if sign.is_cut else end_us
        axes.plot(
            (_US * it.evidence.rf_on_s, until_us),
            (row, row),
            color="0.72",
            linewidth=3,
            solid_capstyle="butt",
        )


def _timeline(panel: SubFigure, analysis: Analysis) -> None:
    order, names = analysis.story.order, analysis.content.layout.cavities
    signs = [it for step in (*order.steps, order.beam) for it in step]
    failed = {it.station: it.pulse for step in order.steps for it in step}
    # A beam that stays away is no news in a pulse in which nothing else happened.
    pulses = sorted({order.first_pulse, *failed.values()})[:_MOST_PULSES]
    ratios = [2, *[1] * (len(pulses) - 1)]
    (columns,) = panel.subplots(1, len(pulses), sharey=True, squeeze=False, width_ratios=ratios)
    legend = {"RF on": Line2D([], [], color="0.72", linewidth=3)}
    for axes, pulse in zip(columns, pulses, strict=True):
        own = [it for it in signs if it.pulse == pulse]
        timed = [it for it in own if math.isfinite(it.time_s) or not it.of_beam]
        own = timed or own
        ends_s = [it.info.cavity.timing_s.rf_off for it in analysis.stations.values()]
        view = _view(own) if own else (0.0, _US * max(ends_s, default=1e-3))
        for row, name in enumerate(names):
            if name in order.unseen:
                legend["not seen"] = Line2D([], [], color=AMBER, alpha=0.25, linewidth=8)
                axes.axhspan(row - 0.5, row + 0.5, color=AMBER, alpha=0.25, linewidth=0)
            elif failed.get(name, math.inf) > pulse and name in analysis.stations:
                timing = analysis.stations[name].info.cavity.timing_s
                span = (_US * timing.rf_on, _US * timing.rf_off)
                axes.plot(span, (row, row), color="0.72", linewidth=3, solid_capstyle="butt")
        for it in own:
            _mark(axes, it, names.index(it.station), _US * it.evidence.rf_off_s)
            legend.setdefault(what(it), Line2D([], [], linestyle="", **_style(it)))
        after = pulse - order.first_pulse
        axes.set_title(f"{after} later" if after else "The first pulse", fontsize=11)
        axes.set(xlim=view, xlabel="Time from sample 0 (µs)")
        axes.grid(axis="y", visible=False)
    _name_rows(columns[0], order, names)
    panel.legend(legend.values(), legend, loc="outside lower center", ncols=3)


def _name_rows(axes: Axes, order: Order, names: Sequence[str]) -> None:
    every = math.ceil(len(names) / _MOST_NAMES)
    first = order.first if len(order.first) <= _MOST_WAVEFORMS else ()
    rows = [row for row, name in enumerate(names) if row % every == 0 or name in first]
    axes.set_yticks(rows, [names[row] for row in rows], fontsize=8)
    axes.set_ylim(len(names) - 0.3, -0.7)
    axes.set_ylabel("Along the beam, downwards")
    for row, label in zip(rows, axes.get_yticklabels(), strict=True):
        if names[row] in first:
            label.set(color=RED, fontweight="bold")


def _waveforms(row: Sequence[Axes], station: SavedStation, time_ns: int, it: Placed | None) -> None:
    """A pulse as shares of the peaks of the one before it, which is dotted."""
    cavity, pulse = station.info.cavity, station.pulses[time_ns]
    before = station.pulses[max((t for t in station.pulses if t < time_ns), default=time_ns)]
    view = _view([it]) if it else (0.0, _US * cavity.sample_period_s * pulse.length)
    for name in pulse.names:
        if BY_NAME[name].steady:
            continue
        peak = np.nanmax(polar(before[name])[0], initial=0.0) or 1.0
        for shown, style in ((before, {"linestyle": ":", "alpha": 0.6}), (pulse, {"label": name})):
            time_us = _US * cavity.sample_period_s * np.arange(shown.length)
            near = (view[0] <= time_us) & (time_us <= view[1])
            size, phase = polar(shown[name])
            phase[size < _SIGNAL * peak] = np.nan
            for axes, curve in zip(row, (size / peak, phase), strict=True):
                axes.plot(time_us[near], curve[near], color=CHANNEL_COLOURS[name], **style)
    for axes in row:
        axes.set_xlim(view)
        if it and math.isfinite(it.time_s):
            axes.axvline(_US * it.time_s, color=_style(it)["color"], linestyle="--", linewidth=1)
    title = station.info.cavity_name + (f": {what(it)}" if it else "")
    row[0].set_title(title, loc="left", fontsize=10)
    row[0].set(ylabel="Amplitude", ylim=(0, None))
    row[1].set(ylabel="Phase (deg)")


def _first_stations(panel: SubFigure, analysis: Analysis) -> None:
    order, stations = analysis.story.order, analysis.stations
    chosen: dict[str, tuple[int, Placed | None]] = {}
    for it in (*order.leaders, *(it for step in order.steps for it in step)):
        if it.station in stations and it.sign.time_ns in stations[it.station].pulses:
            chosen.setdefault(it.station, (it.sign.time_ns, it))
    if not chosen:
        chosen = {name: (list(it.pulses)[it.info.trigger], None) for name, it in stations.items()}
    if not (names := list(chosen)[:_MOST_WAVEFORMS]):
        panel.text(0.5, 0.5, "The file has no waveforms", ha="center")
        return
    rows = panel.subplots(len(names), 2, squeeze=False)
    legend: dict[str, Any] = {}
    for row, name in zip(rows, names, strict=True):
        _waveforms(row, stations[name], *chosen[name])
        legend |= dict(zip(*reversed(row[0].get_legend_handles_labels()), strict=True))
    for axes in rows[-1]:
        axes.set_xlabel("Time from sample 0 (µs)")
    legend["the pulse before, whose peak is 1"] = Line2D([], [], color=GREY, linestyle=":")
    panel.legend(legend.values(), legend, loc="outside lower center", ncols=5)


def save_plot(path: Path, analysis: Analysis) -> None:
    """The name of `path` chooses the kind of picture. Raises UserError."""
    text = textwrap.fill(analysis.story.text, 190, max_lines=5)
    words_in = 0.1 + 0.19 * len(text.splitlines())
    with drawing(path, heading(analysis), (15, 8.5 + words_in)) as figure:
        (words,), (body,) = figure.subfigures(2, 1, squeeze=False, height_ratios=(words_in, 8))
        words.text(0.012, 0.95, text, va="top", fontsize=10)
        ((left, right),) = body.subfigures(1, 2, squeeze=False, width_ratios=(1, 1.15))
        _timeline(left, analysis)
        _first_stations(right, analysis)
