"""The question before a calibration, and its outcome.

It is a screen because the text of Phoebus' own dialog is fixed, and so could not name a fault.
"""

from xml.etree.ElementTree import Element

from llrfdiag.opi.screens.formulas import pv
from llrfdiag.opi.screens.page import BODY, inside, page, panel
from llrfdiag.opi.screens.status import notice, text
from llrfdiag.opi.screens.style import GAP, Box
from llrfdiag.opi.screens.widgets import link, press
from llrfdiag.opi.site import Site


def calibrate(site: Site) -> str:
    """calibrate.bob"""
    question = BODY.part(0, 0, 800)
    result, checked, zeroed = BODY.part(question.width + GAP, 0).rows(3)
    room = inside(question)
    buttons = room.part(room.width - 564, room.height - 36).columns(3)
    widgets = [
        *panel(question, "Before you calibrate"),
        text(room.part(0, 4, height=room.height - 48), "CAL:CONFIRM", 20),
        link(buttons[0], "Back", "expert.bob"),
        link(buttons[1], "Accept one part...", "repair.bob"),
        press(buttons[2], "Calibrate now", pv("CAL:START")),
        *panel(result, "The calibration, or why it was refused", title_width=400),
        undo_button(result.part(result.width - 104, 6, 92, 26)),
        *notice(inside(result), "CAL:TEXT"),
        *panel(checked, "What its independent checks found"),
        *notice(inside(checked), "CAL:CHECK"),
        *panel(zeroed, "What the calibration in force took as zero"),
        text(inside(zeroed), "CAL:ZEROED", 13),
    ]
    return page(site, "Calibrate", widgets)


def undo_button(box: Box) -> Element:
    """CAL:UNDO, after a question."""
    question = "Undo the last calibration of $(C), or its last accepted part?"
    return press(box, "Undo", pv("CAL:UNDO"), question)
