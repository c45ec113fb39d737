"""Leaves the image with its numba code compiled, and bytecode for just the modules that run."""

import importlib

from estimator.analysis import warm_up
from estimator.calibrate import calibrate
from hwsim.settings import PAPER_CAVITY
from hwsim.station import Station

for command in ("analyze", "check", "run", "sim"):
    importlib.import_module(f"llrfdiag.commands.{command}")
for module in ("caproto.sync.client", "epics", "epicscorelibs.path", "h5py", "llrfdiag.cli"):
    importlib.import_module(module)
importlib.import_module("llrfdiag.offline.plot")
warm_up()
station = Station()
calibrate(PAPER_CAVITY, [station.next_pulse()[0] for _ in range(4)])
