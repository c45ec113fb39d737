"""The engineer's screen: limits, calibration, captures and the health of the inputs."""

from llrfdiag.ioc.pvs import CAVITY_PVS, VALUE_PVS, Kind
from llrfdiag.opi.markup import Element
from llrfdiag.opi.screens.page import BELOW_BANNER, WIDTH, inside, page, panel, pv
from llrfdiag.opi.screens.plots import LIMIT_FIELDS
from llrfdiag.opi.screens.style import GAP, MUTED, WELL, Box, colour
from llrfdiag.opi.screens.widgets import RIGHT, entry, label, paragraph, press, readback
from llrfdiag.opi.site import Site

__all__ = ["expert"]

_PITCH = 28
_HEALTH = [
    "STATE",
    "STATE:TEXT",
    "PULSES",
    "LATENCY",
    "MISSED",
    "MISSED:TEXT",
    "REJECTED",
    "REJECTED:TEXT",
]
_RECALIBRATE = "Calibrate $(C) anew? Its present state becomes the zero of every drift."
_UNDO = "Return $(C) to the calibration before this one?"


def expert(site: Site) -> str:
    """expert.bob"""
    limits = Box(GAP, BELOW_BANNER, 748, 380)
    others = Box(GAP, limits.bottom + GAP, 368, 212)
    invalid = Box(others.right + GAP, others.y, 368, others.height)
    first = Box(GAP, others.bottom + GAP, limits.width, 164)
    health = Box(limits.right + GAP, limits.y, WIDTH - limits.right - 2 * GAP, limits.height)
    calibration = health._replace(y=others.y, height=others.height)
    captures = health._replace(y=first.y, height=first.height)
    unlimited = [record.suffix for record in VALUE_PVS if not record.has_limits]
    left, right = inside(calibration), calibration.right - 104
    widgets = [
        *_limits(limits),
        *panel(others, "Other values"),
        *_rows(inside(others), unlimited),
        *panel(invalid, "Why a value is INVALID, if one is"),
        _note(inside(invalid), "INVALID:TEXT"),
        *panel(first, "First fault since reset, if there was one"),
        _note(inside(first), "FAULT:FIRST:TEXT"),
        *panel(health, "Inputs"),
        *_rows(inside(health), _HEALTH),
        *panel(calibration, "Calibration"),
        label(left.part(0, 0, 70, 24), "Made"),
        readback(left.part(80, 0, 260, 24), pv("CAL:TIME")),
        label(left.part(0, _PITCH, 70, 24), "Residual"),
        readback(left.part(80, _PITCH, 260, 24), pv("CAL:RESIDUAL")),
        press(Box(right, left.y - 4, 92, 26), "Calibrate", pv("CAL:START"), _RECALIBRATE),
        press(Box(right, left.y + 26, 92, 26), "Undo", pv("CAL:UNDO"), _UNDO),
        _note(inside(calibration).part(0, 2 * _PITCH + 4), "CAL:TEXT"),
        *panel(captures, "Last capture: result and file", title_width=300),
        press(Box(right, captures.y + 8, 92, 26), "Capture", pv("CAPTURE")),
        _note(inside(captures).part(0, 4, height=50), "CAPTURE:TEXT"),
        _note(inside(captures).part(0, 62), "CAPTURE:FILE"),
    ]
    return page(site, "Expert", first.bottom + GAP, widgets)


def _note(box: Box, suffix: str) -> Element:
    well = {"transparent": False, "background_color": colour(WELL)}
    return paragraph(box, pv(suffix), 13, border_alarm_sensitive=True, **well)


def _rows(room: Box, suffixes: list[str]) -> list[Element]:
    """A line for each value; a text takes three lines under the value that it explains."""
    widgets, y = [], 0
    for suffix in suffixes:
        record = CAVITY_PVS[suffix]
        if record.kind is Kind.TEXT:
            widgets.append(_note(room.part(0, y, height=50), suffix))
            y += 55
            continue
        value_x = room.width - 104
        widgets.append(label(room.part(0, y, value_x, 24), record.description))
        widgets.append(readback(room.part(value_x, y, height=24), pv(suffix), 14, True, RIGHT))
        y += _PITCH
    return widgets


def _limits(frame: Box) -> list[Element]:
    room = inside(frame)
    widgets = panel(frame, "Values and their alarm limits")
    fields = [(field, 348 + 95 * index) for index, field in enumerate(LIMIT_FIELDS)]
    for heading, x, width in (("Value", 230, 106), *((field, x, 90) for field, x in fields)):
        widgets.append(label(room.part(x, 0, width, 20), heading, 13, True, RIGHT, MUTED))
    limited = (record for record in CAVITY_PVS.values() if record.has_limits)
    for index, record in enumerate(limited):
        row, name = room.part(0, 24 + index * _PITCH, height=24), pv(record.suffix)
        widgets.append(label(row.part(0, 0, 228), record.description))
        widgets.append(readback(row.part(230, 0, 106), name, 14, True, RIGHT))
        widgets += [entry(row.part(x, 0, 90), f"{name}.{field}", False) for field, x in fields]
    return widgets
