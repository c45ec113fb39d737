"""One row for each cavity. Rows use cavity PVs only, so they hold however the IOC is split."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.values import FORECAST, HEADLINES
from llrfdiag.opi.screens.formulas import (
    as_in_lead,
    choose,
    formula,
    is_valid,
    pv,
    severity,
    term,
    while_reached,
)
from llrfdiag.opi.screens.linac import HEADLINE, linac_header
from llrfdiag.opi.screens.out_of_service import over_row
from llrfdiag.opi.screens.page import WIDE, display
from llrfdiag.opi.screens.plots import DAY, worst_trend
from llrfdiag.opi.screens.processes import uptime
from llrfdiag.opi.screens.status import fault_light, has_cleared, state_light, state_words
from llrfdiag.opi.screens.style import GAP, MUTED, RULE, WHITE, Box, Light
from llrfdiag.opi.screens.widgets import (
    CENTRE,
    LEFT,
    MIDDLE,
    RIGHT,
    label,
    lamp,
    link,
    paragraph,
    readback,
    rectangle,
    veil,
)
from llrfdiag.opi.site import Site

# Two tables of this many rows fit a 1920 by 1080 monitor.
_ROWS = 24
_LEAST_PITCH, _MOST_PITCH, _HEADINGS = 28, 60, 24
_PROCESS_WIDTH, _AGE = 309, 46
# A forecast that is farther off than this is no news.
_HORIZON_H = 168


class _Column(NamedTuple):
    heading: str
    # 0 takes what the others leave.
    width: int
    align: int
    # Given the cell and the cavity.
    fill: Callable[[Box, str], list[Element]]


def overview(site: Site) -> str:
    """overview.bob"""
    names = site.cavities
    halves = 1 if len(names) <= _ROWS else 2
    rows = math.ceil(len(names) / halves)
    pitch = max(_LEAST_PITCH, min(_MOST_PITCH, _LEAST_PITCH * _ROWS // rows))
    tables = Box(GAP, HEADLINE.bottom + 4, WIDE - 2 * GAP, _HEADINGS + rows * pitch + 4)
    columns = _columns(
        site, min(max(66, 18 + 9 * max(map(len, names))), 372 // halves), halves == 1
    )
    widgets = linac_header(site, "Overview", "RF station diagnostics")
    for index, table in enumerate(tables.columns(halves)):
        widgets += _table(site, table, names[index * rows : (index + 1) * rows], columns, pitch)
    across = tables.width // _PROCESS_WIDTH
    for index, process in enumerate(site.processes):
        row, column = divmod(index, across)
        place = Box(GAP + column * _PROCESS_WIDTH, tables.bottom + 4 + 22 * row, _PROCESS_WIDTH, 20)
        widgets += uptime(place, process)
    height = tables.bottom + 4 + 22 * math.ceil(len(site.processes) / across)
    return display("RF stations", WIDE, height, {"P": site.config.prefix}, widgets)


def _columns(site: Site, name_width: int, roomy: bool) -> list[_Column]:
    def words(
        heading: str, width: int, shown: Callable[[str], str], size: int, align: int = LEFT
    ) -> _Column:
        def fill(box: Box, name: str) -> list[Element]:
            text = while_reached(shown(name), name)
            fits = min(size, _two_lines(box.height))
            return [paragraph(box.part(3, 0), text, fits, align=align, vertical_alignment=MIDDLE)]

        return _Column(heading, width, align, fill)

    def main(heading: str, suffix: str) -> _Column:
        record = CAVITY_PVS[suffix]
        bare: dict[str, Any] = {"precision": record.precision, "show_units": False}

        def fill(box: Box, name: str) -> list[Element]:
            return [readback(_line(box), as_in_lead(suffix, name), 13, False, RIGHT, **bare)]

        return _Column(f"{heading} ({record.units})", 92, RIGHT, fill)

    headings = zip(("Detuning", "Forward", "Receiver"), HEADLINES, strict=True)
    value = partial(_value, site)
    return [
        _Column("Station", name_width, CENTRE, _link),
        _Column("Fault, and its age", 336, CENTRE, _fault),
        _Column("State, or forecast", 138, CENTRE, partial(_state, site)),
        words("Value at fault, or nearest to its limit", 330 * roomy, value, 13),
        _Column("Last 24 h" if roomy else "24 h", 150 if roomy else 34, CENTRE, _day),
        *([main(*it) for it in headings] if roomy else ()),
        *(
            [words("First fault", 116, partial(term, "FAULT:FIRST:NAME"), 11, CENTRE)]
            if roomy
            else ()
        ),
        _Column("Arcs/h", 40, RIGHT, _arcs),
        *([words("Last fault", 0, partial(term, "FAULT:LAST:TEXT"), 11)] if roomy else ()),
    ]


def _table(
    site: Site, table: Box, names: list[str], columns: list[_Column], pitch: int
) -> list[Element]:
    gap = 2 if table.width < WIDE // 2 else 8
    spare = table.width - 12 - sum(column.width + gap for column in columns) + gap
    rows = [table.part(0, _HEADINGS + row * pitch, height=pitch) for row in range(len(names))]
    widgets, x = [rectangle(table, WHITE, RULE)], 6
    for heading, width, align, fill in columns:
        widgets.append(label(table.part(x, 2, width or spare, 20), heading, 12, True, align, MUTED))
        for row, name in zip(rows, names, strict=True):
            widgets += fill(row.part(x, 0, width or spare), name)
        x += (width or spare) + gap
    # The button stays clear of it, and can be pressed.
    left = 6 + columns[0].width + 1
    for row, name in zip(rows, names, strict=True):
        cells = row.part(left, 0, row.width - left - 2)
        widgets += [veil(cells, _is_quiet(site, name)), *over_row(cells, name, _two_lines(pitch))]
    return widgets


def _two_lines(height: int) -> int:
    """The size of type of which two lines fit. Phoebus drops a line that does not, with no sign."""
    return min(13, height // 2 - 4)


def _is_quiet(site: Site, name: str) -> str:
    ok = f"({fault_light(name)}=={Light.OK})*({state_light(name)}=={Light.OK})"
    return f"{ok}*!{_is_forecast(site, name)}"


def _line(box: Box) -> Box:
    """The middle of a cell, however tall that is."""
    height = min(box.height - 4, 30)
    return box.part(0, (box.height - height) // 2, height=height)


def _link(box: Box, name: str) -> list[Element]:
    return [link(_line(box), name, "station.bob", C=name)]


def _aged(box: Box, light: str, words: str, age: str, name: str) -> list[Element]:
    """Some words and a time, on the colour of a light."""
    left, right = box.part(5, 0, box.width - _AGE - 9), box.part(box.width - _AGE - 4, 0, _AGE)
    return [
        lamp(box, light, "", worded=False),
        readback(left, while_reached(words, name), 12, True, plain=True),
        readback(right, while_reached(age, name), 12, align=RIGHT, plain=True),
    ]


def _fault(box: Box, name: str) -> list[Element]:
    box, light = _line(box), fault_light(name)
    words, age = term("SUMMARY", name), term("SUMMARY:AGE", name)
    return [
        lamp(box.part(0, 0, 62), light, pv("FAULT", name), size=11),
        *_aged(box.part(62, 0), light, words, age, name),
    ]


def _state(site: Site, box: Box, name: str) -> list[Element]:
    # Only a station that is running has a forecast.
    forecast, hours = _is_forecast(site, name), f"round(10*{_hours_left(site, name)})/10"
    words = choose((forecast, '"At its limit in"'), otherwise=state_words(name))
    age = choose((forecast, f'{hours}+" h"'), otherwise=term("STATE:AGE", name))
    return _aged(_line(box), state_light(name), words, age, name)


def _value(site: Site, name: str) -> str:
    """A healthy row names the value of its plot, and has no number to keep changing."""
    news = f"({severity(term('LEAD', name))}>0)+{_is_forecast(site, name)}"
    return choose(
        (news, term("LEAD:TEXT", name)),
        (f"{state_light(name)}=={Light.MINOR}", '"Pulses are being lost, or the reference is"'),
        # Beside a fault that has gone, another value's name would pass for its cause.
        (has_cleared(name), '""'),
        otherwise=term("LEAD:NAME", name),
    )


def _day(box: Box, name: str) -> list[Element]:
    return [worst_trend(box.part(0, 1, height=box.height - 2), DAY, name, bare=True)]


def _hours_left(site: Site, name: str) -> str:
    forecast = site.used((CAVITY_PVS[f"{suffix}:TIME_TO_LIMIT"] for suffix in FORECAST), name)
    times = (term(record.suffix, name) for record in forecast)
    # A value that is past its major limit has 0 hours left.
    left = (choose((f"{is_valid(it)}*({it}>0)", it), otherwise=_HORIZON_H) for it in times)
    return f"min({', '.join(left)})"


def _is_forecast(site: Site, name: str) -> str:
    return f"({_hours_left(site, name)}<{_HORIZON_H})"


def _arcs(box: Box, name: str) -> list[Element]:
    arcs = term("ARCS:HOUR", name)
    shown = formula(choose((f"{arcs}>0", arcs), otherwise='""'))
    return [readback(_line(box), shown, 13, align=RIGHT)]
