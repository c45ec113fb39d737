"""The fields that generic clients expect of a record, and that never change in ours.

They say what is so: no links, no conversion from raw counts, and never disabled.
"""

from typing import Any

from llrfdiag.ioc.records.alarm import AlarmStatus, Severity
from llrfdiag.ioc.records.elements import CHAR, DOUBLE, ENUM, LONG, SHORT, STRING

# A field's value, its kind of element, and the names of its states if it is a menu.
Field = tuple[Any, int, tuple[str, ...]]

SEVERITIES = tuple(severity.name for severity in Severity)
STATUSES = tuple(status.name for status in AlarmStatus)


def menu(index: int, states: tuple[str, ...]) -> Field:
    """A field that holds one of several choices."""
    return int(index), ENUM, states


def _each(names: str, value: Any, kind: int) -> dict[str, Field]:
    return dict.fromkeys(names.split(), (value, kind, ()))


COMMON = {
    **_each("ASG EVNT TSEL SDIS FLNK AMSG NAMSG", "", STRING),
    **_each("PHAS DISA", 0, SHORT),
    **_each("DISV", 1, SHORT),
    # The timestamp comes with the value.
    **_each("TSE", -2, SHORT),
    **_each("DISP PROC LCNT PACT PUTF RPRO TPRO", 0, CHAR),
    **dict.fromkeys(("NSEV", "ACKS", "DISS"), menu(Severity.NO_ALARM, SEVERITIES)),
    "UDFS": menu(Severity.INVALID, SEVERITIES),
    "NSTA": menu(AlarmStatus.NO_ALARM, STATUSES),
    "ACKT": menu(0, ("NO", "YES")),
    "PINI": menu(0, ("NO", "YES")),
    "PRIO": menu(0, ("LOW", "MEDIUM", "HIGH")),
}
INPUT = _each("INP", "", STRING)
OUTPUT = {**_each("OUT DOL", "", STRING), "OMSL": menu(0, ("supervisory", "closed_loop"))}

# Of an ai or ao.
CONVERSION = {
    "LINR": menu(0, ("NO CONVERSION", "SLOPE", "LINEAR")),
    **_each("RVAL ROFF", 0, LONG),
    **_each("EGUF EGUL AOFF EOFF SMOO", 0.0, DOUBLE),
    **_each("ASLO ESLO", 1.0, DOUBLE),
}
# Of an ao, which takes a new value in one step.
RAMP = {"OIF": menu(0, ("Full", "Incremental")), **_each("OROC", 0.0, DOUBLE)}
