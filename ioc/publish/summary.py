"""A station in a few words: what to call its trouble, since when it stands, and the advice."""

import textwrap
from typing import NamedTuple

from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.supervision.health import State
from llrfdiag.estimator.supervision.saved import Latch
from llrfdiag.estimator.supervision.status import StationStatus
from llrfdiag.ioc.clock import utc
from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.status import INSPECT_INPUT, SUDDEN_STATES

# The characters that a string record holds, and a text of advice.
_STRING, _TEXT = 39, CAVITY_PVS["FAULT:TEXT"].length - 1
# However much there is to add, a fault's own advice keeps room for its sizes.
_LEAST_ADVICE = 300


class Summary(NamedTuple):
    """The fault that stands, or else the latest since the reset. `since_ns` is 0 for neither."""

    words: str
    since_ns: int
    # The latest arc, quench or trip that is latched: a state of FAULT:SUDDEN.
    sudden: str


def dated(time_ns: int) -> str:
    """A time for people to read; empty for 0, which is none."""
    return utc(time_ns / 1e9) if time_ns else ""


def age_in_words(age_s: float) -> str:
    """As in "12 min". It changes once a minute at most, so that a screen of ages stays still."""
    minutes = int(age_s // 60)
    if minutes < 100:
        return f"{minutes} min" if minutes > 0 else "<1 min"
    return f"{minutes // 60} h" if minutes < 48 * 60 else f"{minutes // (24 * 60)} d"


def latch_text(latch: Latch) -> str:
    """When it came, and what was said of it."""
    return f"{dated(latch.time_ns)}: {latch.advice}" if latch.time_ns else ""


def latch_name(latch: Latch) -> str:
    """Its names, as far as a string holds them."""
    return _listed(_names(latch))


def displaced(kept: Latch, before: Latch, status: StationStatus) -> Latch:
    """The last arc, quench or trip since the reset that a later fault has replaced as the latest.

    `kept` is the previous answer, and `before` the previous latest fault.
    """
    # A reset empties both latches, or sets both to the fault that stands.
    if status.recent == status.first:
        return Latch()
    return before if before.time_ns != status.recent.time_ns and _sudden(before) else kept


def summarise(status: StationStatus, earlier: Latch) -> Summary:
    """An arc, quench or trip stays in the words until the reset. `earlier` is from `displaced`."""
    names, since_ns = status.names, status.fault_since_ns
    if not names:
        names, since_ns = _names(status.recent), status.recent.time_ns
    for latch in (status.recent, earlier, status.first):
        if sudden := _sudden(latch):
            order = ", then" if latch.time_ns > since_ns else " after"
            beside = "" if sudden in names else f"{order} {sudden.lower()}"
            return Summary(_listed(names, beside), since_ns, sudden)
    return Summary(_listed(names), since_ns, SUDDEN_STATES[0])


def fault_text(status: StationStatus, from_linac: str) -> str:
    """FAULT:TEXT"""
    state, reason, _ = status.condition
    seen = ". ".join(filter(None, (status.earlier, status.advice)))
    if status.measuring:
        blind = ", ".join(part.label for part in Location if part in status.blind)
        text = seen or "No fault" + (blind and f". Not measured (see INVALID:TEXT): {blind}")
    else:
        lead = "RF is off, so nothing is measured."
        if state is not State.RF_OFF:
            lead = f"No data. {reason.rstrip('.')}."
        if trip := status.trip:
            lead += f" It tripped at {dated(trip.time_ns)}. {trip.text.rstrip('.')}."
        text = f"{lead} Last seen: {seen}" if seen else lead
    return _with_notes(text, _input_note(status, told=not status.measuring), from_linac)


def earlier_text(status: StationStatus, from_linac: str) -> str:
    """The advice for the latest fault, which has gone, and what else there is to say now."""
    return _with_notes(latch_text(status.recent), _input_note(status, told=False), from_linac)


def _names(latch: Latch) -> list[str]:
    return (latch.names or [latch.fault]) if latch.time_ns else []


def _sudden(latch: Latch) -> str:
    return next((name for name in _names(latch) if name in SUDDEN_STATES), "")


def _listed(names: list[str], ending: str = "") -> str:
    """As in "Arc, Forward chain +2", where two more have no room."""
    for count in range(len(names), 0, -1):
        more = f" +{len(names) - count}" if count < len(names) else ""
        if len(words := ", ".join(names[:count]) + more + ending) <= _STRING or count == 1:
            return words
    return ""


def _input_note(status: StationStatus, *, told: bool) -> str:
    """`told` says that the text has the reason already."""
    _, reason, level = status.condition
    # The alert waits while the IOC starts, and rides out a brief loss of some pulses.
    if not (level and status.alerts["INPUT"]):
        return ""
    return INSPECT_INPUT if told else f"Waveform inputs: {reason.rstrip('.')}. {INSPECT_INPUT}"


def _with_notes(text: str, *notes: str) -> str:
    if not (added := " ".join(filter(None, notes))):
        return text
    room = max(_LEAST_ADVICE, _TEXT - len(f". {added}"))
    return f"{textwrap.shorten(text, room, placeholder=' [more]').rstrip('.')}. {added}"
