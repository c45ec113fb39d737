"""A short tour of the faults, played on one cavity through its PVs."""

from collections.abc import Callable
from typing import NamedTuple

from llrfdiag.ioc.pvs import simulator as pvs

# Time to read the caption, the table and some thirty words of advice; then to see the repair.
_FAULT_S, _REST_S = 12.0, 3.0
_OPENING_S = 6.0


class Stop(NamedTuple):
    """What is done, and the writes that do it."""

    title: str
    writes: dict[str, float]
    hold_s: float = _FAULT_S


STOPS = (
    Stop("the cavity detunes by 4 kHz", {"FAULT:DETUNING": 4000}),
    Stop("the forward chain drifts by 2 degrees", {"FAULT:FWD_DRIFT": 2}),
    Stop("the receiver chain drifts by -4 degrees", {"FAULT:REC_DRIFT": -4}),
    Stop("the forward monitor drifts by 2 degrees", {"FAULT:FWD_MON_DRIFT": 2}),
    Stop("the reflected monitor gains 0.7 dB", {"FAULT:REFL_MON_GAIN": 0.7}),
    Stop("the cavity loses 30 % of its loaded Q", {"FAULT:QL_CHANGE": -30}),
    Stop("the local oscillator drifts by 2 degrees", {"FAULT:OSCILLATOR": 2}),
    Stop("one pulse arcs; only the first-fault latch keeps it", {"FAULT:ARC": 1}),
    Stop(
        "the cavity and both chains drift at once",
        {"FAULT:DETUNING": -4000, "FAULT:FWD_DRIFT": -2, "FAULT:REC_DRIFT": 2},
        # Three faults have over twice the advice.
        2.5 * _FAULT_S,
    ),
    Stop("the pickup stops arriving", {"FAULT:STOP:PICKUP": 1}),
)


class Tour:
    """Call `advance` often. A write that goes unanswered is tried again."""

    def __init__(self, put: Callable[[str, float], bool], prefix: str, cavity: str) -> None:
        simulator = f"{pvs.PREFIX}{cavity}:"
        self._put, self._due_s = put, 0.0
        opening = f"The tour of faults on {cavity} is about to begin. All is healthy now."
        self._moves: list[tuple[str, dict[str, float], float]] = [(opening, {}, _OPENING_S)]
        for number, stop in enumerate(STOPS, 1):
            caption = f"Tour {number}/{len(STOPS)}, {cavity}: "
            writes = {simulator + suffix: value for suffix, value in stop.writes.items()}
            self._moves += [
                (caption + stop.title, {f"{prefix}{cavity}:FAULT:RESET": 1, **writes}, stop.hold_s),
                (caption + "repaired", {f"{simulator}FAULT:CLEAR": 1}, _REST_S),
            ]
        self._moves.append(("The tour is over.", {f"{prefix}{cavity}:FAULT:RESET": 1}, 0))
        self.caption = ""

    def advance(self, time_s: float) -> None:
        """Make the next move if its time has come."""
        if self._moves and time_s >= self._due_s:
            caption, writes, hold_s = self._moves[0]
            if all(self._put(name, value) for name, value in writes.items()):
                self.caption, self._due_s = caption, time_s + hold_s
                del self._moves[0]
