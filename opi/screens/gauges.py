"""A value as a needle among its limits."""

from xml.etree.ElementTree import Element

from llrfdiag.opi.screens.formulas import choose, formula, is_valid, measured
from llrfdiag.opi.screens.style import INK, MUTED, RULE, WELL, Box, colour
from llrfdiag.opi.screens.widgets import CENTRE, label, readback, widget

LIMIT_FIELDS = ("LOLO", "LOW", "HIGH", "HIHI")
_NO_LIMITS_FROM_PV = 3


def gauge(box: Box, pv: str) -> list[Element]:
    """A needle over five zones, with each limit written under its edge.

    Phoebus reads a PV's limits once, as it connects. So the zones are fixed, at -2, -1, 1 and 2,
    and a formula places the needle among them from the limit fields, which do follow an edit.
    """
    value = f"`{pv}`"
    lolo, low, high, hihi = limits = [f"`{pv}.{field}`" for field in LIMIT_FIELDS]
    place = choose(
        (f"{value}>{high}", f"1+({value}-{high})/({hihi}-{high})"),
        (f"{value}<{low}", f"({value}-{low})/({low}-{lolo})-1"),
        otherwise=f"2*({value}-{low})/({high}-{low})-1",
    )
    edges = (
        readback(_under(box, at), measured(limit), 12, align=CENTRE, show_units=False, plain=True)
        for at, limit in zip((-2, -1, 1, 2), limits, strict=True)
    )
    return [_meter(box, value, place, major=2), *edges]


def share_gauge(box: Box, share: str) -> list[Element]:
    """The needle of a value in percent of its minor limits."""
    words = {-2: "twice that", -1: "minor limit", 1: "minor limit", 2: "twice that"}
    edges = (label(_under(box, at), word, 12, False, CENTRE, MUTED) for at, word in words.items())
    return [_meter(box, share, f"{share}/100", major=3), *edges]


def _under(box: Box, place: int) -> Box:
    """Room for a text under a place on the gauge. In a narrow one it leans away from its pair."""
    sixth = box.width // 6
    width = max(sixth, 56)
    lean = (width - sixth) * (place in (-2, 1))
    return box.part((place + 3) * sixth - sixth // 2 - lean, box.height - 18, width)


def _meter(box: Box, value: str, place: str, major: int) -> Element:
    # An INVALID value has no needle.
    needle = choose((is_valid(value), f"max(-2.9, min(2.9, {place}))"), otherwise="0/0")
    return widget(
        "linearmeter",
        "Gauge",
        box.part(0, 0, height=box.height - 18),
        pv_name=formula(needle),
        limits_from_pv=_NO_LIMITS_FROM_PV,
        minimum=-3,
        maximum=3,
        level_lolo=-major,
        level_low=-1,
        level_high=1,
        level_hihi=major,
        scale_visible=False,
        show_units=False,
        show_warnings=False,
        border_alarm_sensitive=False,
        needle_width=3,
        knob_size=12,
        tooltip=value.strip("`"),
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
