"""The machine as a whole: its last trip, what moved together, and each value along the beam."""

import math
from collections.abc import Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

from llrfdiag.estimator.quantities import Quantity
from llrfdiag.estimator.supervision.limits import can_alarm
from llrfdiag.ioc.pvs.kinds import Kind
from llrfdiag.ioc.pvs.linac import ALONG, LINAC_PVS
from llrfdiag.ioc.pvs.values import HEADLINES
from llrfdiag.opi.screens.counts import counts
from llrfdiag.opi.screens.formulas import NAN, choose, formula, is_out_of_service, severity
from llrfdiag.opi.screens.out_of_service import over_bars
from llrfdiag.opi.screens.page import HEADER, WIDE, display, inside, panel, tabs
from llrfdiag.opi.screens.plots import AXIS_WIDTH, bars
from llrfdiag.opi.screens.status import fault_light
from llrfdiag.opi.screens.style import DARK, GAP, MUTED, RULE, WHITE, Box, Light
from llrfdiag.opi.screens.widgets import (
    MIDDLE,
    RIGHT,
    label,
    lamp,
    paragraph,
    press,
    readback,
    rectangle,
    upright_link,
)
from llrfdiag.opi.site import Site

_HEIGHT = 820
HEADLINE = Box(GAP, HEADER + 4, WIDE - 2 * GAP, 34)
BODY = Box(GAP, HEADLINE.bottom + 8, HEADLINE.width, _HEIGHT - HEADLINE.bottom - 8 - GAP)
# The room for a plot's title at its left, and the least width of a station's button.
_TITLE, _BUTTON = 132, 21
# Where the lines are drawn for a drift of phase that has no limits.
_USUAL_DEG = 2.0


class _Linac(NamedTuple):
    """The names of a site's linac PVs."""

    site: Site

    def pv(self, suffix: str) -> str:
        return f"$(P){self.site.linac_infix}{LINAC_PVS[suffix].suffix}"

    def term(self, suffix: str) -> str:
        return f"`{self.pv(suffix)}`"

    @property
    def reached(self) -> str:
        return f"({self.term('MISSING')}>=0)"

    def shown(self, value: str, otherwise: str = "") -> str:
        """As `while_reached` is for a cavity."""
        return formula(choose((self.reached, value), otherwise=f'"{otherwise}"'))

    def array(self, suffix: str) -> str:
        """A plot would keep its last bars once the process has gone."""
        return formula(choose((self.reached, self.term(suffix)), otherwise=f"arrayOf({NAN})"))

    def has(self, suffix: str) -> str:
        """Whether a string or a text says anything."""
        if LINAC_PVS[suffix].kind is Kind.TEXT:
            # Its characters end in a zero.
            return f"(elementAt({self.term(suffix)}, 0)!=0)"
        return f'!strEqual({self.term(suffix)}, "")'

    def text(
        self, box: Box, suffix: str, size: int = 13, *, empty: str = "", scrolls: bool = True
    ) -> Element:
        shown = self.shown(choose((self.has(suffix), self.term(suffix)), otherwise=f'"{empty}"'))
        return paragraph(box, shown, size, tooltip=self.pv(suffix), interactive=scrolls)


class _Plot(NamedTuple):
    ending: str
    title: str
    # Without one, the axis follows the bars.
    limit: float | None = None


