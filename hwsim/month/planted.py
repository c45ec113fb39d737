"""The five problems that a maintenance list should find, and the truth about them."""

import enum
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.quantities import QUANTITIES, Location
from llrfdiag.hwsim.gallery import low_pass
from llrfdiag.hwsim.month.plan import DAY, LIMITS, MINUTE_S, WEEK, Following, Move, Plan


class ProblemKind(enum.StrEnum):
    """Each comment says what `Problem.size` is."""

    # A receiver's drift that came at once, and stands: in degrees.
    STANDING = "standing"
    # A detuning on its way to its limit: in hertz a day.
    APPROACHING = "approaching"
    # A klystron's gain, which is calibrated anew before each alarm: its fall in all, in dB.
    AGEING = "ageing"
    # Arcs, of which some trip the station and others after it: their number.
    ARCING = "arcing"
    # A cable that the warmest hours of most days take past its limit: in degrees a kelvin.
    THERMAL = "thermal"


class Problem(NamedTuple):
    """One that was planted. `key` is that of the value which shows it."""

    cavity: str
    kind: ProblemKind
    key: str
    size: float
    # From the month's end, for one that approaches its minor limit.
    days_to_limit: float = math.nan

    @property
    def part(self) -> Location | None:
        return QUANTITIES[self.key].part


def plant_problems(plan: Plan, names: Sequence[str]) -> tuple[Problem, ...]:
    """One of each kind, at five stations."""
    kinds = (_standing, _approaching, _ageing, _arcing, _thermal)
    return tuple(plant(plan, name) for plant, name in zip(kinds, names, strict=True))


def _sign(plan: Plan) -> int:
    return int(plan.rng.choice([-1, 1]))


def _standing(plan: Plan, name: str) -> Problem:
    key, size = "receiver_drift_deg", _sign(plan) * plan.rng.uniform(1.5, 4.0)
    minute = plan.book(1, 12, 1).start
    plan.stations[name].moves.append(Move(key, (minute - 1, minute), (0, size)))
    return Problem(name, ProblemKind.STANDING, key, size)


def _approaching(plan: Plan, name: str) -> Problem:
    key, days, days_left = "detuning_hz", plan.rng.uniform(6, 15), plan.rng.uniform(2, 6)
    rate = _sign(plan) * LIMITS[key].high / (days + days_left)
    minutes = (plan.minutes - round(days * DAY), plan.minutes)
    plan.stations[name].moves.append(Move(key, minutes, (0, rate * days)))
    plan.stations[name].tuned = True
    return Problem(name, ProblemKind.APPROACHING, key, rate, days_left)


def _ageing(plan: Plan, name: str) -> Problem:
    """It has aged for a month at most, and was last calibrated within two days of the end."""
    key, station = "forward_gain_db", plan.stations[name]
    days, per_day = min(plan.minutes / DAY, 30), -plan.rng.uniform(0.02, 0.035)
    minutes = (plan.minutes - round(days * DAY), plan.minutes)
    station.moves.append(Move(key, minutes, (0, per_day * days)))
    # With the day that a free minute may take, that keeps it within its limit.
    every_days = 0.55 * LIMITS[key].low / per_day
    for before in np.arange(plan.rng.uniform(0.2, 1), days - 1, every_days):
        plan.calibrate(name, before + 0.9, before)
    return Problem(name, ProblemKind.AGEING, key, per_day * days)


def _arcing(plan: Plan, name: str) -> Problem:
    """It began three weeks ago at most, and is worst in the last."""
    rng, station = plan.rng, plan.stations[name]
    for week in range(min(3, plan.minutes // WEEK)):
        for _ in range(rng.integers(8, 20) // (week + 1)):
            station.arcs[plan.book(1, 7 * (week + 1), 7 * week).start] = plan.draw_arc()
        for _ in range(rng.integers(3, 6) // (week + 1)):
            plan.trip(name, 7 * (week + 1), 7 * week)
    return Problem(name, ProblemKind.ARCING, "loaded_q_change_percent", len(station.arcs))


def _thermal(plan: Plan, name: str) -> Problem:
    """It was calibrated in the cold, so that five of the last seven days take it past its limit."""
    rng = plan.rng
    key = str(rng.choice(["receiver_drift_deg", "forward_monitor_drift_deg"]))
    per_kelvin, lag_s = rng.uniform(0.35, 0.55), rng.uniform(0.5, 2) * 3600
    peaks = low_pass(plan.temperature, MINUTE_S, lag_s)[-WEEK:].reshape(-1, DAY).max(axis=1)
    zero_celsius = np.sort(peaks)[2] - 1.1 * LIMITS[key].high / per_kelvin
    per_kelvin *= _sign(plan)
    plan.stations[name].following.append(Following(key, per_kelvin, lag_s, float(zero_celsius)))
    return Problem(name, ProblemKind.THERMAL, key, per_kelvin)
