"""The RF loop as a block diagram, in which the faulty block lights up."""

from typing import Any
from xml.etree.ElementTree import Element

from llrfdiag.estimator.quantities import ALARMED, Location
from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.history import ALARMED_PVS
from llrfdiag.ioc.pvs.values import HEADLINES
from llrfdiag.opi.screens.formulas import as_in_lead, measured, pv, term
from llrfdiag.opi.screens.status import light
from llrfdiag.opi.screens.style import MUTED, WHITE, Box
from llrfdiag.opi.screens.widgets import CENTRE, RIGHT, label, lamp, line, readback, rectangle

_HEIGHT = 76
_ROW = 18
# The units tell what the other values are.
_CAPTIONS = {"FWD_GAIN": "gain", "REC_GAIN": "gain", "FWD_DISTORTION": "distortion"}


def diagram(area: Box, *, with_reference: bool) -> list[Element]:
    """The loop, in an area of 809 by 276 pixels."""
    middle = 100
    inputs = area.part(0, 0, 150, _HEIGHT)
    controller = area.part(0, middle, 150, _HEIGHT)
    forward = area.part(190, middle - 18, 180, _HEIGHT + 36)
    coupler = area.part(410, middle, 160, _HEIGHT)
    cavity = area.part(613, middle - 12, 196, area.height - middle + 12)
    forward_monitor = area.part(290, 0, 170, _HEIGHT)
    reflected_monitor = area.part(472, 0, 170, _HEIGHT)
    beam = area.part(669, 0, 140, _HEIGHT)
    receiver = area.part(300, 2 * middle, 180, _HEIGHT)
    out, back = controller.y + _HEIGHT // 2, receiver.y + _HEIGHT // 2
    centre = controller.x + controller.width // 2
    returns = controller.right - 12 if with_reference else centre
    return [
        line((controller.right, out), (forward.x, out)),
        line((forward.right, out), (coupler.x, out)),
        line((coupler.right, out), (cavity.x, out)),
        line((coupler.x + 35, coupler.y), (coupler.x + 35, forward_monitor.bottom)),
        line((coupler.right - 35, coupler.y), (coupler.right - 35, reflected_monitor.bottom)),
        line((cavity.x, back), (receiver.right, back)),
        line((receiver.x, back), (returns, back), (returns, controller.bottom)),
        line((centre, controller.y), (centre, inputs.bottom)),
        label(Box(receiver.right + 20, back - 22, 100, 18), "pickup", 12, align=CENTRE, ink=MUTED),
        line((beam.x + beam.width // 2, beam.bottom), (beam.x + beam.width // 2, cavity.y)),
        *_part(beam, Location.BEAM_PHASE),
        *_unjudged(controller, "Controller"),
        *_unjudged(coupler, "Coupler"),
        rectangle(cavity, WHITE, MUTED),
        label(cavity.part(0, 2, height=22), "Cavity", 15, True, CENTRE),
        *_part(cavity.part(8, 25, 180, _HEIGHT), Location.DETUNING),
        *_part(cavity.part(8, 29 + _HEIGHT, 180, _HEIGHT), Location.LOADED_Q),
        *_part(forward, Location.FORWARD_CHAIN),
        *_part(receiver, Location.RECEIVER_CHAIN),
        *_part(forward_monitor, Location.FORWARD_MONITOR),
        *_part(reflected_monitor, Location.REFLECTED_MONITOR),
        *_block(inputs, "Waveform inputs", "ALARM:INPUT", ["RATE"]),
        *(_reference(area.part(0, 2 * middle, 124, _HEIGHT), controller) if with_reference else ()),
    ]


def _reference(box: Box, controller: Box) -> list[Element]:
    """The reference and the oscillator, against which the controller measures every phase."""
    x = box.x + box.width // 2
    return [line((x, box.y), (x, controller.bottom)), *_part(box, Location.REFERENCE)]


def _unjudged(box: Box, title: str) -> list[Element]:
    return [rectangle(box, WHITE, MUTED), label(box, title, 15, True, CENTRE)]


def _part(box: Box, location: Location) -> list[Element]:
    # The main values have panels of their own, and a second number would differ from the first.
    values = [it.pv for it in ALARMED if it.part is location and it.pv not in HEADLINES]
    return _block(box, location.label, f"ALARM:{location.pv}", values)


def _block(box: Box, title: str, alarm: str, values: list[str]) -> list[Element]:
    widgets = [
        lamp(box, light(alarm), pv(alarm), size=18),
        label(box.part(0, 4, height=20), title, 15, True, CENTRE),
    ]
    # Two values fit side by side, or one and its caption.
    plain = [suffix for suffix in values if suffix not in _CAPTIONS]
    rows = [it for it in (plain, *([it] for it in values if it in _CAPTIONS)) if it]
    for index, row in enumerate(rows):
        place = box.part(4, box.height - 4 - _ROW * (len(rows) - index), box.width - 8, _ROW)
        if caption := _CAPTIONS.get(row[0]):
            left, place = place.columns(2, 0)
            widgets.append(label(left, caption, 13, align=CENTRE))
        for cell, suffix in zip(place.columns(len(row), 0), row, strict=True):
            widgets += _number(cell, suffix)
    return widgets


def _number(cell: Box, suffix: str) -> list[Element]:
    record, split = CAVITY_PVS[suffix], cell.width // 2 + 12
    value = as_in_lead(suffix, undecided=False) if record in ALARMED_PVS else measured(term(suffix))
    bare: dict[str, Any] = {"precision": record.precision, "show_units": False, "plain": True}
    return [
        readback(cell.part(0, 0, split), value, 13, align=RIGHT, **bare),
        label(cell.part(split + 3, 0), record.units, 13),
    ]
