"""A value as a needle among its limits."""

from typing import Any
from xml.etree.ElementTree import Element

from llrfdiag.ioc.pvs.kinds import Pv
from llrfdiag.opi.screens.formulas import (
    NAN,
    choose,
    formula,
    is_lead,
    is_valid,
    limit,
    measured,
    pv,
    term,
)
from llrfdiag.opi.screens.style import INK, MUTED, RULE, WELL, Box, colour
from llrfdiag.opi.screens.widgets import CENTRE, readback, widget

LIMIT_FIELDS = ("LOLO", "LOW", "HIGH", "HIHI")
_NO_LIMITS_FROM_PV = 3


def gauge(box: Box, suffix: str) -> list[Element]:
    """A needle over five zones, with each limit written under its edge.

    Phoebus reads a PV's limits once, as it connects. So the zones are fixed, at -2, -1, 1 and 2,
    and a formula places the needle among them from the limit fields, which do follow an edit.
    """
    limits = [limit(suffix, field) for field in LIMIT_FIELDS]
    edges = _edges(box, list(map(measured, limits)), show_units=False)
    return [_meter(box, term(suffix), limits), *edges]


def lead_gauge(box: Box, among: list[Pv]) -> list[Element]:
    """The gauge of whichever of these values is worst off."""

    def edge(field: str) -> str:
        cases = ((is_lead(it.suffix), f"`{pv(it.suffix)}.{field}`") for it in among)
        return formula(choose(*cases, otherwise='"---"'))

    major = term("LEAD:MAJOR")
    meter = _meter(box, term("LEAD:SHARE"), [f"(0-{major})", "(0-100)", "100", major])
    return [meter, *_edges(box, list(map(edge, LIMIT_FIELDS)), show_units=True)]


def _edges(box: Box, limits: list[str], *, show_units: bool) -> list[Element]:
    look: dict[str, Any] = {"show_units": show_units, "plain": True}
    return [
        readback(_under(box, at), edge, 12, align=CENTRE, tooltip=field, **look)
        for at, edge, field in zip((-2, -1, 1, 2), limits, LIMIT_FIELDS, strict=True)
    ]


def _under(box: Box, place: int) -> Box:
    """Room for a text under a place on the gauge. In a narrow one it leans away from its pair."""
    sixth = box.width // 6
    width = max(sixth, 56)
    lean = (width - sixth) * (place in (-2, 1))
    return box.part((place + 3) * sixth - sixth // 2 - lean, box.height - 18, width)


def _meter(box: Box, value: str, limits: list[str]) -> Element:
    lolo, low, high, hihi = limits
    place = choose(
        (f"{value}>{high}", f"1+({value}-{high})/({hihi}-{high})"),
        (f"{value}<{low}", f"({value}-{low})/({low}-{lolo})-1"),
        otherwise=f"2*({value}-{low})/({high}-{low})-1",
    )
    # A value that is INVALID, or has no limits, has no needle.
    shown = f"{is_valid(value)}*({high}>{low})"
    needle = choose((shown, f"max(-2.9, min(2.9, {place}))"), otherwise=NAN)
    return widget(
        "linearmeter",
        "Gauge",
        box.part(0, 0, height=box.height - 18),
        pv_name=formula(needle),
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
