"""The slow wander of the forward and reflected monitors, whose cables and mixers are their own."""

import math
from dataclasses import replace

import numpy as np

from llrfdiag.hwsim.settings import InjectedFaults, MonitorWander


class Monitors:
    """The phase and gain of both monitors: four independent Ornstein-Uhlenbeck processes.

    From one pulse to the next,  v <- a v + rms sqrt(1 - a^2) n,  with a = exp(-period /
    correlation) and a standard normal n. They start from zero, as the chains' drifts do.
    """

    def __init__(self, wander: MonitorWander, period_s: float, rng: np.random.Generator) -> None:
        self._keep = math.exp(-period_s / wander.correlation_s)
        rms = np.array([wander.phase_deg, wander.gain_db] * 2)
        self._kick = rms * math.sqrt(1 - self._keep**2)
        self._values, self._rng = np.zeros(4), rng

    def next_pulse(self, faults: InjectedFaults) -> InjectedFaults:
        """The faults, with this pulse's wander added to those of the monitors."""
        if not self._kick.any():
            return faults
        forward_deg, forward_db, reflected_deg, reflected_db = self._values.tolist()
        self._values = self._keep * self._values + self._kick * self._rng.standard_normal(4)
        return replace(
            faults,
            forward_monitor_drift_deg=faults.forward_monitor_drift_deg + forward_deg,
            forward_monitor_gain_db=faults.forward_monitor_gain_db + forward_db,
            reflected_monitor_drift_deg=faults.reflected_monitor_drift_deg + reflected_deg,
            reflected_monitor_gain_db=faults.reflected_monitor_gain_db + reflected_db,
        )
