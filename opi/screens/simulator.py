"""Faults to inject into the simulator, with its truth beside the IOC's estimate."""

from collections.abc import Sequence

from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.opi.markup import Element
from llrfdiag.opi.screens.page import BELOW_BANNER, WIDTH, inside, page, panel, pv
from llrfdiag.opi.screens.style import GAP, MUTED, Box
from llrfdiag.opi.screens.widgets import RIGHT, choice, entry, label, paragraph, press, readback
from llrfdiag.opi.site import SimulatedPv, Simulator, Site

__all__ = ["simulator"]

_PITCH = 27


def simulator(site: Site, served: Simulator) -> str:
    """simulator.bob"""
    faults = Box(GAP, BELOW_BANNER, 748, 600)
    advice = Box(GAP, faults.bottom + GAP, WIDTH - 2 * GAP, 140)
    operation = Box(faults.right + GAP, faults.y, WIDTH - faults.right - 2 * GAP, 414)
    stops = operation._replace(
        y=operation.bottom + GAP, height=faults.height - operation.height - GAP
    )
    last = inside(faults).part(0, inside(faults).height - 28)
    buttons = last.part(420, 0).columns(len(served.actions))
    widgets = [
        *panel(faults, "Faults"),
        *_faults(inside(faults), served),
        label(last.part(0, 2, 260, 24), served.ramp.description),
        entry(last.part(270, 2, 130, 24), _name(served.ramp)),
        *(
            press(box, action.states[1], _name(action))
            for action, box in zip(served.actions, buttons, strict=True)
        ),
        *panel(operation, "Operation: none of these is a fault"),
        *_settings(inside(operation), served.operation),
        *panel(stops, "Lost inputs"),
        *_settings(inside(stops), served.stops),
        *panel(advice, "What the IOC says"),
        paragraph(inside(advice), pv("FAULT:TEXT")),
    ]
    return page(site, "Simulator", advice.bottom + GAP, widgets)


def _name(record: SimulatedPv) -> str:
    return f"$(S)$(C):{record.suffix}"


def _faults(room: Box, served: Simulator) -> list[Element]:
    # A fault, its truth and the IOC's estimate end in the same name.
    faults = {record.suffix.partition(":")[2]: record for record in served.faults}
    truths = {record.suffix.partition(":")[2]: record for record in served.truths}
    widgets = [
        label(room.part(x, 0, 130, 20), heading, 13, True, RIGHT, MUTED)
        for heading, x in (("Inject", 270), ("Truth", 430), ("Estimate", 590))
    ]
    for index, (name, record) in enumerate((faults | truths).items()):
        row = room.part(0, 26 + index * _PITCH, height=24)
        widgets.append(label(row.part(0, 0, 260), record.description))
        if name in faults:
            widgets.append(entry(row.part(270, 0, 130), _name(faults[name])))
        if name in truths:
            widgets.append(readback(row.part(430, 0, 130), _name(truths[name]), align=RIGHT))
        if name in CAVITY_PVS:
            widgets.append(readback(row.part(590, 0, 130), pv(name), 14, True, RIGHT))
    return widgets


def _settings(room: Box, records: Sequence[SimulatedPv]) -> list[Element]:
    widgets = []
    for index, record in enumerate(records):
        row = room.part(0, 4 + index * 30, height=26)
        control = choice if record.states else entry
        widgets.append(label(row.part(0, 0, row.width - 140), record.description))
        widgets.append(control(row.part(row.width - 130, 0), _name(record)))
    return widgets