def _headlines(site: Site, box: Box) -> list[Element]:
    """What the linac's process has found, on one line. Without that process, the first says so."""
    it = _Linac(site)
    first, time, origin = map(it.term, ("TRIP:FIRST", "TRIP:TIME", "BEAM:FIRST"))
    trip = choose(
        (it.has("TRIP:TIME"), f'"Last trip: "+{time}+". First: "+{first}'),
        otherwise='"No trip so far"',
    )
    moved, drifts, gaps = map(it.has, ("COMMON:TEXT", "BEAM:FIRST", "MISSING:TEXT"))
    common = choose((moved, it.term("COMMON:TEXT")), otherwise='"No common cause is seen"')
    # Without the key `linac`, a common cause is told and raises no alert.
    alert = it.term("ALERT:COMMON")
    level = choose((f"{alert}>0", f"max(0, {alert})"), (moved, Light.CLEARED), otherwise=Light.OK)
    beam = choose(
        (drifts, f'"The beam phase drifts from "+{origin}+" on"'),
        otherwise='"No drift of the beam phase is seen"',
    )
    heard = choose(
        (f"{it.term('MISSING')}>0", '"Stations are missing"'),
        (gaps, '"The trip PV is missing"'),
        otherwise='"All stations answer"',
    )
    lost = Light.NO_IOC if site.linac_process else Light.OK
    absent = "does not answer" if site.linac_process else "is not running"
    cells = (
        (460, it.shown(trip, f"The linac's process {absent}"), str(Light.OK)),
        (0, it.shown(common), level),
        (290, it.shown(beam), choose((drifts, Light.CLEARED), otherwise=Light.OK)),
        (170, it.shown(heard), choose((gaps, Light.INVALID), otherwise=Light.OK)),
    )
    widgets, x = [], 0
    spare = box.width - sum(width + 4 for width, _, _ in cells) + 4
    for width, words, light in cells:
        cell = box.part(x, 0, width or spare)
        size = 13 if width else 12
        widgets += [
            lamp(cell, choose((it.reached, light), otherwise=lost), "", worded=False),
            paragraph(cell.part(8, 2, cell.width - 16, 30), words, size, vertical_alignment=MIDDLE),
        ]
        x += cell.width + 4
    return widgets


def linac_page(
    site: Site, name: str, widgets: Sequence[Element], bottom: int = BODY.bottom, **macros: str
) -> str:
    """One of the linac's screens, whose widgets end at `bottom`."""
    widgets = [*linac_header(site, name, f"RF stations: {name.lower()}"), *widgets]
    return display(name, WIDE, bottom + GAP, {"P": site.config.prefix, **macros}, widgets)


def linac_header(site: Site, name: str, title: str) -> list[Element]:
    """The top of each screen that shows every station, down to `HEADLINE`."""
    files = {"Overview": "overview.bob", "Linac": "linac.bob", "All values": "along.bob"}
    files["Processes"] = "processes.bob"
    if site.simulated:
        files["Simulated linac"] = "simulated_linac.bob"
    return [
        label(Box(GAP, 0, 330, HEADER), title, 22, bold=True, ink=WHITE),
        *counts(site, Box(360, 7, 990, 34)),
        *tabs(WIDE, name, files),
        *_headlines(site, HEADLINE),
    ]


def linac(site: Site) -> str:
    """linac.bob"""
    it = _Linac(site)
    trip = BODY.part(0, 0, 600, 332)
    common = BODY.part(0, trip.height + 8, trip.width, 144)
    beam = BODY.part(0, common.bottom + 8 - BODY.y, trip.width, 116)
    missing = BODY.part(0, beam.bottom + 8 - BODY.y, trip.width)
    along = BODY.part(trip.width + GAP, 0, height=missing.y - 8 - BODY.y)
    events = along._replace(y=missing.y, height=missing.height)
    main = [value for value in _values(site) if value.pv in HEADLINES or value.channel]
    plots = [
        _Plot("LEAD", "Worst value (% of its minor limit)", 100),
        *(_plot(site, value) for value in main),
        *(_plot(site, value) for value in ALONG if value.needs_beam and value.limits),
    ]
    widgets = [
        *_trip(it, trip),
        *panel(common, "What has moved together"),
        it.text(_text_room(common), "COMMON:TEXT", empty="Nothing."),
        *panel(beam, "The beam's phase"),
        it.text(_text_room(beam), "BEAM:TEXT", empty="No drift is seen."),
        *panel(missing, "Stations that do not answer"),
        it.text(_text_room(missing), "MISSING:TEXT", empty="None."),
        *_along(it, along, plots),
        *panel(events, "Latest events of the linac (UTC)"),
        it.text(_text_room(events), "EVENTS", 12),
    ]
    return linac_page(site, "Linac", widgets)


