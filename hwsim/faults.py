"""Faults in time: steps and ramps."""

from dataclasses import replace
from typing import NamedTuple

from hwsim.settings import Faults

__all__ = ["FaultSchedule"]


class _Ramp(NamedTuple):
    start_s: float
    duration_s: float
    start: float
    target: float


class FaultSchedule:
    """Moves each fault to its target. A fault keeps its value during a pulse."""

    def __init__(self) -> None:
        self._faults = Faults()
        self._ramps: dict[str, _Ramp] = {}

    def move(self, name: str, target: float, time_s: float, ramp_s: float) -> None:
        """Start towards a target from wherever the fault is now."""
        self._ramps[name] = _Ramp(time_s, ramp_s, getattr(self.at(time_s), name), target)

    def at(self, time_s: float) -> Faults:
        """The faults at a time, which may not precede that of the last call."""
        values = {}
        for name, ramp in list(self._ramps.items()):
            elapsed_s = time_s - ramp.start_s
            if elapsed_s < ramp.duration_s:
                values[name] = ramp.start + (ramp.target - ramp.start) * elapsed_s / ramp.duration_s
            else:
                values[name] = self._ramps.pop(name).target
        if values:
            self._faults = replace(self._faults, **values)
        return self._faults
