"""What happens in a healthy month, and must not head a maintenance list."""

from collections.abc import Sequence

from llrfdiag.estimator.linac.layout import Shares
from llrfdiag.hwsim.gallery import MEAN_CELSIUS, low_pass
from llrfdiag.hwsim.month.plan import DAY, HOUR, LIMITS, MINUTE_S, WEEK, Following, Move, Plan

# Without RF the gallery cools by so much, with this time constant.
_COOLING_K, _COOLING_S = 2.0, 2 * 3600.0
# The shares of the stations that follow the temperature, and that are calibrated as a routine.
_FOLLOWING_SHARE, _CALIBRATED_SHARE = 1 / 3, 1 / 4
# The range of each value's coefficient, for each kelvin. None reaches a limit by it.
_HARMLESS = {
    "receiver_drift_deg": (0.03, 0.1),
    "forward_monitor_drift_deg": (0.03, 0.1),
    "detuning_hz": (30.0, 100.0),
}


def add_routine(plan: Plan, healthy: Sequence[str]) -> None:
    """Each kind comes in the last week. Those of one station go to the `healthy` ones."""
    rng = plan.rng
    arcing, brief, *_ = map(str, rng.permutation(healthy))
    plan.outages.append(plan.book(int(rng.integers(3, 20)), 7))
    plan.stations[arcing].arcs[plan.book(1, 7).start] = plan.draw_arc()
    size = rng.choice([-1, 1]) * rng.uniform(1.3, 1.8) * LIMITS["forward_drift_deg"].high
    span = plan.book(int(rng.integers(5, 30)), 7, 1)
    plan.stations[brief].moves.append(Move.excursion("forward_drift_deg", span, size))
    for week in range(plan.minutes // WEEK):
        plan.trip(None, 7 * (week + 1), 7 * week)
    _add_common_move(plan)
    for name in healthy:
        station = plan.stations[name]
        if rng.random() < _CALIBRATED_SHARE:
            plan.calibrate(name, plan.minutes / DAY)
        if rng.random() < _FOLLOWING_SHARE:
            key = str(rng.choice(list(_HARMLESS)))
            per_kelvin = float(rng.choice([-1, 1]) * rng.uniform(*_HARMLESS[key]))
            lag_s = rng.uniform(0, 3 * 3600)
            station.following.append(Following(key, per_kelvin, lag_s, MEAN_CELSIUS))


def add_maintenance_day(plan: Plan) -> None:
    """No station has RF for 8 to 12 hours of the last week."""
    off = plan.book(int(plan.rng.integers(8 * HOUR, 12 * HOUR)), 6, 3)
    for station in plan.stations.values():
        station.rf_off.append(off)
    cooling = 0 * plan.temperature
    cooling[off.start : off.stop] = _COOLING_K
    plan.temperature -= low_pass(cooling, MINUTE_S, _COOLING_S)


def _add_common_move(plan: Plan) -> None:
    """The cooling water of one group detunes its cavities for some hours, past their limit."""
    groups = [group for group in plan.layout.groups if group.shares is Shares.COOLING]
    names = groups[plan.rng.integers(len(groups))].cavities
    size = plan.rng.choice([-1, 1]) * plan.rng.uniform(1.1, 1.4) * LIMITS["detuning_hz"].high
    span = plan.book(int(plan.rng.integers(HOUR, 4 * HOUR)), 7, 1)
    plan.common.append((names, move := Move.excursion("detuning_hz", span, size)))
    for name in names:
        plan.stations[name].moves.append(move)
