"""Faults in time: steps and ramps."""

import cmath
import math
from dataclasses import asdict, replace
from typing import NamedTuple

from llrfdiag.hwsim.settings import InjectedFaults


def complex_gain(gain_db: float, phase_deg: float = 0.0) -> complex:
    """The factor by which a drift of gain and phase multiplies a signal."""
    return cmath.rect(10 ** (gain_db / 20), math.radians(phase_deg))


class _FaultRamp(NamedTuple):
    start_s: float
    duration_s: float
    start: float
    target: float


class Injectable:
    """A source of pulses that takes faults. A fault keeps its value during a pulse."""

    def __init__(self, repetition_hz: float) -> None:
        self.pulses = 0
        self._period_s = 1 / repetition_hz
        self._faults = InjectedFaults()
        self._ramps: dict[str, _FaultRamp] = {}

    @property
    def time_s(self) -> float:
        """When the next pulse starts."""
        return self.pulses * self._period_s

    def inject(self, ramp_s: float = 0.0, **targets: float) -> None:
        """Move fields of `InjectedFaults` to new values, at once or over a ramp."""
        for name, target in targets.items():
            self._ramps[name] = _FaultRamp(self.time_s, ramp_s, getattr(self._now(), name), target)

    def clear(self, ramp_s: float = 0.0) -> None:
        """Take every fault away."""
        self.inject(ramp_s, **asdict(InjectedFaults()))

    def _begin_pulse(self) -> InjectedFaults:
        faults = self._now()
        self.pulses += 1
        return faults

    def _now(self) -> InjectedFaults:
        values = {}
        for name, ramp in list(self._ramps.items()):
            elapsed_s = self.time_s - ramp.start_s
            if elapsed_s < ramp.duration_s:
                values[name] = ramp.start + (ramp.target - ramp.start) * elapsed_s / ramp.duration_s
            else:
                values[name] = self._ramps.pop(name).target
        if values:
            self._faults = replace(self._faults, **values)
        return self._faults
