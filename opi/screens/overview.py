"""One row for each cavity. Rows use cavity PVs only, so they hold however the IOC is split."""

import math

from llrfdiag.ioc.pvs import IOC_PVS
from llrfdiag.opi.markup import Element
from llrfdiag.opi.screens.page import HEADER, display, pv
from llrfdiag.opi.screens.style import GAP, MUTED, RULE, WHITE, Box
from llrfdiag.opi.screens.widgets import CENTRE, LEFT, RIGHT, label, lamp, link, readback, rectangle
from llrfdiag.opi.site import Site

__all__ = ["overview"]

_PITCH = 30
# Two columns of this many rows fit a 1920 by 1080 monitor.
_ROWS = 24
_PROCESS_WIDTH = 420
# Heading, PV, offset from the end of the cavity's name, width, alignment.
_CELLS = (
    ("Fault", "FAULT", 92, 134, LEFT),
    ("Detuning", "DETUNING", 236, 100, RIGHT),
    ("Forward drift", "FWD_DRIFT", 344, 100, RIGHT),
    ("Receiver drift", "REC_DRIFT", 452, 100, RIGHT),
    ("State", "STATE", 566, 100, CENTRE),
    ("First fault", "FAULT:FIRST", 676, 132, CENTRE),
)


def overview(site: Site) -> str:
    """overview.bob"""
    names = site.cavities
    columns = 1 if len(names) <= _ROWS else 2
    rows = math.ceil(len(names) / columns)
    name_width = max(76, 24 + 10 * max(map(len, names)))
    table_width = name_width + 808 + 2 * GAP
    width = columns * (table_width + GAP) + GAP
    tables = Box(GAP, HEADER + GAP, width - 2 * GAP, (rows + 1) * _PITCH + GAP)
    widgets = [
        label(Box(GAP, 0, 400, HEADER), "RF station diagnostics", 22, bold=True, ink=WHITE),
        label(Box(width - 330, 0, 200, HEADER), "Worst of all stations", align=RIGHT, ink=WHITE),
        lamp(Box(width - 120, 9, 108, 30), *(pv("FAULT", name) for name in names), size=16),
    ]
    for index, table in enumerate(tables.columns(columns)):
        widgets += _table(table, names[index * rows : (index + 1) * rows], name_width)
    across = tables.width // _PROCESS_WIDTH
    for index, process in enumerate(site.processes):
        row, column = divmod(index, across)
        place = Box(GAP + column * _PROCESS_WIDTH, tables.bottom + 8 + 24 * row, _PROCESS_WIDTH, 22)
        widgets += _process(place, process.infix)
    height = tables.bottom + 14 + 24 * math.ceil(len(site.processes) / across)
    return display("RF stations", width, height, {"P": site.config.prefix}, widgets)


def _table(table: Box, names: list[str], name_width: int) -> list[Element]:
    def cell(row: int, x: int, width: int) -> Box:
        return table.part(GAP + x, 6 + row * _PITCH, width, _PITCH - 6)

    widgets = [
        rectangle(table, WHITE, RULE),
        label(cell(0, 0, name_width), "Station", 13, True, CENTRE, MUTED),
        label(cell(0, name_width + 8, 76), "Severity", 13, True, CENTRE, MUTED),
    ]
    for heading, _, x, width, align in _CELLS:
        widgets.append(label(cell(0, name_width + x, width), heading, 13, True, align, MUTED))
    for row, name in enumerate(names, 1):
        widgets += [
            link(cell(row, 0, name_width), name, "station.bob", C=name),
            lamp(cell(row, name_width + 8, 76), pv("FAULT", name), size=13),
            lamp(cell(row, name_width + 84, 144), pv("FAULT", name), worded=False),
        ]
        for _, suffix, x, width, align in _CELLS:
            on_lamp = suffix == "FAULT"
            box = cell(row, name_width + x, width)
            border = {"border_alarm_sensitive": not on_lamp}
            widgets.append(readback(box, pv(suffix, name), 14, on_lamp, align, **border))
    return widgets


def _process(box: Box, infix: str) -> list[Element]:
    heartbeat, version = (f"$(P){infix}{IOC_PVS[name].suffix}" for name in ("HEARTBEAT", "VERSION"))
    name = infix.removesuffix(":").removesuffix(":IOC") or "IOC"
    return [
        label(box.part(0, 0, 170), f"{name} up for", 12, False, RIGHT, MUTED),
        readback(box.part(176, 0, 90), heartbeat, 12),
        label(box.part(270, 0, 50), "version", 12, False, RIGHT, MUTED),
        readback(box.part(326, 0, 80), version, 12),
    ]
