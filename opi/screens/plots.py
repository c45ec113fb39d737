"""Plots: of arrays, of a day or a week between the limits, and of the last minute."""

from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.values import HISTORY_PULSES
from llrfdiag.opi.markup import element
from llrfdiag.opi.screens.formulas import HERE, NAN, formula, pv, term
from llrfdiag.opi.screens.style import DARK, INK, MUTED, WELL, WHITE, Box, Rgb, colour, font
from llrfdiag.opi.screens.widgets import RIGHT, label, widget

_NONE, _LINE, _STEP, _BARS = 0, 1, 2, 5
_CIRCLE, _DASHED = 2, 1
# The pixels that Phoebus takes for an axis without a title.
AXIS_WIDTH = 39
# In limits. One station that is far out must not flatten the bars of the others.
_BARS_REACH = 2
_SPREAD = (160, 166, 173)


class TrendSpan(NamedTuple):
    """A time that the IOC keeps of each value: the PVs' ending, their axis, and its length."""

    ending: str
    axis: str
    title: str
    length: int


DAY = TrendSpan("DAY", "TREND:HOURS", "Hours from now", 24)
WEEK = TrendSpan("WEEK", "TREND:DAYS", "Days from now", 7)


def _array(*terms: object) -> str:
    return formula(f"arrayOf({', '.join(map(str, terms))})")


def _axis(title: str, **more: Any) -> dict[str, Any]:
    fonts = {"title_font": font(12), "scale_font": font(11)}
    return {"title": title, "autoscale": True, **fonts, **more}


def trace(x_pv: str, y_pv: str, rgb: Rgb = INK, **more: Any) -> Element:
    """One array against another, or against its index if `x_pv` is empty."""
    pen = {"trace_type": _LINE, "color": colour(rgb)} | more
    return element("trace", name="", x_pv=x_pv, y_pv=y_pv, **pen)


def _dots(x_pv: str, y_pv: str, rgb: Rgb, size: int) -> Element:
    return trace(x_pv, y_pv, rgb, trace_type=_NONE, point_type=_CIRCLE, point_size=size)


def least_scale(size: float) -> Element:
    """Two unseen points that keep the axis this wide, so that noise does not fill the plot."""
    return _dots(_array(0, 1), _array(-size, size), WHITE, 1)


def curve(
    box: Box,
    traces: list[Element],
    y_title: str = "",
    x_title: str = "",
    *,
    bare: bool = False,
    **x_axis: Any,
) -> Element:
    """Traces on axes that follow them. A `bare` plot hides its axes."""
    across = _axis(x_title, **{"visible": not bare} | x_axis)
    return _plot(box, traces, across, _axis(y_title, visible=not bare))


def _plot(
    box: Box, traces: list[Element], x_axis: dict[str, Any], y_axis: dict[str, Any], **more: Any
) -> Element:
    axes = {"x_axis": x_axis, "y_axes": element("y_axis", **y_axis)}
    return widget("xyplot", "Plot", box, show_legend=False, **axes, traces=traces, **more)


def bars(box: Box, x_pv: str, y_pv: str, count: int, limit: float | None) -> list[Element]:
    """A bar at each place from 1 to `count`, which share the width right of the axis.

    With a `limit`, the scale is fixed, and has a line and a number at plus and minus that.
    Phoebus' own numbers are drawn upright and cut off at the ends of so short an axis.
    """
    ends = (0.5, count + 0.5)
    room = box.part(AXIS_WIDTH, 0)
    width = max(1, min(40, room.width * 2 // (3 * count)))
    levels = (-limit, limit) if limit else ()
    traces = [
        *(trace(_array(*ends), _array(it, it), _SPREAD, line_style=_DASHED) for it in levels),
        trace(_array(*ends), _array(0, 0), _SPREAD),
        trace(x_pv, y_pv, DARK, trace_type=_BARS, line_width=width),
    ]
    x_axis = _axis("", autoscale=False, minimum=ends[0], maximum=ends[1], visible=False)
    if not limit:
        # An empty plot would reach to -1, and cut off the sign.
        return [_plot(box, [_dots(_array(1), _array(1), WHITE, 1), *traces], x_axis, _axis(""))]
    reach = _BARS_REACH * limit
    y_axis = _axis("", autoscale=False, minimum=-reach, maximum=reach, visible=False)
    widgets = [_plot(room, traces, x_axis, y_axis, background_color=colour(WELL))]
    for level in levels:
        y = round(box.height * (1 - level / reach) / 2)
        place = box.part(0, y - 7, AXIS_WIDTH - 2, 14)
        widgets.append(label(place, f"{float(f'{level:.3g}'):+g}", 11, align=RIGHT, ink=MUTED))
    return widgets


def each_pulse(box: Box, name: str, y_title: str) -> Element:
    """A value's recent pulses, oldest first."""
    return curve(box, [trace("", name)], y_title, autoscale=False, maximum=HISTORY_PULSES)


def long_trend(
    box: Box,
    span: TrendSpan,
    head: str,
    limits: tuple[object, object],
    units: str,
    cavity: str = HERE,
    *,
    bare: bool = False,
    may_lack_limits: bool = False,
) -> Element:
    """`<head>:DAY` or `:WEEK` between two limits, ending in a dot for the present value."""
    (low, high), start = limits, -span.length
    now = f"elementAt({term(f'{head}:DAY', cavity)}, {CAVITY_PVS[f'{head}:DAY'].length - 1})"
    # Dozens of bare plots share a screen, and must not outweigh a lamp.
    rgb, width = (MUTED, 1) if bare else (INK, 2)
    traces = [
        trace(_array(start, 0, 0, start, 0), _array(low, low, NAN, high, high), _SPREAD),
        trace(pv(span.axis, cavity), pv(f"{head}:{span.ending}", cavity), rgb, line_width=width),
        _dots(_array(0), _array(now), INK, 5 if bare else 8),
        # Without limits, noise would fill the plot.
        *([_dots(_array(start, start), _array(-1, 1), WHITE, 1)] if may_lack_limits else ()),
    ]
    end = span.length / (20 if bare else 50)
    y_title, x_title = ("", "") if bare else (units, span.title)
    return curve(
        box, traces, y_title, x_title, bare=bare, autoscale=False, minimum=start, maximum=end
    )


def worst_trend(box: Box, span: TrendSpan, cavity: str = HERE, *, bare: bool = False) -> Element:
    """The trend of the value that is worst off."""
    return long_trend(box, span, "LEAD", (-100, 100), "% of minor limit", cavity, bare=bare)


def last_minute(box: Box, name: str, units: str) -> Element:
    """The mean, least and most of each second, between the minor limits that give it a scale."""

    def steps(ending: str, rgb: Rgb, width: int) -> Element:
        pen = {"trace_type": _STEP, "color": colour(rgb), "line_width": width}
        return element("trace", name="", y_pv=name + ending, **pen)

    return widget(
        "stripchart",
        "Trend",
        box,
        start="1 minute",
        show_toolbar=False,
        show_legend=False,
        label_font=font(12),
        scale_font=font(11),
        y_axes=element("y_axis", title=units, autoscale=True, minimum=-1, maximum=1),
        traces=[
            steps(".LOW", MUTED, 1),
            steps(".HIGH", MUTED, 1),
            steps(":MIN", _SPREAD, 2),
            steps(":MAX", _SPREAD, 2),
            steps(":MEAN", INK, 2),
        ],
    )
