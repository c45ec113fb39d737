"""Phoebus formulas, by which a widget shows one thing or another without a script.

A PV that is not connected reads as NaN, with which every comparison is false. Phoebus has no
brackets of its own around a choice, so each function here returns a term that can stand anywhere.
"""

from llrfdiag.estimator.quantities import NO_LIMIT_DEG
from llrfdiag.estimator.supervision.health import State
from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.history import ALARMED_PVS
from llrfdiag.ioc.pvs.status import Fault

HERE = "$(C)"
NAN = "0/0"
# Phoebus takes a text with more macros than this for one that is recursive.
MOST_MACROS = 100


def pv(suffix: str, cavity: str = HERE) -> str:
    """A cavity's PV; a KeyError if the IOC serves none such."""
    return f"$(P){cavity}:{CAVITY_PVS[suffix].suffix}"


def term(suffix: str, cavity: str = HERE) -> str:
    """A cavity's PV as a formula names it."""
    return f"`{pv(suffix, cavity)}`"


def formula(expression: str) -> str:
    """The name of the PV that has this value."""
    return f"={expression}"


def choose(*cases: tuple[str, object], otherwise: object) -> str:
    """The value of the first case whose condition holds."""
    for condition, value in reversed(cases):
        otherwise = f"(({condition}) ? ({value}) : ({otherwise}))"
    return str(otherwise)


def severity(value: str) -> str:
    """0 for no alarm, 1 for MINOR, 2 for MAJOR, and more for a value that is not known."""
    return f"highestSeverity({value})"


def is_valid(value: str) -> str:
    """Whether a number is known now."""
    return f"(({value}=={value})*({severity(value)}<3))"


def first_of(array: str) -> str:
    """An array's first element, or NaN if it is empty. Its maximum is then minus infinity."""
    return choose((f"arrayMax({array})==(0-1/0)", NAN), otherwise=f"elementAt({array}, 0)")


def is_state(state: State, cavity: str = HERE) -> str:
    """Whether STATE is that."""
    return f"({term('STATE', cavity)}=={list(State).index(state)})"


def is_fault(fault: Fault, cavity: str = HERE) -> str:
    """Whether FAULT is that."""
    return f"({term('FAULT', cavity)}=={list(Fault).index(fault)})"


def is_out_of_service(cavity: str = HERE) -> str:
    """Whether SERVICE is 1. Without its IOC, that is not known of a cavity."""
    return f"({term('SERVICE', cavity)}==1)"


def is_lead(suffix: str, cavity: str = HERE) -> str:
    """Whether that value is the one in LEAD:TEXT."""
    return f"({term('LEAD', cavity)}=={ALARMED_PVS.index(CAVITY_PVS[suffix])})"


def limit(suffix: str, field: str) -> str:
    """A limit of a value, such as HIGH. It is NaN while a phase has none."""
    given = f"`{pv(suffix)}.{field}`"
    if CAVITY_PVS[suffix].units != "deg":
        return given
    return choose((f"abs({given})<{NO_LIMIT_DEG:g}", given), otherwise=NAN)


def reached(cavity: str = HERE) -> str:
    """Whether the cavity's IOC is connected."""
    return f"({term('STATE', cavity)}>=0)"


def while_reached(value: str, cavity: str = HERE) -> str:
    """A PV that is blank without its IOC, where Phoebus would spell out its name."""
    return formula(choose((reached(cavity), value), otherwise='""'))


def measured(value: str) -> str:
    """A PV that shows dashes in place of a number that no longer holds."""
    return formula(choose((is_valid(value), value), otherwise='"---"'))


def measured_or_undecided(suffix: str, cavity: str = HERE) -> str:
    """As `measured`, but an undecided value keeps its number. Show it with its INVALID border.

    It is the only INVALID number of a running cavity: in other states, that is the last one seen.
    """
    value = term(suffix, cavity)
    running = f"{is_state(State.RUNNING, cavity)}*({severity(term('STATE', cavity))}<3)"
    holds = f"({value}=={value})*(({severity(value)}<3)+{running})"
    return formula(choose((holds, value), otherwise='"---"'))


def as_in_lead(
    suffix: str, cavity: str = HERE, *, sigma: bool = False, undecided: bool = True
) -> str:
    """As `measured_or_undecided` or `measured`, on a screen that shows LEAD:TEXT too.

    That text is posted once a second. While it is about this value, both give the same number.
    Such a number has no units or precision of its own.
    """
    own, lead = (f"{suffix}:SIGMA", "LEAD:SIGMA") if sigma else (suffix, "LEAD:VALUE")
    leads = f"{is_lead(suffix, cavity)}*{is_valid(term('LEAD:VALUE', cavity))}"
    otherwise = measured_or_undecided(own, cavity) if undecided else measured(term(own, cavity))
    return formula(choose((leads, term(lead, cavity)), otherwise=otherwise.removeprefix("=")))
