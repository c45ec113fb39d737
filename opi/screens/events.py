"""What has happened: the log, the first fault, the losses, and the run-up to the last stop."""

from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.values import HEADLINES
from llrfdiag.opi.screens.formulas import measured, pv, term, while_reached
from llrfdiag.opi.screens.page import BODY, inside, page, panel
from llrfdiag.opi.screens.plots import each_pulse
from llrfdiag.opi.screens.status import text
from llrfdiag.opi.screens.style import GAP, RULE, WHITE
from llrfdiag.opi.screens.widgets import CENTRE, RIGHT, label, readback, rectangle
from llrfdiag.opi.site import Site

_COUNTS = ("ARCS:HOUR", "ARCS", "QUENCHES", "LOSSES")
_SINCE = {"FAULT:SINCE": "The fault has stood since", "STATE:SINCE": "The state has held since"}


def events(site: Site) -> str:
    """events.bob"""
    first = BODY.part(0, 0, 1040, 152)
    since = BODY.part(0, first.height + GAP, first.width, 40)
    log = BODY.part(0, since.bottom + GAP - BODY.y, first.width)
    arcs = BODY.part(first.width + GAP, 0, height=first.height)
    run_up = BODY.part(first.width + GAP, arcs.height + GAP)
    widgets = [
        *panel(first, "First fault since reset, if there was one"),
        text(inside(first), "FAULT:FIRST:TEXT", 13),
        rectangle(since, WHITE, RULE),
        *panel(log, "Latest events, newest first (UTC)"),
        text(inside(log), "EVENTS", 13, interactive=True),
        *panel(arcs, "Sudden losses of loaded Q"),
        *panel(run_up, "Each pulse before the RF or the inputs last stopped"),
    ]
    for suffix, box in zip(_SINCE, since.columns(len(_SINCE)), strict=True):
        widgets.append(label(box.part(GAP, 8, 220, 24), _SINCE[suffix]))
        widgets.append(readback(box.part(240, 8, 260, 24), while_reached(term(suffix)), 14, True))
    for suffix, row in zip(_COUNTS, inside(arcs).rows(len(_COUNTS), 2), strict=True):
        widgets.append(label(row.part(0, 0, 300), CAVITY_PVS[suffix].description))
        widgets.append(readback(row.part(310, 0), measured(term(suffix)), 16, True, RIGHT))
    for suffix, row in zip(HEADLINES, inside(run_up).rows(len(HEADLINES), 4), strict=True):
        record = CAVITY_PVS[suffix]
        widgets.append(label(row.part(0, 0, height=16), record.description, 13, align=CENTRE))
        widgets.append(each_pulse(row.part(0, 16), pv(f"{suffix}:RUN_UP"), record.units))
    return page(site, "Events", widgets)
