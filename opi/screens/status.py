"""A cavity's status: its lamps, and the banner at the top of each of its screens."""

from typing import Any
from xml.etree.ElementTree import Element

from llrfdiag.estimator.supervision.health import State
from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.status import INPUT_OF, Fault
from llrfdiag.opi.screens.formulas import (
    HERE,
    choose,
    formula,
    is_fault,
    is_state,
    measured,
    pv,
    reached,
    severity,
    term,
    while_reached,
)
from llrfdiag.opi.screens.style import MUTED, RULE, WHITE, Box, Light
from llrfdiag.opi.screens.widgets import CENTRE, label, lamp, paragraph, press, readback, rectangle


def has_cleared(cavity: str = HERE) -> str:
    """Whether no fault stands, but there has been one, an arc or a quench since the reset."""
    healthy = f"{is_fault(Fault.NONE, cavity)}*({severity(term('FAULT', cavity))}==0)"
    return f"({healthy}*({term('FAULT:RECENT', cavity)}>0))"


def light(suffix: str, cavity: str = HERE, *cases: tuple[str, Light]) -> str:
    """The `Light` of an alarm. With the RF off nothing is OK, though a standing fault stays lit."""
    level = severity(term(suffix, cavity))
    unjudged = f"{is_state(State.RF_OFF, cavity)}*({level}!=1)*({level}!=2)"
    known = choose((unjudged, Light.RF_OFF), *cases, otherwise=level)
    if channel := CAVITY_PVS[suffix].channel:
        known = choose((f"{term(INPUT_OF[channel], cavity)}==0", Light.UNUSED), otherwise=known)
    return choose((reached(cavity), known), otherwise=Light.NO_IOC)


def fault_light(cavity: str = HERE) -> str:
    """The `Light` of a whole cavity."""
    return light("FAULT", cavity, (has_cleared(cavity), Light.CLEARED))


def first_fault(cavity: str = HERE) -> str:
    """FAULT:FIRST, or a blank while there is none. It is the past, so it has no alarm's border."""
    first = term("FAULT:FIRST", cavity)
    return formula(choose((f"{first}>0", f'concat(""+{first})'), otherwise='""'))


def text(box: Box, suffix: str, size: int = 14, **more: Any) -> Element:
    """One of the cavity's long texts."""
    return paragraph(box, while_reached(term(suffix)), size, tooltip=pv(suffix), **more)


def notice(box: Box, suffix: str) -> list[Element]:
    """A text on the colour of its own severity, so that a refusal cannot be missed."""
    return [
        lamp(box, severity(term(suffix)), pv(suffix), worded=False),
        text(box.part(6, 4, box.width - 12, box.height - 8), suffix, 13),
    ]


def _headline() -> str:
    fault, off = term("FAULT"), is_state(State.RF_OFF)
    words = choose(
        # After an error in the IOC, FAULT is INVALID and keeps its last state.
        (f"{severity(fault)}>2", f'"No data: "+{term("STATE")}'),
        (has_cleared(), f'"Earlier: "+{term("FAULT:RECENT")}'),
        (is_fault(Fault.NONE), choose((off, '"Nothing is measured"'), otherwise='"No fault"')),
        (off, f'"Last seen: "+{fault}'),
        otherwise=fault,
    )
    return formula(choose((reached(), words), otherwise='"The IOC does not answer"'))


def banner(box: Box) -> list[Element]:
    """The fault or why none can be told, the state, and what happened last."""
    fault, rest = box.part(0, 0, 600), box.part(612, 0)
    widgets = [
        lamp(fault.part(0, 0, 140), fault_light(), pv("FAULT"), size=22),
        lamp(fault.part(140, 0), fault_light(), pv("FAULT"), worded=False),
        label(fault.part(156, 6, 200, 16), "Fault", 12),
        readback(
            fault.part(156, 22, 436, 38), _headline(), 28, True, plain=True, tooltip=pv("FAULT")
        ),
        rectangle(rest, WHITE, RULE),
        label(rest.part(262, 4, 440, 16), "Last fault, arc or quench", 12, ink=MUTED),
        text(rest.part(262, 20, 440, 46), "FAULT:LAST:TEXT", 12),
        press(rest.part(rest.width - 82, 28, 72, 28), "Reset", pv("FAULT:RESET")),
    ]
    for x, width, caption, shown in (
        (10, 130, "State", while_reached(term("STATE"))),
        (146, 104, "Pulses analysed", measured(term("RATE"))),
        (710, 164, "First fault since reset", first_fault()),
    ):
        widgets.append(label(rest.part(x, 4, width, 16), caption, 12, False, CENTRE, MUTED))
        widgets.append(readback(rest.part(x, 28, width, 28), shown, 16, True, CENTRE))
    return widgets
