"""The operator's screen for one station: where the fault is, how large, and since when."""

from typing import Any
from xml.etree.ElementTree import Element

from llrfdiag.estimator.supervision.health import State
from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.history import ALARMED_PVS
from llrfdiag.ioc.pvs.values import HEADLINES, HISTORY_PULSES
from llrfdiag.opi.screens.diagram import diagram
from llrfdiag.opi.screens.formulas import (
    as_in_lead,
    choose,
    formula,
    is_state,
    pv,
    reached,
    severity,
    term,
    while_reached,
)
from llrfdiag.opi.screens.gauges import gauge, lead_gauge
from llrfdiag.opi.screens.page import BODY, inside, page, panel
from llrfdiag.opi.screens.plots import DAY, WEEK, each_pulse, worst_trend
from llrfdiag.opi.screens.status import has_cleared, text
from llrfdiag.opi.screens.style import DARK, GAP, MUTED, RULE, WHITE, Box
from llrfdiag.opi.screens.widgets import CENTRE, RIGHT, label, link, paragraph, readback, rectangle
from llrfdiag.opi.site import Site

_UNREACHED = "See that the IOC runs, and that addr_list in Phoebus' settings names its host."


def station(site: Site) -> str:
    """station.bob"""
    worst = BODY.part(0, 0, 731, 324)
    loop = BODY.part(worst.width + GAP, 0, height=worst.height)
    advice = BODY.part(0, worst.height + GAP, worst.width, 222)
    events = BODY.part(0, advice.bottom + GAP - BODY.y, worst.width)
    values = BODY.part(worst.width + GAP, worst.height + GAP).columns(len(HEADLINES))
    seen = choose((reached(), term("SUMMARY:TEXT")), otherwise=f'"{_UNREACHED}"')
    when = choose((has_cleared(), '" earlier"'), otherwise='""')
    widgets = [
        *_worst_value(worst, site),
        *_titled(advice, f'"What was seen"+{when}+", and what to inspect"'),
        paragraph(inside(advice), formula(seen), 13, tooltip=pv("SUMMARY:TEXT")),
        *panel(events, "Latest events (UTC)"),
        text(events.part(GAP, 32, events.width - 2 * GAP, 60), "EVENTS", 12, interactive=True),
        *panel(loop, "RF loop", title_width=200),
        link(loop.part(loop.width - 142, 5, 130, 26), "Accept a part...", "repair.bob"),
        *diagram(
            inside(loop), with_reference=any(site.has(it, "reference") for it in site.cavities)
        ),
    ]
    for suffix, box in zip(HEADLINES, values, strict=True):
        widgets += _headline(box, suffix)
    return page(site, "Station", widgets)


def _titled(box: Box, title: str) -> list[Element]:
    """A panel whose title is a formula."""
    words = readback(box.part(GAP, 6, 500, 24), formula(title), 15, True, ink=DARK, plain=True)
    return [rectangle(box, WHITE, RULE), words]


def _caption(box: Box, words: str, align: int) -> Element:
    return readback(box, while_reached(words), 12, False, align, ink=MUTED, plain=True)


def _worst_value(box: Box, site: Site) -> list[Element]:
    level, room = severity(term("LEAD")), inside(box)
    title = choose(
        (f"({level}==1)+({level}==2)", '"The value at fault"'),
        (f"{level}==0", '"The value nearest to its limit"'),
        otherwise='"The value that was worst off"',
    )
    day, week = room.part(0, 102, 480), room.part(492, 102)
    return [
        *_titled(box, title),
        _caption(box.part(540, 8, 179, 20), term("LEAD"), RIGHT),
        text(room.part(0, 0, height=32), "LEAD:TEXT", 24, bold=True),
        *lead_gauge(room.part(0, 34, height=56), site.used(ALARMED_PVS)),
        worst_trend(day, DAY),
        worst_trend(week, WEEK),
    ]


def _headline(box: Box, suffix: str) -> list[Element]:
    record, room = CAVITY_PVS[suffix], inside(box)
    # The history would scroll away with the RF off, so the pulses before the stop take its place.
    flowing = f"{is_state(State.RUNNING)}+{is_state(State.CALIBRATING)}"
    pulses = choose((flowing, term(f"{suffix}:HISTORY")), otherwise=term(f"{suffix}:RUN_UP"))
    caption = choose(
        (flowing, f'"Each of the last {HISTORY_PULSES} pulses"'),
        otherwise='"The pulses before they stopped"',
    )
    value, sigma = as_in_lead(suffix), as_in_lead(suffix, sigma=True)
    bare: dict[str, Any] = {"precision": record.precision, "show_units": False}
    return [
        *panel(box, f"{record.description} ({record.units})"),
        readback(room.part(0, -4, 146, 30), value, 22, True, CENTRE, **bare),
        label(room.part(152, 2, 11, 20), "±", 13, ink=MUTED),
        readback(room.part(163, 2, 80, 20), sigma, 13, plain=True, **bare),
        *gauge(room.part(0, 28, height=50), suffix),
        _caption(room.part(0, 84, height=16), caption, CENTRE),
        each_pulse(room.part(0, 104, height=128), formula(pulses), record.units),
        text(room.part(0, 236, height=52), f"{suffix}:FORECAST", 13),
    ]
