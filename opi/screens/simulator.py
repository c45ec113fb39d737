"""Faults to inject into the simulator, with its truth beside the IOC's estimate."""

from collections.abc import Callable, Sequence
from xml.etree.ElementTree import Element

from llrfdiag.ioc.pvs import simulator as served
from llrfdiag.opi.screens import linac
from llrfdiag.opi.screens.formulas import measured, term
from llrfdiag.opi.screens.page import BODY, inside, page, panel
from llrfdiag.opi.screens.status import text
from llrfdiag.opi.screens.style import GAP, MUTED, Box
from llrfdiag.opi.screens.widgets import RIGHT, choice, entry, label, press, readback
from llrfdiag.opi.site import Site

_PITCH, _CELL = 30, 120
_COLUMNS = {"Inject": 220, "True, last pulse": 348, "True mean": 476, "Estimated mean": 604}
_OF_THE_LINAC = (
    served.FOLLOWERS,
    served.FOLLOWERS_LATE,
    served.FOLLOWERS_CAUSE,
    served.FOLLOWERS_DELAY,
    served.PHASE_ADVANCE,
    served.LINAC_RAMP,
)


def simulator(site: Site) -> str:
    """simulator.bob"""
    faults = BODY.part(0, 0, 748)
    middle, right = BODY.part(faults.width + GAP, 0).columns(2)
    operation, stops = middle._replace(height=440), middle.part(0, 440 + GAP)
    estimated = {truth.ending for truth in served.TRUTHS}
    unmatched = [it for it in served.FAULTS if it.ending not in estimated]
    others = right._replace(height=48 + _PITCH * len(unmatched))
    trip = right.part(0, others.height + GAP, height=48 + _PITCH * len(served.TRIP_SETTINGS))
    advice = right.part(0, trip.bottom + GAP - right.y)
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
        *_settings(inside(others), unmatched),
        *panel(trip, "A trip of this station", title_width=200),
        press(trip.part(trip.width - 122, 6, 110, 26), "Trip", _name(served.TRIP)),
        *_settings(inside(trip), served.TRIP_SETTINGS),
        *panel(advice, "What the IOC says"),
        text(inside(advice), "FAULT:TEXT", 13, interactive=True),
    ]
    return page(site, "Simulator", widgets)


def simulated_linac(site: Site) -> str:
    """simulated_linac.bob"""
    left = linac.BODY.part(0, 0, 440)
    cascade = left._replace(height=48 + _PITCH * (len(_OF_THE_LINAC) + 1))
    gallery = left.part(0, cascade.height + GAP, height=48 + _PITCH * 2)
    shared = left.part(0, gallery.bottom + GAP - left.y)
    stations = linac.BODY.part(left.width + GAP, 0)
    # So Phoebus takes no part of a group's name for a macro.
    groups = [it.name.replace("$", r"\$") for it in site.config.linac.layout.groups]
    shifts = [
        served.SHIFT._replace(suffix=served.SHIFT.suffix + it, description=it) for it in groups
    ]
    widgets = [
        *panel(cascade, "Cascades and ramps", title_width=200),
        press(
            cascade.part(cascade.width - 122, 6, 110, 26), "Clear", _of_linac(served.LINAC_CLEAR)
        ),
        *_settings(inside(cascade), _OF_THE_LINAC, _of_linac),
        *_reading(inside(cascade), len(_OF_THE_LINAC), served.LINAC_TRIP),
        *panel(gallery, "The gallery"),
        *_settings(inside(gallery), [served.GALLERY_HEAT], _of_linac),
        *_reading(inside(gallery), 1, served.GALLERY),
        *panel(shared, f"{served.SHIFT.description}, of each group"),
        *_settings(inside(shared), shifts[: inside(shared).height // _PITCH], _of_linac),
        *panel(
            stations,
            "Turn the beam's phase from a station on (deg), let its receiver follow the gallery's "
            "temperature (deg/K), or let it trip first",
        ),
        *_stations(inside(stations), site.cavities),
    ]
    return linac.linac_page(site, "Simulated linac", widgets, S=served.PREFIX)


def _reading(room: Box, index: int, record: served.SimPv) -> list[Element]:
    """A value of the linac's, in that row of `_settings`."""
    row = room.part(0, 4 + index * _PITCH, height=26)
    return [
        label(row.part(0, 0, row.width - 116), record.description),
        readback(row.part(row.width - 110, 0), _of_linac(record), 14, True, RIGHT),
    ]


def _stations(room: Box, names: Sequence[str]) -> list[Element]:
    """As many as there is room for."""
    rows, widgets = room.height // _PITCH, []
    name_width = 12 + 9 * max(map(len, names))
    columns = room.columns(room.width // (name_width + 336), 32)
    for index, name in enumerate(names[: rows * len(columns)]):
        row = columns[index // rows].part(0, 4 + index % rows * _PITCH, height=26)
        records = (served.BEAM_STEP, served.GALLERY_DRIFT, served.CASCADE)
        step, drift, trip = (_of_linac(it) + name for it in records)
        widgets += [
            label(row.part(0, 0, name_width), name),
            entry(row.part(name_width, 0, 100), step),
            entry(row.part(name_width + 106, 0, 110), drift),
            press(row.part(name_width + 222, 0, 80), "Trip first", trip),
        ]
    return widgets


def _of_linac(record: served.SimPv) -> str:
    return f"$(S){served.LINAC_PREFIX.removeprefix(served.PREFIX)}{record.suffix}"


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


def _settings(
    room: Box, records: Sequence[served.SimPv], name: Callable[[served.SimPv], str] = _name
) -> list[Element]:
    widgets = []
    for index, record in enumerate(records):
        row = room.part(0, 4 + index * _PITCH, height=26)
        control = choice if record.states else entry
        widgets.append(label(row.part(0, 0, row.width - 116), record.description))
        widgets.append(control(row.part(row.width - 110, 0), name(record)))
    return widgets
