"""A linac as its readings of each second, with no waveforms: fast enough to run for a week."""

import math
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.linac.layout import Group, Layout, Shares
from llrfdiag.estimator.linac.readings import BEAM, KEYS, Snapshot
from llrfdiag.estimator.supervision.limits import symmetric_limits
from llrfdiag.hwsim.settings import PAPER_CAVITY

_BANDS = symmetric_limits(PAPER_CAVITY.half_bandwidth_hz)
# The default minor limits, and the unit of sizes: that limit, or a degree for the beam.
LIMITS = np.array([_BANDS[key].high for key in KEYS])
UNITS = np.where(np.array(KEYS) == BEAM, 1.0, LIMITS)
_BLOCK_S = 256


class Wander(NamedTuple):
    """An Ornstein-Uhlenbeck process in each station, and noise. Sizes are in minor limits."""

    rms: float = 0.05
    correlation_s: float = 600.0
    noise: float = 0.005
    # Each station's rms and correlation time are these, times up to this factor or its inverse.
    spread: float = 1.0
    # The amplitude of a sinusoid, whose period of 1 to 24 hours and phase are each station's own.
    swing: float = 0.0


WANDERS = {
    "simulator's": Wander(),
    "larger": Wander(0.2),
    "faster": Wander(0.1, 10.0),
    "slower": Wander(0.3, 6 * 3600.0),
    "unequal": Wander(0.07, spread=5.0),
    "noisy": Wander(noise=0.2),
    "swinging": Wander(swing=0.3),
}


def layout(stations=48, declared=True):
    """Reference lines of 12, cooling of 6, racks of 4 and modulators of 2 or 3, in a row."""
    names = tuple(f"CAV{number:02}" for number in range(1, stations + 1))
    half = stations // 2
    runs = [
        ("line", Shares.REFERENCE, range(0, stations, 12)),
        ("water", Shares.COOLING, range(0, stations, 6)),
        ("rack", Shares.RACK, range(0, stations, 4)),
        ("pair", Shares.MODULATOR, range(0, half, 2)),
        ("triple", Shares.MODULATOR, range(half, stations, 3)),
    ]
    groups = [
        Group(f"{name}{number}", shares, names[start : start + starts.step])
        for name, shares, starts in runs
        for number, start in enumerate(starts, 1)
    ]
    return Layout(names, tuple(groups) if declared else ())


class Seconds:
    """`wanders` has one `Wander` for all values, or one for each of `KEYS`."""

    def __init__(self, stations=48, wanders=(WANDERS["simulator's"],), seed=0):
        self.rng = rng = np.random.default_rng(seed)
        shape = stations, len(KEYS)
        rms, correlation_s, self._noise, spread, self._swing = np.array(wanders).T
        rms = rms * spread ** rng.uniform(-1, 1, shape)
        self._keep = np.exp(-1 / (correlation_s * spread ** rng.uniform(-1, 1, shape)))
        self._kick = rms * np.sqrt(1 - self._keep**2)
        self._rate = math.tau / (3600 * 24 ** rng.uniform(0, 1, shape))
        self._phase = rng.uniform(0, math.tau, shape)
        # The linac has just been calibrated.
        self._state = np.zeros(shape)
        self.now_s = 0
        self._block = []
        self._changes = []
        self.offsets = np.zeros(shape)
        self.limits = np.tile(LIMITS, (stations, 1))
        self._sigmas = np.ones(shape) * np.hypot(self._noise, 0.02) * UNITS
        self._centres = np.zeros(shape)
        self.calibrations = dict.fromkeys(range(stations), 0)
        # The stations that give no reading.
        self.silent = np.zeros(stations, bool)

    def move(self, stations, key, size, over_s=1, after_s=0):
        """A step, or a ramp over `over_s`, of `size` minor limits."""
        start_s = self.now_s + after_s
        step = np.asarray(size) / over_s
        self._changes.append((start_s, start_s + over_s, list(stations), KEYS.index(key), step))

    def calibrate(self, stations):
        """Their present values become their zeros, and the changes to come are called off."""
        for at in stations:
            self.offsets[at] = -self._block[-1][at] if self._block else -self._state[at]
            self.calibrations[at] += 1
        self._changes = [each for each in self._changes if not set(each[2]) <= set(stations)]

    def next(self):
        self._changes = [each for each in self._changes if each[1] > self.now_s]
        for start_s, _, stations, column, step in self._changes:
            if start_s <= self.now_s:
                self.offsets[stations, column] += step
        self._block = self._block or self._wander()
        self.now_s += 1
        values = (self._block.pop() + self.offsets) * UNITS
        values[self.silent] = math.nan
        time_ns = self.now_s * 10**9
        return Snapshot(
            time_ns, values, self._sigmas, self._centres, self.limits, self.calibrations
        )

    def _wander(self):
        kicks, noise = self.rng.standard_normal((2, _BLOCK_S, *self._state.shape))
        block = kicks * self._kick
        for second in block:
            second += self._keep * self._state
            self._state = second.copy()
        block += noise * self._noise
        if self._swing.any():
            times_s = self.now_s + np.arange(_BLOCK_S)[:, None, None]
            block += self._swing * (
                np.sin(self._rate * times_s + self._phase) - np.sin(self._phase)
            )
        return list(block[::-1])
