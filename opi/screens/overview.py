"""One row for each cavity. Rows use cavity PVs only, so they hold however the IOC is split."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from llrfdiag.estimator.supervision.health import State
from llrfdiag.ioc.pvs import CAVITY_PVS, IOC_PVS
from llrfdiag.ioc.pvs.status import Fault
from llrfdiag.ioc.pvs.values import FORECAST, HEADLINES
from llrfdiag.opi.screens.formulas import (
    choose,
    formula,
    is_fault,
    is_state,
    is_valid,
    measured,
    measured_or_undecided,
    pv,
    severity,
    term,
    while_reached,
)
from llrfdiag.opi.screens.page import HEADER, display
from llrfdiag.opi.screens.plots import DAY, worst_trend
from llrfdiag.opi.screens.status import fault_light, first_fault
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
)
from llrfdiag.opi.site import Site

# Two tables of this many rows fit a 1920 by 1080 monitor.
_ROWS, _WIDTH = 24, 1880
_LEAST_PITCH, _MOST_PITCH, _HEADINGS = 28, 60, 28
_PROCESS_WIDTH = 309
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
    tables = Box(GAP, HEADER + GAP, _WIDTH - 2 * GAP, _HEADINGS + rows * pitch + 4)
    columns = _columns(
        site, min(max(66, 18 + 9 * max(map(len, names))), 420 // halves), halves == 1
    )
    widgets = [
        label(Box(GAP, 0, 400, HEADER), "RF station diagnostics", 22, bold=True, ink=WHITE),
        *_counts(Box(_WIDTH - GAP - 640, 7, 640, 34), names),
    ]
    for index, table in enumerate(tables.columns(halves)):
        widgets += _table(table, names[index * rows : (index + 1) * rows], columns, pitch)
    across = tables.width // _PROCESS_WIDTH
    for index, process in enumerate(site.processes):
        row, column = divmod(index, across)
        place = Box(GAP + column * _PROCESS_WIDTH, tables.bottom + 6 + 22 * row, _PROCESS_WIDTH, 20)
        widgets += _process(place, process.infix)
    height = tables.bottom + 10 + 22 * math.ceil(len(site.processes) / across)
    return display("RF stations", _WIDTH, height, {"P": site.config.prefix}, widgets)


def _counts(box: Box, names: list[str]) -> list[Element]:
    """How many cavities are in each condition, so that none hides another."""
    levels = [severity(term("FAULT", name)) for name in names]
    counted = (
        ("major", Light.MAJOR, [f"({level}==2)" for level in levels]),
        ("minor", Light.MINOR, [f"({level}==1)" for level in levels]),
        ("without data", Light.INVALID, [f"({level}>2)" for level in levels]),
        ("with RF off", Light.RF_OFF, [is_state(State.RF_OFF, name) for name in names]),
    )
    widgets = []
    for (words, light, each), place in zip(counted, box.columns(len(counted), 8), strict=True):
        # A sum takes on the alarm of a PV that is lost, and would not be shown. A maximum does not.
        count, about = f"max(0, {'+'.join(each)})", f"Stations {words}"
        plain: dict[str, Any] = {"plain": True, "precision": 0, "tooltip": about}
        widgets += [
            lamp(place, choose((f"({count})>0", light), otherwise=Light.OK), about, worded=False),
            readback(place.part(4, 0, 44), formula(count), 22, True, RIGHT, **plain),
            label(place.part(56, 0), words, 15),
        ]
    return widgets


def _columns(site: Site, name_width: int, roomy: bool) -> list[_Column]:
    def value(
        heading: str, width: int, align: int, shown: Callable[[str], str], **more: Any
    ) -> _Column:
        def fill(box: Box, name: str) -> list[Element]:
            return [readback(_line(box), shown(name), 13, False, align, **more)]

        return _Column(heading, width, align, fill)

    def words(heading: str, width: int, suffix: str, size: int) -> _Column:
        def fill(box: Box, name: str) -> list[Element]:
            shown = while_reached(term(suffix, name), name)
            return [paragraph(box, shown, size, vertical_alignment=MIDDLE)]

        return _Column(heading, width, LEFT, fill)

    headings = zip(("Detuning", "Forward drift", "Receiver drift"), HEADLINES, strict=True)
    main = [value(title, 92, RIGHT, partial(measured_or_undecided, it)) for title, it in headings]
    return [
        _Column("Station", name_width, CENTRE, _link),
        _Column("Fault, or state", 214, CENTRE, _fault),
        words("Value at fault, or nearest to its limit", 350 * roomy, "LEAD:TEXT", 12 + roomy),
        _Column("Its last day", 200 if roomy else 88, CENTRE, _day),
        *(main if roomy else ()),
        value("h to limit", 56, RIGHT, partial(_hours_left, site), precision=1),
        value("First fault", 112, CENTRE, first_fault),
        value("Arcs/h", 42, RIGHT, _arcs),
        *([words("Last fault, arc or quench", 0, "FAULT:LAST:TEXT", 11)] if roomy else ()),
    ]


def _table(table: Box, names: list[str], columns: list[_Column], pitch: int) -> list[Element]:
    gap = 4 if table.width < _WIDTH // 2 else 10
    spare = table.width - 12 - sum(column.width + gap for column in columns) + gap
    widgets, x = [rectangle(table, WHITE, RULE)], 6
    for heading, width, align, fill in columns:
        strip = table.part(x, 0, width or spare)
        widgets.append(label(strip.part(0, 4, height=22), heading, 12, True, align, MUTED))
        for row, name in enumerate(names):
            widgets += fill(strip.part(0, _HEADINGS + row * pitch, height=pitch - 2), name)
        x += strip.width + gap
    return widgets


def _line(box: Box) -> Box:
    """The middle of a cell, however tall that is."""
    height = min(box.height - 2, 30)
    return box.part(0, (box.height - height) // 2, height=height)


def _link(box: Box, name: str) -> list[Element]:
    return [link(_line(box), name, "station.bob", C=name)]


def _fault(box: Box, name: str) -> list[Element]:
    box, about, off = _line(box), pv("FAULT", name), is_state(State.RF_OFF, name)
    # A trip must show beside the fault that caused it, which the next column names.
    stated = f"{is_fault(Fault.NONE, name)}+{is_fault(Fault.NO_DATA, name)}+{off}"
    shown = choose((stated, term("STATE", name)), otherwise=term("FAULT", name))
    behind = choose((off, Light.RF_OFF), otherwise=fault_light(name))
    return [
        lamp(box.part(0, 0, 76), fault_light(name), about, size=13),
        lamp(box.part(76, 0), behind, about, worded=False),
        readback(
            box.part(78, 2, 134, box.height - 4), while_reached(shown, name), 14, True, CENTRE
        ),
    ]


def _day(box: Box, name: str) -> list[Element]:
    return [worst_trend(box, DAY, name, bare=True)]


def _hours_left(site: Site, name: str) -> str:
    forecast = site.used((CAVITY_PVS[f"{suffix}:TIME_TO_LIMIT"] for suffix in FORECAST), name)
    times = (term(record.suffix, name) for record in forecast)
    least = f"min({', '.join(choose((is_valid(it), it), otherwise=_HORIZON_H) for it in times)})"
    return formula(choose((f"{least}<{_HORIZON_H}", least), otherwise='""'))


def _arcs(name: str) -> str:
    arcs = term("ARCS:HOUR", name)
    return formula(choose((f"{arcs}>0", arcs), otherwise='""'))


def _process(box: Box, infix: str) -> list[Element]:
    heartbeat, version = (f"`$(P){infix}{IOC_PVS[it].suffix}`" for it in ("HEARTBEAT", "VERSION"))
    name = infix.removesuffix(":").removesuffix(":IOC") or "IOC"
    about = formula(choose((is_valid(heartbeat), f'"version "+{version}'), otherwise='"no answer"'))
    return [
        label(box.part(0, 0, 124), f"{name} up for", 12, False, RIGHT, MUTED),
        readback(box.part(128, 0, 76), measured(heartbeat), 12),
        readback(box.part(206, 0), about, 12),
    ]
