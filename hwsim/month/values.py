"""A station's alarmed values in each minute."""

from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.model import BoolArray, FloatArray
from llrfdiag.estimator.quantities import ALARMED, QUANTITIES
from llrfdiag.hwsim.gallery import low_pass, wander
from llrfdiag.hwsim.month.plan import CAVITY, MINUTE_S, Plan, StationPlan
from llrfdiag.hwsim.processes import HEALTHY

KEYS = tuple(quantity.key for quantity in ALARMED)
# By a value's unit: the rms and the correlation time of a healthy station's wander.
_WANDER = {
    "Hz": (HEALTHY.detuning_thermal * CAVITY.half_bandwidth_hz, 120.0),
    "deg": (HEALTHY.receiver_wander_deg, 600.0),
    "dB": (0.005, 1800.0),
    "%": (0.1, 600.0),
}
# A value's scatter from pulse to pulse, as a share of its wander.
PULSE_NOISE = np.array([0.4 * _WANDER[quantity.unit][0] for quantity in ALARMED])
# A calibration is no zero of this one.
_ABSOLUTE = "detuning_hz"
# The stations have no such input.
_UNKNOWN = [row for row, quantity in enumerate(ALARMED) if quantity.channel]


class Values(NamedTuple):
    """What a station measures."""

    # [`KEYS`, minute], against the calibration in force, and NaN while nothing is measured.
    shown: FloatArray
    # What each calibration took as zero, by its minute.
    zeroed: dict[int, dict[str, float]]
    # By minute.
    rf_off: BoolArray
    running: BoolArray


def draw_values(plan: Plan, station: StationPlan, rng: np.random.Generator) -> Values:
    minutes = np.arange(plan.minutes)
    shown = np.array([wander(rng, plan.minutes, MINUTE_S, *_WANDER[it.unit]) for it in ALARMED])
    shown[_UNKNOWN] = np.nan
    bias = HEALTHY.detuning_bias * CAVITY.half_bandwidth_hz
    shown[KEYS.index(_ABSOLUTE)] += rng.uniform(-bias, bias) * (not station.tuned)
    for move in station.moves:
        shown[KEYS.index(move.key)] += np.interp(minutes, move.minutes, move.sizes)
    for it in station.following:
        followed = low_pass(plan.temperature, MINUTE_S, it.lag_s) - it.zero_celsius
        shown[KEYS.index(it.key)] += it.per_kelvin * followed
    unsigned = [not QUANTITIES[key].signed for key in KEYS]
    shown[unsigned] = abs(shown[unsigned])
    relative = [row for row, key in enumerate(KEYS) if key != _ABSOLUTE and not unsigned[row]]
    zeroed = {}
    for minute in sorted(station.calibrations):
        zeros = shown[relative, minute]
        shown[relative, minute:] -= zeros[:, None]
        known = zip(relative, zeros.tolist(), strict=True)
        zeroed[minute] = {KEYS[row]: zero for row, zero in known if row not in _UNKNOWN}
    rf_off, running = _within(station.rf_off, plan.minutes), ~_within(plan.outages, plan.minutes)
    shown[:, rf_off | ~running] = np.nan
    return Values(shown, zeroed, rf_off, running)


def _within(spans: list[range], minutes: int) -> BoolArray:
    within = np.zeros(minutes, bool)
    for span in spans:
        within[span.start : span.stop] = True
    return within
