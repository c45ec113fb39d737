"""What the screens have in common: their size, macros, the header and panels."""

import re
from collections.abc import Iterable, Mapping
from itertools import accumulate
from xml.etree.ElementTree import Element

from llrfdiag.ioc.pvs import simulator
from llrfdiag.opi.markup import document, element
from llrfdiag.opi.screens.status import banner
from llrfdiag.opi.screens.style import DARK, GAP, PAGE, RULE, WHITE, Box, colour
from llrfdiag.opi.screens.widgets import CENTRE, label, link, menu, rectangle
from llrfdiag.opi.site import Site

# What a 1920 by 1080 monitor leaves, beside a desktop's panel and Phoebus' own bars.
WIDTH, HEIGHT = 1600, 820
# Of a screen that shows every station.
WIDE = 1880
HEADER = 48
_BANNER = Box(GAP, HEADER + GAP, WIDTH - 2 * GAP, 68)
BODY = Box(GAP, _BANNER.bottom + GAP, _BANNER.width, HEIGHT - _BANNER.bottom - 2 * GAP)
_TABS = (
    "Overview",
    "Linac",
    "Station",
    "Trends",
    "Events",
    "Pulse",
    "Captured",
    "Microphonics",
    "History",
    "Repair",
    "Expert",
)
_FITS_A_MACRO = re.compile(r"[A-Za-z0-9_.-]+")


def display(
    title: str, width: int, height: int, defaults: dict[str, str], widgets: Iterable[Element]
) -> str:
    """A .bob file. A macro takes its default only where the caller gives none."""
    root = element(
        "display",
        {"version": "2.0.0"},
        rectangle(Box(0, 0, width, height), PAGE),
        rectangle(Box(0, 0, width, HEADER), DARK),
        *widgets,
        name=title,
        macros={name: f"$({name}={value})" for name, value in defaults.items()},
        width=width,
        height=height,
        background_color=colour(PAGE),
    )
    return document(root, indent=False)


def page(site: Site, name: str, widgets: Iterable[Element]) -> str:
    """One of a cavity's screens, under the buttons that lead to the others."""
    names = list(_TABS)
    defaults = {"P": site.config.prefix, "C": site.cavities[0]}
    if site.simulated:
        names.append("Simulator")
        defaults["S"] = simulator.PREFIX
    files = {other: f"{other.lower()}.bob" for other in names}
    title, steps = f"$(C) {name.lower()}", Box(_tab_boxes(WIDTH, files)[0].x - 198, 9, 174, 30)
    header = [label(Box(GAP, 0, steps.x - 2 * GAP, HEADER), title, 22, bold=True, ink=WHITE)]
    neighbours, buttons = _steps(steps, site.cavities, f"{name.lower()}.bob")
    widgets = [*header, *tabs(WIDTH, name, files), *buttons, *banner(_BANNER), *widgets]
    return display(title, WIDTH, HEIGHT, defaults | neighbours, widgets)


def tabs(right: int, here: str, files: Mapping[str, str]) -> list[Element]:
    """A button for each screen but this one, in the header up to that edge."""
    return [
        label(box, name, bold=True, align=CENTRE, ink=WHITE)
        if name == here
        else link(box, name, files[name])
        for name, box in zip(files, _tab_boxes(right, files), strict=True)
    ]


def _tab_boxes(right: int, names: Iterable[str]) -> list[Box]:
    widths = [max(76, 9 * len(name) + 4) for name in names]
    edges = accumulate((width + 6 for width in widths), initial=0)
    left = right - GAP - sum(widths) - 6 * (len(widths) - 1)
    return [Box(left + x, 9, width, 30) for x, width in zip(edges, widths, strict=False)]


def _steps(box: Box, cavities: list[str], file: str) -> tuple[dict[str, str], list[Element]]:
    """The macros and the buttons that lead to the same screen of another cavity.

    A screen knows only its cavity's name, and looks the neighbours up in macros named after that.
    Where a name cannot be part of a macro's, a menu of all cavities takes the buttons' place.
    """
    if not all(map(_FITS_A_MACRO.fullmatch, cavities)):
        return {}, [menu(box, "Cavity", file, {name: {"C": name} for name in cavities})]
    macros, buttons = {}, []
    for word, step, place in zip(("Previous", "Next"), (-1, 1), box.columns(2, 6), strict=True):
        for index, name in enumerate(cavities):
            macros[f"{word.upper()}_{name}"] = cavities[(index + step) % len(cavities)]
        buttons.append(link(place, word, file, C=f"$({word.upper()}_$(C)=$(C))"))
    return (macros, buttons) if len(cavities) > 1 else ({}, [])


def panel(box: Box, title: str, title_width: int | None = None) -> list[Element]:
    """A titled white panel."""
    place = box.part(GAP, 6, title_width or box.width - 2 * GAP, 24)
    return [rectangle(box, WHITE, RULE), label(place, title, 15, bold=True, ink=DARK)]


def inside(box: Box) -> Box:
    """The room under a panel's title."""
    return box.part(GAP, 36, box.width - 2 * GAP, box.height - 36 - GAP)
