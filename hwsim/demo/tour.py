"""A short tour of the faults, played through the simulator's PVs: on one cavity, then the linac."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from llrfdiag.ioc.pvs import simulator as pvs

# Time to read the caption, the table and some thirty words of advice; then to see the repair.
_FAULT_S, _REST_S = 12.0, 3.0
_OPENING_S = 6.0
# The IOC needs some seconds to be sure of what several stations do, and to see it end.
_LINAC_S, _LINAC_REST_S = 22.0, 8.0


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

# Their writes follow `SIM:`.
LINAC_STOPS = (
    Stop(
        "a rack turns three receivers by less than their limit",
        {"LINAC:SHIFT:east": 0.7},
        _LINAC_S,
    ),
    Stop("the reference line slips by 6 degrees at CAV03", {"LINAC:BEAM_STEP:CAV03": 6}, _LINAC_S),
    Stop(
        "CAV03 arcs and trips, the beam stops, and the others trip",
        {"CAV03:FAULT:TRIP:CAUSE": list(pvs.CAUSES).index("Arc"), "LINAC:CASCADE:CAV03": 1},
        _LINAC_S,
    ),
)


class Tour:
    """Call `advance` often. A write that goes unanswered is tried again."""

    def __init__(
        self, put: Callable[[str, float], bool], prefix: str, cavities: Sequence[str]
    ) -> None:
        self._put, self._due_s = put, 0.0
        cavity, count = cavities[0], len(STOPS) + len(LINAC_STOPS)
        resets = {f"{prefix}{name}:FAULT:RESET": 1.0 for name in cavities}
        opening = f"The tour of faults on {cavity} is about to begin. All is healthy now."
        self._moves: list[tuple[str, dict[str, float], float]] = [(opening, {}, _OPENING_S)]
        station = f"{pvs.PREFIX}{cavity}:"
        legs = [(cavity, station, f"{station}FAULT:CLEAR", _REST_S, stop) for stop in STOPS]
        clear = pvs.LINAC_PREFIX + pvs.LINAC_CLEAR.suffix
        legs += [("linac", pvs.PREFIX, clear, _LINAC_REST_S, stop) for stop in LINAC_STOPS]
        for number, (where, start, repair, rest_s, stop) in enumerate(legs, 1):
            caption = f"Tour {number}/{count}, {where}: "
            writes = {start + suffix: value for suffix, value in stop.writes.items()}
            self._moves += [
                (caption + stop.title, resets | writes, stop.hold_s),
                (caption + "repaired", {repair: 1}, rest_s),
            ]
        self._moves.append(("The tour is over.", resets, 0))
        self.caption = ""

    def advance(self, time_s: float) -> None:
        """Make the next move if its time has come."""
        if self._moves and time_s >= self._due_s:
            caption, writes, hold_s = self._moves[0]
            if all(self._put(name, value) for name, value in writes.items()):
                self.caption, self._due_s = caption, time_s + hold_s
                del self._moves[0]