def along(site: Site) -> str:
    """along.bob"""
    plots = [
        *(_plot(site, value) for value in _values(site)),
        _Plot("TRIP:PULSE", "Last trip: pulses after the first"),
        _Plot("TRIP:TIME", "Last trip: time in its pulse (us)"),
    ]
    half = math.ceil(len(plots) / 2)
    left, right = BODY.columns(2)
    it = _Linac(site)
    widgets = [*_along(it, left, plots[:half]), *_along(it, right, plots[half:])]
    return linac_page(site, "All values", widgets)


def _text_room(frame: Box) -> Box:
    return frame.part(GAP, 32, frame.width - 2 * GAP, frame.height - 38)


def _trip(it: _Linac, frame: Box) -> list[Element]:
    room = inside(frame)
    first = choose((it.has("TRIP:FIRST"), f'"First: "+{it.term("TRIP:FIRST")}'), otherwise='""')
    saved, result = room.part(0, room.height - 70, height=34), room.part(0, room.height - 34)
    story = room.part(0, 32, height=saved.y - room.y - 38)
    level = choose((it.reached, severity(it.term("CAPTURE:TEXT"))), otherwise=Light.OK)
    return [
        *panel(frame, "The last trip", title_width=200),
        readback(
            frame.part(300, 6, 288, 24),
            it.shown(it.term("TRIP:TIME")),
            14,
            False,
            RIGHT,
            plain=True,
        ),
        readback(room.part(0, -4, height=32), it.shown(first), 24, True, plain=True),
        it.text(story, "TRIP:TEXT", 14, empty="None so far."),
        label(saved.part(0, 0, 100, 16), "Post-mortem", 12, ink=MUTED),
        it.text(saved.part(120, 0), "TRIP:FILE", 12, scrolls=False),
        press(result.part(0, 3, 108, 28), "Save one now", it.pv("CAPTURE")),
        lamp(result.part(116, 0), level, it.pv("CAPTURE:TEXT"), worded=False),
        it.text(result.part(120, 2, result.width - 124, 30), "CAPTURE:TEXT", 12, scrolls=False),
    ]


def _values(site: Site) -> list[Quantity]:
    return [it for it in ALONG if any(site.has(name, it.channel) for name in site.cavities)]


def _plot(site: Site, value: Quantity) -> _Plot:
    bands = [site.config.cavities[name].limits.get(value.key) for name in site.cavities]
    limits = [(it.high - it.low) / 2 for it in bands if it and can_alarm(value.key, it)]
    limit = min(limits, default=_USUAL_DEG) if value.limits else None
    return _Plot(value.pv, f"{value.description} ({value.unit})", limit)


def _along(it: _Linac, frame: Box, plots: Sequence[_Plot]) -> list[Element]:
    """A bar for each station in each plot, over that station's lamp and button."""
    names = list(it.site.config.cavities)
    key_height = 14 + min(20 + 8 * max(map(len, names)), 140)
    room = frame.part(GAP, 6, frame.width - GAP - 6, frame.height - 12 - key_height)
    widgets = [rectangle(frame, WHITE, RULE)]
    for plot, row in zip(plots, room.rows(len(plots), 6), strict=True):
        title = label(row.part(0, 0, _TITLE - 6), plot.title, 13, True, ink=DARK, wrap=True)
        x, y = it.array("ALONG:POSITION"), it.array(f"ALONG:{plot.ending}")
        widgets += [title, *bars(row.part(_TITLE, 0), x, y, len(names), plot.limit)]
    key = room.part(_TITLE + AXIS_WIDTH, room.height + 2, height=key_height)
    # Where the buttons have no room, only every so many stations have one.
    every = math.ceil(_BUTTON * len(names) / key.width * 0.7)
    for index, (name, cell) in enumerate(zip(names, key.columns(len(names), 0), strict=True)):
        if name not in it.site.cavities or not cell.width:
            continue
        widgets.append(over_bars(cell._replace(y=room.y, height=room.height), name))
        light = choose((is_out_of_service(name), Light.OUT_OF_SERVICE), otherwise=fault_light(name))
        widgets.append(lamp(cell.part(0, 0, height=12), light, name, worded=False))
        if index % every == every // 2:
            width = min(every * key.width // len(names), 28)
            place = cell.part((cell.width - width) // 2, 14, width)
            widgets.append(upright_link(place, name, "station.bob", C=name))
    return widgets
