"""The question before a calibration, and its outcome.

It is a screen because the text of Phoebus' own dialog is fixed, and so could not name a fault.
"""

from llrfdiag.opi.screens.formulas import pv
from llrfdiag.opi.screens.page import BODY, inside, page, panel
from llrfdiag.opi.screens.status import notice, text
from llrfdiag.opi.screens.style import GAP
from llrfdiag.opi.screens.widgets import link, press
from llrfdiag.opi.site import Site


def calibrate(site: Site) -> str:
    """calibrate.bob"""
    question = BODY.part(338, 0, 900, 260)
    result = question._replace(y=question.bottom + GAP, height=140)
    checked = question._replace(y=result.bottom + GAP, height=130)
    zeroed = question._replace(y=checked.bottom + GAP, height=BODY.bottom - checked.bottom - GAP)
    room = inside(question)
    buttons = room.part(room.width - 372, room.height - 36).columns(2)
    widgets = [
        *panel(question, "Before you calibrate"),
        text(room.part(0, 4, height=room.height - 48), "CAL:CONFIRM", 20),
        link(buttons[0], "Back", "expert.bob"),
        press(buttons[1], "Calibrate now", pv("CAL:START")),
        *panel(result, "The calibration, or why it was refused"),
        *notice(inside(result), "CAL:TEXT"),
        *panel(checked, "What its independent checks found"),
        *notice(inside(checked), "CAL:CHECK"),
        *panel(zeroed, "What the calibration in force took as zero"),
        text(inside(zeroed), "CAL:ZEROED", 13),
    ]
    return page(site, "Calibrate", widgets)
