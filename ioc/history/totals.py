"""What calibrations have zeroed, from which each value's total drift follows."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.quantities import ALARMED, QUANTITIES, Location
from llrfdiag.estimator.supervision.events import EventKind
from llrfdiag.ioc.history.entries import LogEntry
from llrfdiag.ioc.history.week import NAMES

# The values that count from a calibrated zero.
ZEROED = tuple(key for key in NAMES if QUANTITIES[key].part is not Location.DETUNING)
# Changes in percent multiply. Those in degrees and decibels add.
_IN_PERCENT = np.array([QUANTITIES[key].unit == "%" for key in NAMES])
# The kinds of a `Zero` besides those of events.
UNDO, REPLACED = "undo", "replaced"
# In every release, only this tells the event of an undo from that of a calibration.
_UNDO_TEXT = "Returned to the calibration before"
_ZEROING_EVENTS = (EventKind.CALIBRATION, EventKind.REFERENCE, EventKind.ACCEPTED)


class Zero(NamedTuple):
    """Some values got a new zero. Times are as in `LogEntry`."""

    logged_ns: int
    time_ns: int
    kind: str
    # What each of those values read until then, or None if that was not measured.
    values: Mapping[str, float | None]

    def moves(self, key: str) -> bool:
        """Whether it may have made a step in this value."""
        return key in (ZEROED if self.kind == UNDO else self.values)


def zero_of(entry: LogEntry) -> Zero | None:
    """How an event moved the zeros, if it did. One that names parts moved only theirs."""
    if entry.kind not in _ZEROING_EVENTS:
        return None
    if entry.text.startswith(_UNDO_TEXT):
        return Zero(entry.logged_ns, entry.time_ns, UNDO, {})
    parts = (Location.REFERENCE,) if entry.kind == EventKind.REFERENCE else entry.faults
    whole = entry.kind == EventKind.CALIBRATION and not parts
    read = entry.values if entry.severity is not None else entry.values or _in_text(entry.text)
    keys = [key for key in ZEROED if whole or key in read or QUANTITIES[key].part in parts]
    return Zero(entry.logged_ns, entry.time_ns, entry.kind, {key: read.get(key) for key in keys})


def _in_text(text: str) -> dict[str, float]:
    """Before version 3, a history had what was zeroed only in words."""
    zeroed = text.partition("Zeroed: ")[2].partition("Last seen: ")[0]
    found = {it.key: re.search(rf"{it.description} ([+-]\d+\.\d+)", zeroed) for it in ALARMED}
    return {key: float(match[1]) for key, match in found.items() if match}


def _compounded(earlier: FloatArray, later: FloatArray) -> FloatArray:
    """Two changes in a row: a + b, or a + b + a b / 100 in percent. The last axis is `NAMES`."""
    both: FloatArray = earlier + later + np.where(_IN_PERCENT, earlier * later / 100, 0)
    return both


class Zeros:
    """All of a station's zeros. Where a value was zeroed unmeasured, its total begins again."""

    def __init__(self, zeros: Iterable[Zero]) -> None:
        self.zeros = sorted(zeros, key=lambda it: it.logged_ns)
        # By value: the sum of what was zeroed, and the index of the zero that it counts from.
        states = [(np.zeros(len(NAMES)), np.full(len(NAMES), -1))]
        undone = None
        for index, zero in enumerate(self.zeros):
            sums, origins = present = states[-1]
            if zero.kind == UNDO and undone:
                states.append(undone)
            else:
                # An undo of a calibration that the history has not seen moves every zero.
                read = dict.fromkeys(ZEROED) if zero.kind == UNDO else zero.values
                steps = np.array([read.get(key, 0.0) for key in NAMES], float)
                known = np.isfinite(steps)
                sums = np.where(known, _compounded(sums, steps), 0)
                states.append((sums, np.where(known, origins, index)))
            if zero.kind != EventKind.REFERENCE:
                undone = None if zero.kind == REPLACED else present
        self._sums, self._origins = (np.array(each) for each in zip(*states, strict=True))
        self._logged_ns = np.array([it.logged_ns for it in self.zeros], np.int64)

    def hidden(self, logged_ns: NDArray[np.int64], means: FloatArray) -> FloatArray:
        """The total less the mean, for means [time, `NAMES`] that were measured at these times."""
        sums = self._sums[np.searchsorted(self._logged_ns, logged_ns, "right")]
        return _compounded(sums, means) - means

    def origins(self, key: str) -> list[Zero | None]:
        """After each zero: the one that a total then counts from, or None for the beginning."""
        return [self.zeros[it] if it >= 0 else None for it in self._origins[1:, NAMES.index(key)]]


def with_last_readings(zero: Zero, means: Mapping[str, float | None]) -> Zero:
    """A zero whose numbers were not logged, with the means of the minute before in their place."""
    if zero.kind != EventKind.CALIBRATION or any(it is not None for it in zero.values.values()):
        return zero
    known = {key: it for key, it in means.items() if it is not None and math.isfinite(it)}
    return zero._replace(values={key: known.get(key) for key in zero.values})
