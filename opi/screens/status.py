"""A cavity's status: its lamps, and the banner at the top of each of its screens."""

from typing import Any
from xml.etree.ElementTree import Element

from llrfdiag.estimator.quantities import ALARMED
from llrfdiag.estimator.supervision.health import State
from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.status import ALARM_OF, INPUT_OF
from llrfdiag.opi.screens.formulas import (
    HERE,
    choose,
    formula,
    is_state,
    limit,
    measured,
    pv,
    reached,
    severity,
    term,
    while_reached,
)
from llrfdiag.opi.screens.out_of_service import over_banner
from llrfdiag.opi.screens.style import MUTED, RULE, WHITE, Box, Light
from llrfdiag.opi.screens.widgets import (
    CENTRE,
    MIDDLE,
    RIGHT,
    label,
    lamp,
    paragraph,
    press,
    readback,
    rectangle,
)

# Where a state's own name would be jargon.
_STATE_WORDS = {State.STALE: "No pulses"}


def stands(cavity: str = HERE) -> str:
    """Whether a fault stands, though there may be no pulses now to show it."""
    return f"({term('FAULT:LEVEL', cavity)}>0)"


def has_cleared(cavity: str = HERE) -> str:
    """Whether no fault stands, but there has been one, an arc, quench or trip since the reset."""
    return f"(({term('FAULT:LEVEL', cavity)}==0)*({term('FAULT:RECENT', cavity)}>0))"


def _light(level: str, cavity: str, *cases: tuple[str, Light], otherwise: str) -> str:
    """With the RF off nothing is OK. A standing fault stays lit, also without data."""
    # A bare index, without the alarm of the PV that it comes from.
    standing = (f"{level}>0", f"max(0, {level})")
    off = (is_state(State.RF_OFF, cavity), Light.RF_OFF)
    known = choose(standing, *cases, off, otherwise=otherwise)
    return choose((reached(cavity), known), otherwise=Light.NO_IOC)


def light(suffix: str) -> str:
    """The `Light` of one of the ALARM PVs."""
    alarm, cases = term(suffix), []
    if channel := CAVITY_PVS[suffix].channel:
        cases.append((f"{term(INPUT_OF[channel])}==0", Light.UNUSED))
    for quantity in ALARMED:
        if quantity.needs_beam and quantity.part and ALARM_OF[quantity.part] == suffix:
            high, value = limit(quantity.pv, "HIGH"), term(quantity.pv)
            cases.append((f"!({high}=={high})", Light.NO_LIMIT))
            running = f"{is_state(State.RUNNING)}*({severity(term('STATE'))}<3)"
            cases.append((f"{running}*!({value}=={value})", Light.NO_BEAM))
    return _light(alarm, HERE, *cases, otherwise=severity(alarm))


def fault_light(cavity: str = HERE) -> str:
    """The `Light` of a whole cavity."""
    level, unknown = term("FAULT:LEVEL", cavity), severity(term("FAULT", cavity))
    return _light(level, cavity, (has_cleared(cavity), Light.CLEARED), otherwise=unknown)


def state_light(cavity: str = HERE) -> str:
    """The `Light` of its state. MINOR is for pulses that are lost, or a lost reference."""
    return choose(
        (f"!{reached(cavity)}", Light.NO_IOC),
        (f"{severity(term('FAULT', cavity))}>2", Light.INVALID),
        (is_state(State.RF_OFF, cavity), Light.RF_OFF),
        otherwise=severity(term("STATE", cavity)),
    )


def state_words(cavity: str = HERE) -> str:
    """STATE, in an operator's words."""
    cases = [(is_state(state, cavity), f'"{words}"') for state, words in _STATE_WORDS.items()]
    return choose(*cases, otherwise=term("STATE", cavity))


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
    words = choose(
        (f"{stands()}+{has_cleared()}", term("SUMMARY")),
        # So it is after an error in the IOC too, when FAULT keeps its last state.
        (f"{severity(term('FAULT'))}>2", '"No data"'),
        (is_state(State.RF_OFF), '"Nothing is measured"'),
        otherwise='"No fault"',
    )
    return formula(choose((reached(), words), otherwise='"The IOC does not answer"'))


def _when() -> str:
    age = term("SUMMARY:AGE")
    unseen = f"{is_state(State.RF_OFF)}+({severity(term('FAULT'))}>2)"
    return choose(
        (f"{stands()}*({unseen})", f'"Began "+{age}+" ago. It is not measured now"'),
        (stands(), f'"Has stood for "+{age}'),
        (has_cleared(), f'{age}+" ago"'),
        otherwise='""',
    )


def banner(box: Box) -> list[Element]:
    """The fault or why none can be told, the state, their ages, and what happened last."""
    fault, state, rest = box.part(0, 0, 600), box.part(612, 0, 130), box.part(754, 0)
    last = rest.part(116, 4, 440)
    first = rest.part(last.right + 6 - rest.x, 4, 170)
    named = while_reached(term("FAULT:FIRST:NAME"))
    held = while_reached(f'"for "+{term("STATE:AGE")}')
    return [
        lamp(fault.part(0, 0, 124), fault_light(), pv("FAULT"), size=22),
        lamp(fault.part(124, 0), fault_light(), pv("FAULT"), worded=False),
        label(fault.part(136, 6, 60, 18), "Fault", 12),
        readback(fault.part(200, 6, 390, 18), while_reached(_when()), 14, False, RIGHT, plain=True),
        readback(
            fault.part(136, 26, 458, 34), _headline(), 23, True, plain=True, tooltip=pv("SUMMARY")
        ),
        lamp(state, state_light(), pv("STATE"), worded=False),
        label(state.part(0, 4, height=16), "State", 12, align=CENTRE),
        readback(
            state.part(4, 20, 122, 24), while_reached(state_words()), 16, True, CENTRE, plain=True
        ),
        readback(state.part(4, 44, 122, 18), held, 13, align=CENTRE, plain=True),
        rectangle(rest, WHITE, RULE),
        label(rest.part(4, 4, 104, 16), "Pulses analysed", 12, False, CENTRE, MUTED),
        readback(rest.part(4, 28, 104, 28), measured(term("RATE")), 16, True, CENTRE),
        label(last.part(0, 0, height=16), "Last fault, arc, quench or trip", 12, ink=MUTED),
        text(last.part(0, 16, height=46), "FAULT:LAST:TEXT", 12),
        label(first.part(0, 0, height=16), "First fault since reset", 12, False, CENTRE, MUTED),
        paragraph(
            first.part(0, 20, height=36),
            named,
            14,
            bold=True,
            align=CENTRE,
            vertical_alignment=MIDDLE,
        ),
        press(rest.part(rest.width - 82, 28, 72, 28), "Reset", pv("FAULT:RESET")),
        *over_banner(rest.part(1, 1, first.right + 2 - rest.x, rest.height - 2)),
    ]
