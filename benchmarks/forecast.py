"""How well a ramp is forecast in the simulator's wander, and how often wander alone is.

python -m benchmarks.forecast [--seeds N]

Half an hour is a typical error, and no bound. In theory the wander moves even the best linear
forecast by 0.46 h rms, which leaves 73 % of them within half an hour.
"""

import argparse

import numpy as np

from llrfdiag.estimator.supervision.limits import symmetric_limits
from llrfdiag.hwsim.processes import HEALTHY, Processes
from llrfdiag.hwsim.settings import PAPER_CAVITY
from llrfdiag.ioc.history.forecast import find_trend, next_limit
from llrfdiag.ioc.history.week import WEEK

LIMITS = symmetric_limits(PAPER_CAVITY.half_bandwidth_hz)
NAMES = ("detuning_hz", "forward_drift_deg", "receiver_drift_deg")
# The correlation time of the simulator's drifts.
WANDER_H = 1 / 6


def wander(seed, minutes, each=1):
    """The simulator's healthy detuning and drifts, as means of `each` pulses a minute."""
    processes = Processes(HEALTHY, PAPER_CAVITY, 60 / each, np.random.default_rng(seed))
    processes.zero_drifts()
    pulses = np.array([processes.next_pulse(1)[:3, 0] for _ in range(minutes * each)])
    return dict(zip(NAMES, pulses.reshape(minutes, each, 3).mean(1).T, strict=True))


def as_week(minutes):
    """As the IOC has it: the last week, with NaN before the start."""
    return np.concatenate([np.full(WEEK, np.nan), minutes])[-WEEK:]


def hours_left(minutes, name="forward_drift_deg"):
    """The forecast at the end of a series, or infinity if there is none."""
    trend = find_trend(as_week(minutes))
    return np.inf if isinstance(trend, str) else next_limit(trend, LIMITS[name])[1]


def ramp(healthy_h, hours=6, rate=0.1):
    """Zero for a while, and then a ramp, which by default is four hours short of 1 degree."""
    return np.concatenate([np.zeros(60 * healthy_h), rate * np.arange(1, 60 * hours + 1) / 60])


def best_linear_errors(pieces, ahead_h=4, rate=0.1):
    """The errors in hours of the best unbiased linear forecast, and their expected rms.

    It is generalised least squares. Unlike the IOC, it is told when the ramp began and how the
    wander is correlated. Each piece is the wander in the minutes of one ramp.
    """
    hours = np.arange(1 - len(pieces[0]), 1) / 60
    covariance = HEALTHY.forward_wander_deg**2 * np.exp(-abs(hours - hours[:, None]) / WANDER_H)
    line = np.column_stack([np.ones_like(hours), hours])
    weighted = np.linalg.solve(covariance, line)
    spread, ahead = np.linalg.inv(line.T @ weighted), np.array([1, ahead_h])
    levels, rates = spread @ weighted.T @ np.transpose(pieces)
    errors = (rate * ahead_h - levels) / (rate + rates) - ahead_h
    return errors, np.sqrt(ahead @ spread @ ahead) / rate


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    seeds = range(100, 100 + parser.parse_args().seeds)
    weeks = [wander(seed, WEEK, 4) for seed in seeds]
    for healthy_h in (0, 24):
        course = ramp(healthy_h)
        pieces = [
            week[name][start : start + len(course)]
            for week in weeks
            for name in NAMES[1:]
            for start in range(0, 5 * 1800, 1800)
        ]
        errors = np.abs([hours_left(course + piece) - 4 for piece in pieces])
        print(
            f"ramp after {healthy_h} h: {np.isfinite(errors).mean():.0%} of {len(errors)} forecast,"
            f" {(errors <= 0.5).mean():.0%} within 0.5 h, median error {np.median(errors):.2f} h,"
            f" 95 % within {np.sort(errors)[len(errors) * 95 // 100]:.2f} h"
        )
        best, rms = best_linear_errors([piece[60 * healthy_h :] for piece in pieces])
        print(
            f"  the best linear forecast: {(abs(best) <= 0.5).mean():.0%} within 0.5 h,"
            f" median error {np.median(abs(best)):.2f} h; in theory {rms:.2f} h rms"
        )
    left = np.array(
        [
            hours_left(minutes[:end], name)
            for week in weeks
            for name, minutes in week.items()
            for end in (*range(180, 720, 5), *range(720, WEEK, 30))
        ]
    )
    print(
        f"healthy: {np.isfinite(left).sum()} forecasts in {len(left)} tries, {len(weeks)} weeks,"
        f" {(left < 24).sum()} under a day"
    )


if __name__ == "__main__":
    main()
