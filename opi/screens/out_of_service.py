"""Who took a station out of service, why and until when. These show only while it is out."""

from typing import Any
from xml.etree.ElementTree import Element

from llrfdiag.opi.screens.formulas import HERE, choose, formula, is_out_of_service, term
from llrfdiag.opi.screens.style import DARK, LIGHTS, Box, Light
from llrfdiag.opi.screens.widgets import MIDDLE, RIGHT, cover, paragraph, veil

_FILL = LIGHTS[Light.OUT_OF_SERVICE][1]
# Of 255. A black bar under it can just be made out.
_OVER_BARS = 215


def over_banner(box: Box) -> list[Element]:
    """In the place of a banner's rate and past faults. The fault that stands stays in sight."""
    return [
        cover(box, is_out_of_service(), _FILL),
        _text(box.part(10, 3, 390, 22), _until(HERE), HERE, 16, bold=True),
        _text(
            box.part(402, 3, box.width - 410, 22),
            term("SERVICE:WHO"),
            HERE,
            13,
            align=RIGHT,
            vertical_alignment=MIDDLE,
        ),
        _text(box.part(10, 26, box.width - 18), term("SERVICE:TEXT"), HERE, 12),
    ]


def over_row(box: Box, name: str, size: int) -> list[Element]:
    """In the place of all the cells of an overview's row, with who and why in type of that size."""
    look: dict[str, Any] = {"vertical_alignment": MIDDLE, "ink": DARK}
    until = box.part(6, 0, 272)
    who = box.part(until.width + 10, 0, 16 * size)
    return [
        cover(box, is_out_of_service(name), _FILL),
        _text(until, _until(name), name, 12, bold=True, **look),
        _text(who, term("SERVICE:WHO", name), name, size, **look),
        _text(box.part(who.right + 4 - box.x, 0), term("SERVICE:TEXT", name), name, size, **look),
    ]


def over_bars(box: Box, name: str) -> Element:
    """Makes a station's bars pale."""
    return veil(box, is_out_of_service(name), _FILL, _OVER_BARS)


def _until(name: str) -> str:
    return f'"Out of service until "+{term("SERVICE:UNTIL", name)}'


def _text(box: Box, words: str, name: str, size: int, **more: Any) -> Element:
    shown = choose((is_out_of_service(name), words), otherwise='""')
    return paragraph(box, formula(shown), size, **more)
