"""Faults in time: steps and ramps."""

import cmath
import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import NamedTuple

from llrfdiag.hwsim.settings import InjectedFaults


def complex_gain(gain_db: float, phase_deg: float = 0.0) -> complex:
    """The factor by which a drift of gain and phase multiplies a signal."""
    return cmath.rect(10 ** (gain_db / 20), math.radians(phase_deg))


def added(faults: InjectedFaults, more: Mapping[str, float]) -> InjectedFaults:
    """The faults, with `more` added to the fields that it names."""
    sums = {key: getattr(faults, key) + value for key, value in more.items()}
    return replace(faults, **sums) if sums else faults


class Ramp(NamedTuple):
    """A value that goes in a straight line from `start` to `target`, and stays there."""

    start_s: float
    duration_s: float
    start: float
    target: float

    def at(self, time_s: float) -> float:
        """Its value at a time from `start_s` on."""
        if (elapsed_s := time_s - self.start_s) >= self.duration_s:
            return self.target
        return self.start + (self.target - self.start) * elapsed_s / self.duration_s


class Injectable:
    """A source of pulses that takes faults. A fault keeps its value during a pulse."""

    def __init__(self, repetition_hz: float) -> None:
        self.pulses = 0
        self.period_s = 1 / repetition_hz
        self._faults = InjectedFaults()
        self._ramps: dict[str, Ramp] = {}

    @property
    def time_s(self) -> float:
        """When the next pulse starts."""
        return self.pulses * self.period_s

    def inject(self, ramp_s: float = 0.0, **targets: float) -> None:
        """Move fields of `InjectedFaults` to new values, at once or over a ramp."""
        for name, target in targets.items():
            self._ramps[name] = Ramp(self.time_s, ramp_s, getattr(self.faults, name), target)

    def clear(self, ramp_s: float = 0.0) -> None:
        """Take every fault away."""
        self.inject(ramp_s, **asdict(InjectedFaults()))

    def _begin_pulse(self) -> InjectedFaults:
        faults = self.faults
        self.pulses += 1
        return faults

    @property
    def faults(self) -> InjectedFaults:
        """Those of the next pulse."""
        values = {}
        for name, ramp in list(self._ramps.items()):
            values[name] = ramp.at(self.time_s)
            if self.time_s - ramp.start_s >= ramp.duration_s:
                del self._ramps[name]
        if values:
            self._faults = replace(self._faults, **values)
        return self._faults
