"""Phoebus widgets, with the tags and versions that release 5.0 reads.

None has a rule or a script: those start Jython, and a formula PV does the same here without it.
"""

import re
from typing import Any
from xml.etree.ElementTree import Element

from llrfdiag.opi.markup import element
from llrfdiag.opi.screens.formulas import formula
from llrfdiag.opi.screens.style import (
    INK,
    LIGHTS,
    MUTED,
    RULE,
    WHITE,
    Box,
    Light,
    Rgb,
    colour,
    font,
)

LEFT, CENTRE, RIGHT = range(3)
_TOP, MIDDLE = range(2)
_STRING_FORMAT = 6
# Of 255. Black text under it is a grey that can still be read.
_VEIL_OPACITY = 125
_VERSIONS = {
    "action_button": "3.0.0",
    "linearmeter": "3.0.0",
    "stripchart": "2.1.0",
    "textentry": "3.0.0",
    "xyplot": "3.0.0",
}


def widget(kind: str, name: str, box: Box, /, **properties: Any) -> Element:
    """Any widget."""
    attributes = {"type": kind, "version": _VERSIONS.get(kind, "2.0.0")}
    return element("widget", attributes, name=name, **box._asdict(), **properties)


def _type(size: int, bold: bool, align: int, ink: Rgb = INK) -> dict[str, Any]:
    return {
        "font": font(size, bold),
        "foreground_color": colour(ink),
        "horizontal_alignment": align,
        "vertical_alignment": MIDDLE,
        "wrap_words": False,
    }


def label(
    box: Box,
    text: str,
    size: int = 14,
    bold: bool = False,
    align: int = LEFT,
    ink: Rgb = INK,
    *,
    wrap: bool = False,
) -> Element:
    """Fixed text."""
    look = _type(size, bold, align, ink) | {"wrap_words": wrap}
    return widget("label", "Label", box, text=text, **look)


def readback(
    box: Box,
    pv: str,
    size: int = 14,
    bold: bool = False,
    align: int = LEFT,
    ink: Rgb = INK,
    plain: bool = False,
    **more: Any,
) -> Element:
    """A PV's value on one line. Unless `plain`, its border's pattern tells its severity."""
    # Of a formula, the tooltip names the PVs and spares the reader the rest.
    named = dict.fromkeys(re.findall("`(.*?)`", pv))
    properties: dict[str, Any] = {"tooltip": "\n".join(named)} if named else {}
    properties |= _type(size, bold, align, ink) | {"transparent": True}
    if plain:
        properties["border_alarm_sensitive"] = False
    return widget("textupdate", "Value", box, pv_name=pv, **properties | more)


def paragraph(box: Box, pv: str, size: int = 14, **more: Any) -> Element:
    """A long text, which Channel Access carries as an array of characters."""
    more = {"format": _STRING_FORMAT, "wrap_words": True, "vertical_alignment": _TOP} | more
    return readback(box, pv, size, plain=True, **more)


def entry(box: Box, pv: str, show_units: bool = True) -> Element:
    """A number to type."""
    frame = {"background_color": colour(WHITE), "border_alarm_sensitive": False}
    text = _type(14, False, RIGHT) | {"show_units": show_units}
    return widget("textentry", "Entry", box, pv_name=pv, **text, **frame)


def text_entry(box: Box, pv: str) -> Element:
    """A line to type into an array of characters."""
    frame = {"background_color": colour(WHITE), "border_alarm_sensitive": False}
    text = _type(14, False, LEFT) | {"format": _STRING_FORMAT}
    return widget("textentry", "Entry", box, pv_name=pv, **text, **frame)


def choice(box: Box, pv: str) -> Element:
    """An enum to choose from."""
    return widget("combo", "Choice", box, pv_name=pv)


