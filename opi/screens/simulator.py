"""Faults to inject into the simulator, with its truth beside the IOC's estimate."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element

from llrfdiag.ioc.pvs import simulator as served
from llrfdiag.opi.screens.formulas import measured, term
from llrfdiag.opi.screens.page import BODY, inside, page, panel
from llrfdiag.opi.screens.status import text
from llrfdiag.opi.screens.style import GAP, MUTED, Box
from llrfdiag.opi.screens.widgets import RIGHT, choice, entry, label, press, readback
from llrfdiag.opi.site import Site

_PITCH, _CELL = 30, 120
_COLUMNS = {"Inject": 220, "True, last pulse": 348, "True mean": 476, "Estimated mean": 604}


def simulator(site: Site) -> str:
    """simulator.bob"""
    faults = BODY.part(0, 0, 748)
    middle, right = BODY.part(faults.width + GAP, 0).columns(2)
    operation, stops = middle._replace(height=440), middle.part(0, 440 + GAP)
    others, advice = right._replace(height=330), right.part(0, 330 + GAP)
    estimated = {truth.ending for truth in served.TRUTHS}
    last = inside(faults).part(0, inside(faults).height - 28)
    buttons = last.part(420, 0).columns(len(served.ACTIONS))
    widgets = [
        *panel(
            faults,
            "Faults. The two means are over the same pulses, if the simulator runs with --compare",
        ),
        *_faults(inside(faults)),
        label(last.part(0, 2, 220, 24), served.RAMP.description),
        entry(last.part(220, 2, _CELL, 24), _name(served.RAMP)),
        *(
            press(box, action.states[1], _name(action))
            for action, box in zip(served.ACTIONS, buttons, strict=True)
        ),
        *panel(operation, "Operation: none of these is a fault"),
        *_settings(inside(operation), served.OPERATION),
        *panel(stops, "Lost inputs"),
        *_settings(inside(stops), served.STOPS),
        *panel(others, "Faults that show in other values"),
        *_settings(inside(others), [it for it in served.FAULTS if it.ending not in estimated]),
        *panel(advice, "What the IOC says"),
        text(inside(advice), "FAULT:TEXT"),
    ]
    return page(site, "Simulator", widgets)


def _name(record: served.SimPv) -> str:
    return f"$(S)$(C):{record.suffix}"


def _faults(room: Box) -> list[Element]:
    # A fault and its truth end in the same name, and a matched truth ends as its estimate does.
    faults = {record.ending: record for record in served.FAULTS}
    widgets = [
        label(room.part(x, 0, _CELL, 20), heading, 13, True, RIGHT, MUTED)
        for heading, x in _COLUMNS.items()
    ]
    for index, (record, matched) in enumerate(zip(served.TRUTHS, served.MATCHED, strict=True)):
        row = room.part(0, 26 + index * _PITCH, height=24)
        inject, last, mean, estimate = (row.part(x, 0, _CELL) for x in _COLUMNS.values())
        widgets.append(label(row.part(0, 0, inject.x - row.x), record.description))
        if record.ending in faults:
            widgets.append(entry(inject, _name(faults[record.ending])))
        # A truth is INVALID where there is none, as of a loss before the first.
        true_last, true_mean = (measured(f"`{_name(it)}`") for it in (record, matched))
        widgets += [
            readback(last, true_last, align=RIGHT, ink=MUTED),
            readback(mean, true_mean, 14, True, RIGHT),
            readback(estimate, measured(term(matched.ending)), 14, True, RIGHT),
        ]
    return widgets


def _settings(room: Box, records: Sequence[served.SimPv]) -> list[Element]:
    widgets = []
    for index, record in enumerate(records):
        row = room.part(0, 4 + index * 30, height=26)
        control = choice if record.states else entry
        widgets.append(label(row.part(0, 0, row.width - 116), record.description))
        widgets.append(control(row.part(row.width - 110, 0), _name(record)))
    return widgets
