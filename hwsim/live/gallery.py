"""The records of the gallery's temperature, which the simulated receivers can follow."""

import time
from functools import partial

import numpy as np

from llrfdiag.hwsim.faults import Ramp
from llrfdiag.hwsim.gallery import DAY_S, gallery_temperature
from llrfdiag.hwsim.linac import SimulatedLinac
from llrfdiag.hwsim.live.matched import analog
from llrfdiag.hwsim.live.panel import Panel
from llrfdiag.ioc.pvs import simulator as pvs
from llrfdiag.ioc.records import Record

# The weather is drawn for a year at this step, and then repeats.
_YEAR_S, _STEP_S = 365 * DAY_S, 600.0
_POST_NS = 10**9
_NO_HEAT = Ramp(0.0, 0.0, 0.0, 0.0)


class ServedGallery:
    """The temperature runs in real time. Receivers count from what it was at the start."""

    def __init__(self, linac: SimulatedLinac, panel: Panel, ramp: Record) -> None:
        self._linac, self._ramp, self._heat = linac, ramp, _NO_HEAT
        self._start_s, self._posted_ns = time.time(), 0
        times_s = self._start_s + np.arange(0, _YEAR_S + _STEP_S, _STEP_S)
        self._celsius = gallery_temperature(np.random.default_rng(0), times_s).tolist()
        self.temperature = analog(pvs.LINAC_PREFIX, pvs.GALLERY, value=self._celsius[0])
        self._setting = panel.setting(pvs.GALLERY_HEAT, 0.0, self._warm)
        for name in linac.stations:
            pv = pvs.GALLERY_DRIFT._replace(suffix=pvs.GALLERY_DRIFT.suffix + name)
            panel.setting(pv, 0.0, partial(linac.receiver_deg_per_k.__setitem__, name))

    def begin_pulse(self, time_ns: int) -> None:
        """Give the linac the temperature of the pulse with this timestamp, and post it at times."""
        step, share = divmod(max(time_ns / 1e9 - self._start_s, 0) % _YEAR_S / _STEP_S, 1)
        before, after = self._celsius[int(step) : int(step) + 2]
        celsius = before + share * (after - before) + self._heat.at(self._linac.time_s)
        self._linac.warming_k = celsius - self._celsius[0]
        if abs(time_ns - self._posted_ns) >= _POST_NS:
            self._posted_ns = time_ns
            self.temperature.post_verbatim(celsius, time_ns)

    def clear(self) -> None:
        """Take the added heat away. The receivers keep their coefficients."""
        self._heat = _NO_HEAT
        self._setting.post(0.0)

    def _warm(self, kelvin: float) -> None:
        now_s = self._linac.time_s
        self._heat = Ramp(now_s, self._ramp.value, self._heat.at(now_s), kelvin)