def lamp(box: Box, light: str, tooltip: str, size: int = 14, worded: bool = True) -> Element:
    """A block that takes the colour, and spells the name, of the `Light` that a formula gives."""
    states = [
        element("state", value=int(value), label=word if worded else "", color=colour(rgb))
        for value, (word, rgb) in LIGHTS.items()
    ]
    word, rgb = LIGHTS[Light.NO_IOC]
    return widget(
        "multi_state_led",
        "Severity",
        box,
        pv_name=formula(light),
        states=states,
        fallback_label=word if worded else "",
        fallback_color=colour(rgb),
        font=font(size, bold=True),
        foreground_color=colour(INK),
        line_color=colour(RULE),
        square=True,
        border_alarm_sensitive=False,
        tooltip=tooltip,
    )


def veil(box: Box, condition: str, tint: Rgb = WHITE, opacity: int = _VEIL_OPACITY) -> Element:
    """While the condition holds, it makes pale whatever was drawn there before it."""
    return _layer("Veil", box, condition, (*tint, opacity))


def cover(box: Box, condition: str, fill: Rgb) -> Element:
    """While the condition holds, it hides whatever was drawn there before it.

    A text that is drawn on it must be blank at other times.
    """
    return _layer("Cover", box, condition, fill)


def _layer(name: str, box: Box, condition: str, fill: tuple[int, ...]) -> Element:
    clear = (*WHITE, 0)
    states = [
        element("state", value=value, label="", color=colour(rgba))
        for value, rgba in enumerate((clear, fill))
    ]
    return widget(
        "multi_state_led",
        name,
        box,
        # A maximum has no alarm of its own.
        pv_name=formula(f"max(0, ({condition})>0)"),
        states=states,
        fallback_label="",
        fallback_color=colour(clear),
        line_color=colour(clear),
        square=True,
        border_alarm_sensitive=False,
        tooltip="",
    )


def rectangle(box: Box, fill: Rgb, outline: Rgb | None = None) -> Element:
    """A filled box."""
    edge = {"line_width": int(outline is not None), "line_color": colour(outline or fill)}
    return widget("rectangle", "Panel", box, background_color=colour(fill), **edge)


def line(*points: tuple[int, int]) -> Element:
    """An arrow through the points."""
    xs, ys = zip(*points, strict=True)
    box = Box(min(xs), min(ys), max(max(xs) - min(xs), 1), max(max(ys) - min(ys), 1))
    path = [element("point", {"x": x - box.x, "y": y - box.y}) for x, y in points]
    pen = {"line_width": 2, "line_color": colour(MUTED), "arrows": 2, "arrow_length": 10}
    return widget("polyline", "Signal", box, points=path, **pen)


def _opening(about: str, file: str, macros: dict[str, str]) -> Element:
    where = {"file": file, "macros": macros, "target": "replace"}
    return element("action", {"type": "open_display"}, description=about, **where)


def link(box: Box, text: str, file: str, **macros: str) -> Element:
    """A button that replaces this screen with another, which inherits its macros."""
    action = _opening(f"Open {text}", file, macros)
    return widget("action_button", "Link", box, text=text, actions=action, tooltip="$(actions)")


def upright_link(box: Box, text: str, file: str, **macros: str) -> Element:
    """As `link`, with a small text that reads upwards."""
    button = link(box, text, file, **macros)
    button.extend(element("widget", rotation_step=1, font=font(12)))
    return button


def menu(box: Box, text: str, file: str, choices: dict[str, dict[str, str]]) -> Element:
    """As `link`, with a choice of macros."""
    actions = [_opening(about, file, macros) for about, macros in choices.items()]
    return widget("action_button", "Menu", box, text=text, actions=actions, tooltip=text)


def press(box: Box, text: str, pv: str, question: str = "", value: int = 1) -> Element:
    """A button that writes, after asking the question if there is one.

    Phoebus greys it on a console that may not write the PV.
    """
    write = {"pv_name": "$(pv_name)", "value": value}
    action = element("action", {"type": "write_pv"}, description=text, **write)
    ask = {"show_confirm_dialog": True, "confirm_message": question} if question else {}
    # A refusal is told in words. It would also leave the border of INVALID until the next press.
    look = {"text": text, "border_alarm_sensitive": False}
    return widget("action_button", "Button", box, pv_name=pv, actions=action, **look, **ask)
