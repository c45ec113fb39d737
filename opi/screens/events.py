"""What has happened: the log, the first fault, losses, trips, and the run-up to the last stop."""

from xml.etree.ElementTree import Element

from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.values import HEADLINES
from llrfdiag.opi.screens.formulas import (
    choose,
    measured,
    pv,
    reached,
    severity,
    term,
    while_reached,
)
from llrfdiag.opi.screens.page import BODY, inside, page, panel
from llrfdiag.opi.screens.plots import each_pulse
from llrfdiag.opi.screens.status import text
from llrfdiag.opi.screens.style import GAP, MUTED, RULE, WHITE, Box, Light
from llrfdiag.opi.screens.widgets import CENTRE, RIGHT, label, lamp, readback, rectangle
from llrfdiag.opi.site import Site

_COUNTS = ("ARCS:HOUR", "ARCS", "QUENCHES", "LOSSES", "TRIPS")
_SINCE = {"FAULT:SINCE": "The fault has stood since", "STATE:SINCE": "The state has held since"}
_LATCHES = {"FAULT:FIRST": "First fault since reset", "FAULT:RECENT": "Latest fault since reset"}


def events(site: Site) -> str:
    """events.bob"""
    latches = BODY.part(0, 0, 1040, 178)
    since = BODY.part(0, latches.height + GAP, latches.width, 40)
    trip = BODY.part(0, since.bottom + GAP - BODY.y, latches.width, 92)
    log = BODY.part(0, trip.bottom + GAP - BODY.y, latches.width)
    counts = BODY.part(latches.width + GAP, 0, height=latches.height)
    run_up = BODY.part(latches.width + GAP, counts.height + GAP)
    widgets = [
        rectangle(since, WHITE, RULE),
        *_trip(trip),
        *panel(log, "Latest events, newest first (UTC)"),
        text(inside(log), "EVENTS", 13, interactive=True),
        *panel(counts, "Sudden losses of loaded Q, and trips"),
        *panel(run_up, "Each pulse before the RF or the inputs last stopped"),
    ]
    for suffix, box in zip(_LATCHES, latches.columns(len(_LATCHES)), strict=True):
        widgets += panel(box, _LATCHES[suffix], title_width=250)
        widgets.append(text(inside(box), f"{suffix}:TEXT", 13, interactive=True))
    level = choose((reached(), severity(term("FAULT:FIRST"))), otherwise=Light.NO_IOC)
    widgets.append(lamp(latches.part(420, 6, 82, 24), level, pv("FAULT:FIRST")))
    for suffix, box in zip(_SINCE, since.columns(len(_SINCE)), strict=True):
        widgets.append(label(box.part(GAP, 8, 220, 24), _SINCE[suffix]))
        widgets.append(readback(box.part(240, 8, 260, 24), while_reached(term(suffix)), 14, True))
    for suffix, row in zip(_COUNTS, inside(counts).rows(len(_COUNTS), 2), strict=True):
        widgets.append(label(row.part(0, 0, 300), CAVITY_PVS[suffix].description))
        widgets.append(readback(row.part(310, 0), measured(term(suffix)), 16, True, RIGHT))
    for suffix, row in zip(HEADLINES, inside(run_up).rows(len(HEADLINES), 4), strict=True):
        record = CAVITY_PVS[suffix]
        widgets.append(label(row.part(0, 0, height=16), record.description, 13, align=CENTRE))
        widgets.append(each_pulse(row.part(0, 16), pv(f"{suffix}:RUN_UP"), record.units))
    return page(site, "Events", widgets)


def _trip(frame: Box) -> list[Element]:
    row, cause = frame.part(GAP, 6, frame.width - 2 * GAP, 24), term("TRIPS:CAUSE")
    named = choose((f"{cause}>0", f'"Cause: "+{cause}'), otherwise='""')
    end, sigma = (measured(term(it)) for it in ("RF_END", "RF_END:SIGMA"))
    return [
        *panel(frame, "The last trip", title_width=120),
        readback(row.part(130, 0, 240), while_reached(named), 15, True, plain=True),
        label(row.part(560, 0, 260), "End of the RF in the latest pulses", align=RIGHT),
        readback(row.part(824, 0, 100), end, 15, True, RIGHT, plain=True),
        label(row.part(930, 0, 12), "±", 13, ink=MUTED),
        readback(row.part(942, 0), sigma, 13, plain=True),
        text(inside(frame), "TRIPS:TEXT", 13),
    ]
