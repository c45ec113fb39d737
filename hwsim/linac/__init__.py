"""A simulated linac: stations that share a beam, a machine protection system and their supplies.

linac = random_linac(48, seed=1, superconducting_share=0.25)
linac.shift("reference2", 0.5)                     # a shared cause, of half a limit
linac.turn_beam("CAV20", 2.0)                      # a step of the beam's phase from there on
linac.stations["CAV03"].inject(forward_drift_deg=2)    # a fault of one station
linac.cascade(random_cascade(linac, rng))          # in the next pulse
for name, (time_ns, pulse, truth) in linac.next_pulse().items():
    ...
"""

from llrfdiag.hwsim.linac.cascade import Cascade, Follower
from llrfdiag.hwsim.linac.drawn import random_cascade, random_linac, regular_layout
from llrfdiag.hwsim.linac.machine import Clock, SimulatedLinac, StationPulse

__all__ = [
    "Cascade",
    "Clock",
    "Follower",
    "SimulatedLinac",
    "StationPulse",
    "random_cascade",
    "random_linac",
    "regular_layout",
]
