"""Leaves the image with its numba code compiled, and bytecode for just the modules that run."""

import importlib

from llrfdiag.compiling import use_second_core
from llrfdiag.estimator.analyzer import warm_up
from llrfdiag.estimator.calibration.procedure import calibrate
from llrfdiag.hwsim.settings import PAPER_CAVITY
from llrfdiag.hwsim.station import SimulatedStation
from llrfdiag.processes import Fork

for command in ("analyze", "check", "run", "sim"):
    importlib.import_module(f"llrfdiag.commands.{command}")
for module in ("caproto.sync.client", "epics", "epicscorelibs.path", "h5py", "llrfdiag.cli"):
    importlib.import_module(module)
for module in ("ioc.service", "offline.plot"):
    importlib.import_module(f"llrfdiag.{module}")
simulator = Fork(lambda _: SimulatedStation().next_pulse())
use_second_core()
warm_up()
simulator.wait()
station = SimulatedStation()
calibrate(PAPER_CAVITY, [station.next_pulse()[0] for _ in range(4)])
