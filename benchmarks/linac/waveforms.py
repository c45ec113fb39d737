"""A simulated linac with a calibrated analysis at each station, as its readings of each second."""

import numpy as np

from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.calibration.procedure import CALIBRATION_PULSES, calibrate
from llrfdiag.estimator.linac.moves import mean_of_known
from llrfdiag.estimator.linac.readings import KEYS, Reading, snapshot
from llrfdiag.estimator.result import COLUMN
from llrfdiag.estimator.supervision.limits import judge, symmetric_limits
from llrfdiag.hwsim.linac import random_linac

_COLUMNS = [COLUMN[key] for key in KEYS]


class Waveforms:
    """`settings` are those of `random_linac`. Change the machine through `linac`."""

    def __init__(self, stations=48, seed=0, repetition_hz=4, **settings):
        self.linac = linac = random_linac(stations, seed, repetition_hz=repetition_hz, **settings)
        self._pulses = repetition_hz
        taken = [linac.next_pulse() for _ in range(CALIBRATION_PULSES)]
        self._calibrations, self._limits = {}, {}
        for name, station in linac.stations.items():
            self._calibrations[name] = calibrate(station.cavity, [it[name].pulse for it in taken])
            self._limits[name] = symmetric_limits(station.cavity.half_bandwidth_hz)
        self.restart()

    def restart(self):
        """The analysis forgets the pulses so far, and keeps its calibrations."""
        self._analyzers = {
            name: Analyzer(self.linac.stations[name].cavity, calibration)
            for name, calibration in self._calibrations.items()
        }

    def next(self):
        second = [self.linac.next_pulse() for _ in range(self._pulses)]
        readings = {}
        for name, analyzer in self._analyzers.items():
            limits = self._limits[name]
            judged = [judge(analyzer.analyze(pulses[name].pulse), limits) for pulses in second]
            table = np.array([(each.values, each.sigmas) for each in judged])[:, :, _COLUMNS]
            values, sigmas = mean_of_known(table)
            readings[name] = Reading(values, sigmas, [limits[key] for key in KEYS], 0)
        return snapshot(self.linac.layout, self.linac.time_ns, readings)
