"""Plots, and the gauge of a value against its limits."""

from typing import Any

from llrfdiag.opi.markup import Element, element
from llrfdiag.opi.screens.style import INK, MUTED, RULE, WELL, Box, Rgb, colour, font
from llrfdiag.opi.screens.widgets import CENTRE, readback, widget

__all__ = ["LIMIT_FIELDS", "curve", "gauge", "trend"]

LIMIT_FIELDS = ("LOLO", "LOW", "HIGH", "HIHI")
_LINE, _STEP = 1, 2
_NO_LIMITS_FROM_PV = 3
_SPREAD = (160, 166, 173)


def _axis(title: str) -> dict[str, Any]:
    fonts = {"title_font": font(12), "scale_font": font(11)}
    return {"title": title, "autoscale": True, **fonts}


def curve(box: Box, title: str, x_title: str, x_pv: str, y_pv: str, /, **y_axis: Any) -> Element:
    """One array against another, or against its index if `x_pv` is empty."""
    trace = element("trace", name="", x_pv=x_pv, y_pv=y_pv, trace_type=_LINE, color=colour(INK))
    return widget(
        "xyplot",
        "Plot",
        box,
        title=title,
        title_font=font(13, bold=True),
        show_legend=False,
        x_axis=_axis(x_title),
        y_axes=element("y_axis", **(_axis("") | y_axis)),
        traces=trace,
    )


def trend(box: Box, pv: str, units: str) -> Element:
    """The mean, least and most of each second, between the minor limits that give it a scale."""

    def trace(ending: str, rgb: Rgb, width: int) -> Element:
        pen = {"trace_type": _STEP, "color": colour(rgb), "line_width": width}
        return element("trace", name="", y_pv=pv + ending, **pen)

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
            trace(".LOW", MUTED, 1),
            trace(".HIGH", MUTED, 1),
            trace(":MIN", _SPREAD, 2),
            trace(":MAX", _SPREAD, 2),
            trace(":MEAN", INK, 2),
        ],
    )


def gauge(box: Box, pv: str) -> list[Element]:
    """A needle over five zones, with each limit written under its edge.

    Phoebus reads a PV's limits once, as it connects. So the zones are fixed, at -2, -1, 1 and 2,
    and a formula places the needle among them from the limit fields, which do follow an edit.
    """
    value = f"`{pv}`"
    lolo, low, high, hihi = (f"`{pv}.{field}`" for field in LIMIT_FIELDS)
    above = f"min(2.9, 1+({value}-{high})/({hihi}-{high}))"
    below = f"max(-2.9, ({value}-{low})/({low}-{lolo})-1)"
    inside = f"2*({value}-{low})/({high}-{low})-1"
    place = f"({value}>{high}) ? ({above}) : (({value}<{low}) ? ({below}) : ({inside}))"
    meter = widget(
        "linearmeter",
        "Gauge",
        box.part(0, 0, height=box.height - 18),
        # An INVALID value has no needle.
        pv_name=f"=(highestSeverity({value})>2) ? (0/0) : ({place})",
        limits_from_pv=_NO_LIMITS_FROM_PV,
        minimum=-3,
        maximum=3,
        level_lolo=-2,
        level_low=-1,
        level_high=1,
        level_hihi=2,
        scale_visible=False,
        show_units=False,
        show_warnings=False,
        border_alarm_sensitive=False,
        needle_width=3,
        knob_size=12,
        tooltip=pv,
        colors={
            "foreground_color": colour(MUTED),
            "needle_color": colour(INK),
            "knob_color": colour(INK),
            "normal_status_color": colour(WELL),
            "minor_warning_color": colour(RULE),
            "major_warning_color": colour((140, 147, 155)),
            "is_highlighting_of_active_regions_enabled": False,
        },
    )
    sixth = box.width // 6
    edges = (
        readback(
            box.part(step * sixth - sixth // 2, box.height - 18, sixth),
            f"{pv}.{field}",
            12,
            align=CENTRE,
            show_units=False,
            border_alarm_sensitive=False,
        )
        for step, field in zip((1, 2, 4, 5), LIMIT_FIELDS, strict=True)
    )
    return [meter, *edges]
