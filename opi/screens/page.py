"""What the screens have in common: macros, the header, panels and the fault banner."""

from collections.abc import Iterable

from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.opi.markup import Element, document, element
from llrfdiag.opi.screens.style import DARK, GAP, MUTED, PAGE, RULE, WHITE, Box, colour
from llrfdiag.opi.screens.widgets import CENTRE, label, lamp, link, press, readback, rectangle
from llrfdiag.opi.site import Site

__all__ = ["BELOW_BANNER", "HEADER", "WIDTH", "display", "inside", "page", "panel", "pv"]

WIDTH = 1280
HEADER = 48
_BANNER = Box(GAP, HEADER + GAP, WIDTH - 2 * GAP, 60)
BELOW_BANNER = _BANNER.bottom + GAP


def pv(suffix: str, cavity: str = "$(C)") -> str:
    """A cavity's PV; a KeyError if the IOC serves none such."""
    return f"$(P){cavity}:{CAVITY_PVS[suffix].suffix}"


def display(
    title: str, width: int, height: int, defaults: dict[str, str], widgets: Iterable[Element]
) -> str:
    """A .bob file. A macro takes its default only where the caller gives none."""
    root = element(
        "display",
        {"version": "2.0.0"},
        name=title,
        macros={name: f"$({name}={value})" for name, value in defaults.items()},
        width=width,
        height=height,
        background_color=colour(PAGE),
    )
    root.append(rectangle(Box(0, 0, width, height), PAGE))
    root.append(rectangle(Box(0, 0, width, HEADER), DARK))
    root.extend(widgets)
    return document(root, indent=False)


def page(site: Site, name: str, height: int, widgets: Iterable[Element]) -> str:
    """One of a cavity's screens, under the buttons that lead to the others."""
    names = ["Overview", "Station", "Pulse", "History", "Expert"]
    defaults = {"P": site.config.prefix, "C": site.cavities[0]}
    if site.simulator:
        names.append("Simulator")
        defaults["S"] = site.simulator.prefix
    tabs = Box(WIDTH - GAP - 96 * len(names) + 6, 9, 96 * len(names) - 6, 30)
    title = f"$(C) {name.lower()}"
    header = [label(Box(GAP, 0, tabs.x - 2 * GAP, HEADER), title, 22, bold=True, ink=WHITE)]
    for other, box in zip(names, tabs.columns(len(names), 6), strict=True):
        here = label(box, other, bold=True, align=CENTRE, ink=WHITE)
        header.append(here if other == name else link(box, other, f"{other.lower()}.bob"))
    return display(title, WIDTH, height, defaults, [*header, *_banner(), *widgets])


def panel(box: Box, title: str, title_width: int | None = None) -> list[Element]:
    """A titled white panel."""
    place = box.part(GAP, 6, title_width or box.width - 2 * GAP, 24)
    return [rectangle(box, WHITE, RULE), label(place, title, 15, bold=True, ink=DARK)]


def inside(box: Box) -> Box:
    """The room under a panel's title."""
    return box.part(GAP, 36, box.width - 2 * GAP, box.height - 36 - GAP)


def _banner() -> list[Element]:
    fault, rest = _BANNER.part(0, 0, 620), _BANNER.part(620 + GAP, 0)
    widgets = [
        lamp(fault.part(0, 0, 130), pv("FAULT"), size=22),
        lamp(fault.part(130, 0), pv("FAULT"), worded=False),
        label(fault.part(146, 4, 200, 16), "Fault", 12),
        readback(fault.part(146, 20, 466, 36), pv("FAULT"), 28, True, border_alarm_sensitive=False),
        rectangle(rest, WHITE, RULE),
        press(rest.part(rest.width - 92, 15, 80, 30), "Reset", pv("FAULT:RESET")),
    ]
    for x, width, caption, suffix in (
        (12, 150, "State", "STATE"),
        (174, 120, "Pulses analysed", "RATE"),
        (306, 210, "First fault since reset", "FAULT:FIRST"),
    ):
        widgets.append(label(rest.part(x, 5, width, 16), caption, 12, False, CENTRE, MUTED))
        widgets.append(readback(rest.part(x, 27, width, 26), pv(suffix), 17, True, CENTRE))
    return widgets
