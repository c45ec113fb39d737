"""Every alarmed value with its gauge and a day or a week of trend, and the forecasts."""

import math
from xml.etree.ElementTree import Element

from llrfdiag.estimator.quantities import QUANTITIES
from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.history import ALARMED_PVS
from llrfdiag.ioc.pvs.kinds import Pv
from llrfdiag.ioc.pvs.values import FORECAST
from llrfdiag.opi.screens.formulas import limit, measured, measured_or_undecided, term
from llrfdiag.opi.screens.gauges import gauge
from llrfdiag.opi.screens.page import BODY, inside, page
from llrfdiag.opi.screens.plots import DAY, WEEK, TrendSpan, long_trend
from llrfdiag.opi.screens.status import text
from llrfdiag.opi.screens.style import DARK, GAP, MUTED, RULE, WHITE, Box
from llrfdiag.opi.screens.widgets import RIGHT, label, link, readback, rectangle
from llrfdiag.opi.site import Site

# No more panels have room for their titles side by side.
_COLUMNS = 5


def trends(site: Site) -> str:
    """trends.bob"""
    return page(site, "Trends", _grid(site, DAY, "Show a week", "week.bob"))


def week(site: Site) -> str:
    """week.bob"""
    return page(site, "Week", _grid(site, WEEK, "Show a day", "trends.bob"))


def _grid(site: Site, span: TrendSpan, button: str, other: str) -> list[Element]:
    bar = BODY.part(0, BODY.height - 56)
    rows = BODY._replace(height=bar.y - GAP - BODY.y).rows(math.ceil(len(ALARMED_PVS) / _COLUMNS))
    cells = (cell for row in rows for cell in row.columns(_COLUMNS))
    widgets = [
        rectangle(bar, WHITE, RULE),
        label(bar.part(GAP, 6, 90, 22), "Forecasts", 15, bold=True, ink=DARK),
        *_forecasts(bar.part(110, 7, 1330, 46), site.used(CAVITY_PVS[it] for it in FORECAST)),
        link(bar.part(bar.width - 124, 14, 112, 28), button, other),
    ]
    for record in site.used(ALARMED_PVS):
        widgets += _value(next(cells), record, span)
    return widgets


def _value(box: Box, record: Pv, span: TrendSpan) -> list[Element]:
    room, now = inside(box), measured_or_undecided(record.suffix)
    limits = (limit(record.suffix, "LOW"), limit(record.suffix, "HIGH"))
    title = box.part(GAP, 6, min(7 * len(record.description) + 6, 220), 24)
    plot, of_beam = room.part(0, 40, height=room.height - 32), QUANTITIES[record.value].needs_beam
    return [
        rectangle(box, WHITE, RULE),
        label(title, record.description, 13, bold=True, ink=DARK),
        readback(
            title._replace(x=title.right, width=room.right + 6 - title.right), now, 14, True, RIGHT
        ),
        *gauge(room.part(0, -6, height=46), record.suffix),
        long_trend(plot, span, record.suffix, limits, record.units, may_lack_limits=of_beam),
    ]


def _forecasts(room: Box, records: list[Pv]) -> list[Element]:
    """Side by side: each trend and its time to the limit, or else the words for why it has none."""
    widgets = []
    for record, box in zip(records, room.columns(len(records)), strict=True):
        rate, hours = (measured(term(f"{record.suffix}:{it}")) for it in ("RATE", "TIME_TO_LIMIT"))
        widgets += [
            label(box.part(0, 0, 124, 20), record.description, 13),
            readback(box.part(124, 0, 96, 20), rate, 13, True, RIGHT),
            readback(box.part(224, 0, 70, 20), hours, 13, True, RIGHT),
            text(box.part(0, 22), f"{record.suffix}:FORECAST", 11, ink=MUTED),
        ]
    return widgets
