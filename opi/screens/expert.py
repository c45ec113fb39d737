"""The engineer's screen: limits, calibration, captures and the health of the inputs."""

from xml.etree.ElementTree import Element

from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.history import ALARMED_PVS
from llrfdiag.ioc.pvs.kinds import Kind, Pv
from llrfdiag.ioc.pvs.values import VALUE_PVS
from llrfdiag.opi.screens.calibrate import undo_button
from llrfdiag.opi.screens.formulas import measured, measured_or_undecided, pv, term, while_reached
from llrfdiag.opi.screens.gauges import LIMIT_FIELDS
from llrfdiag.opi.screens.page import BODY, inside, page, panel
from llrfdiag.opi.screens.status import notice
from llrfdiag.opi.screens.style import GAP, MUTED, Box
from llrfdiag.opi.screens.widgets import RIGHT, entry, label, link, press, readback
from llrfdiag.opi.site import Site

_PITCH = 25
_LIMITS_HEIGHT = 300
_HEALTH = [
    "STATE:TEXT",
    "PULSES",
    "LATENCY",
    "MISSED",
    "MISSED:TEXT",
    "REJECTED",
    "REJECTED:TEXT",
]


def expert(site: Site) -> str:
    """expert.bob"""
    limits = BODY.part(0, 0, 748, 414)
    others, invalid = BODY.part(0, limits.height + GAP, limits.width).columns(2)
    middle, right = BODY.part(limits.width + GAP, 0).columns(2)
    health, alerts = middle._replace(height=358), middle.part(0, 358 + GAP)
    captures = right.part(0, 480)
    # The swing is on the screen of microphonics, and the cost of detuning on that of the pulse.
    unlimited = [
        it.suffix for it in VALUE_PVS if not it.has_limits and not it.suffix.startswith("DETUNING:")
    ]
    sigmas = (CAVITY_PVS[f"{it}:SIGMA"] for it in ("REF_DRIFT", "BEAM_PHASE_DRIFT"))
    unlimited += [it.suffix for it in site.used(sigmas)]
    annunciated = site.used(it for it in CAVITY_PVS.values() if it.suffix.startswith("ALERT:"))
    widgets = [
        *_limits(limits, site.used(ALARMED_PVS)),
        *panel(others, "Other values"),
        *_rows(inside(others), unlimited),
        *panel(invalid, "Why a value is INVALID, if one is"),
        *notice(inside(invalid), "INVALID:TEXT"),
        *panel(health, "Inputs"),
        *_rows(inside(health), _HEALTH),
        *panel(alerts, "What the alarm server is told"),
        *_rows(inside(alerts), [it.suffix for it in annunciated]),
        *_calibration(right._replace(height=captures.y - GAP - right.y)),
        *panel(captures, "Last capture: result and file", title_width=260),
        press(captures.part(captures.width - 104, 6, 92, 26), "Capture", pv("CAPTURE")),
        *notice(inside(captures).part(0, 4, height=58), "CAPTURE:TEXT"),
        *notice(inside(captures).part(0, 68), "CAPTURE:FILE"),
    ]
    return page(site, "Expert", widgets)


def _calibration(frame: Box) -> list[Element]:
    room = inside(frame)
    start, undo = frame.part(frame.width - 202, 6, 190, 26).columns(2, 6)
    return [
        *panel(frame, "Calibration", title_width=160),
        link(start, "Calibrate...", "calibrate.bob"),
        undo_button(undo),
        label(room.part(0, 4, 70, 24), "Made"),
        readback(room.part(80, 4, height=24), while_reached(term("CAL:TIME"))),
        label(room.part(0, 4 + _PITCH, 70, 24), "Residual"),
        readback(room.part(80, 4 + _PITCH, height=24), measured(term("CAL:RESIDUAL"))),
        *notice(room.part(0, 60, height=124), "CAL:TEXT"),
        *notice(room.part(0, 188, height=132), "CAL:CHECK"),
        *notice(room.part(0, 324), "CAL:ZEROED"),
    ]


def _rows(room: Box, suffixes: list[str]) -> list[Element]:
    """A line for each value; a text takes four lines under the value that it explains."""
    widgets, y = [], 0
    for suffix in suffixes:
        record = CAVITY_PVS[suffix]
        if record.kind is Kind.TEXT:
            widgets += notice(room.part(0, y, height=68), suffix)
            y += 72
            continue
        value_x = room.width - 104
        shown = measured_or_undecided(suffix) if record.value else measured(term(suffix))
        widgets.append(label(room.part(0, y, value_x, 24), record.description))
        widgets.append(readback(room.part(value_x, y, height=24), shown, 14, True, RIGHT))
        y += _PITCH
    return widgets


def _limits(frame: Box, records: list[Pv]) -> list[Element]:
    room = inside(frame)
    widgets = panel(frame, "Values and their alarm limits")
    fields = [(field, 348 + 95 * index) for index, field in enumerate(LIMIT_FIELDS)]
    for heading, x, width in (("Value", 230, 106), *((field, x, 90) for field, x in fields)):
        widgets.append(label(room.part(x, 0, width, 20), heading, 13, True, RIGHT, MUTED))
    # The rows close up if there are too many for the room above LIMITS:TEXT.
    pitch = min(_PITCH, _LIMITS_HEIGHT // len(records))
    for index, record in enumerate(records):
        row, name = room.part(0, 22 + index * pitch, height=pitch - 1), pv(record.suffix)
        widgets.append(label(row.part(0, 0, 228), record.description))
        widgets.append(
            readback(row.part(230, 0, 106), measured_or_undecided(record.suffix), 14, True, RIGHT)
        )
        widgets += [entry(row.part(x, 0, 90), f"{name}.{field}", False) for field, x in fields]
    return widgets + notice(room.part(0, 26 + len(records) * pitch), "LIMITS:TEXT")
