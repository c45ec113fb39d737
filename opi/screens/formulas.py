"""Phoebus formulas, by which a widget shows one thing or another without a script.

A PV that is not connected reads as NaN, with which every comparison is false. Phoebus has no
brackets of its own around a choice, so each function here returns a term that can stand anywhere.
"""

from llrfdiag.estimator.supervision.health import State
from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.status import Fault

HERE = "$(C)"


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


def is_state(state: State, cavity: str = HERE) -> str:
    """Whether STATE is that."""
    return f"({term('STATE', cavity)}=={list(State).index(state)})"


def is_fault(fault: Fault, cavity: str = HERE) -> str:
    """Whether FAULT is that."""
    return f"({term('FAULT', cavity)}=={list(Fault).index(fault)})"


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
