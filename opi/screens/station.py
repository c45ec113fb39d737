"""The operator's screen for one station: where the fault is, how large, and since when."""

from llrfdiag.ioc.pvs import CAVITY_PVS, HEADLINES, HISTORY_PULSES
from llrfdiag.opi.screens.diagram import diagram
from llrfdiag.opi.screens.page import BELOW_BANNER, WIDTH, inside, page, panel, pv
from llrfdiag.opi.screens.plots import curve, gauge, trend
from llrfdiag.opi.screens.style import GAP, MUTED, Box
from llrfdiag.opi.screens.widgets import CENTRE, label, paragraph, readback
from llrfdiag.opi.site import Site

__all__ = ["station"]

_RECENT = f"Each of the last {HISTORY_PULSES} pulses, oldest first"
_KEY = "Mean, least and most of each second, and the minor limits"


def station(site: Site) -> str:
    """station.bob"""
    values = Box(GAP, BELOW_BANNER + 324 + GAP, WIDTH - 2 * GAP, 424).columns(len(HEADLINES))
    loop = Box(GAP, BELOW_BANNER, values[1].right - GAP, 324)
    advice = Box(values[2].x, loop.y, values[2].width, loop.height)
    widgets = [
        *panel(loop, "RF loop"),
        *diagram(inside(loop)),
        *panel(advice, "What was seen, and what to inspect"),
        paragraph(inside(advice), pv("FAULT:TEXT")),
    ]
    for suffix, box in zip(HEADLINES, values, strict=True):
        record, room, history = CAVITY_PVS[suffix], inside(box), pv(f"{suffix}:HISTORY")
        sigma = pv(f"{suffix}:SIGMA")
        widgets += [
            *panel(box, record.description, title_width=156),
            readback(box.part(168, 8, 144, 30), pv(suffix), 22, True, CENTRE),
            label(box.part(319, 14, 11, 20), "±", 13, ink=MUTED),
            readback(
                box.part(330, 14, 76, 20),
                sigma,
                13,
                precision=record.precision,
                border_alarm_sensitive=False,
            ),
            *gauge(room.part(0, 8, height=52), pv(suffix)),
            # The IOC keeps this one, so it is full from the moment that the screen opens.
            curve(room.part(0, 86, height=116), "", "", "", history, title=record.units),
            trend(room.part(0, 226), pv(suffix), record.units),
            label(room.part(0, 68, height=16), _RECENT, 12, align=CENTRE, ink=MUTED),
            label(room.part(0, 208, height=16), _KEY, 12, align=CENTRE, ink=MUTED),
        ]
    return page(site, "Station", values[0].bottom + GAP, widgets)
