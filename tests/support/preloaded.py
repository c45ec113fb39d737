"""What a forked command finds done: the imports, and the loading of the machine code.

Only multiprocessing's fork server imports this. It must start no thread and open no channel.
"""

import contextlib
import gc
import importlib

from llrfdiag.estimator.analyzer import warm_up
from llrfdiag.estimator.calibration.procedure import calibrate
from llrfdiag.hwsim.settings import PAPER_CAVITY
from llrfdiag.hwsim.station import SimulatedStation

for module in ("cli", "commands.run", "commands.sim", "ioc.service"):
    importlib.import_module(f"llrfdiag.{module}")
# This one imports setuptools, which takes longer than the rest of an IOC's start.
with contextlib.suppress(ImportError):
    importlib.import_module("epicscorelibs.path")
for module in ("epics", "h5py"):
    importlib.import_module(module)
warm_up()
station = SimulatedStation()
calibrate(PAPER_CAVITY, [station.next_pulse()[0] for _ in range(4)])
gc.freeze()
