"""How well a link to a context PV is measured, and how often unrelated pairs are linked.

python -m benchmarks.context_link [--pairs N] [--first-seed N] [--span NAME...] [--only WORD]
"""

import argparse
import time
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.context_link import find_links
from llrfdiag.hwsim.gallery import DAY_S, gallery_temperature, low_pass, wander
from llrfdiag.hwsim.processes import HEALTHY

HOUR_S = 3600.0
# In degrees a kelvin.
COEFFICIENT = 0.1
# The series are drawn at this step, and averaged to the grid. The first days are left off.
FINE_S, SETTLING_DAYS = 200.0, 2
# The days, and the grid's step.
SPANS = {
    "3days": (3, 600.0),
    "week": (7, HOUR_S),
    "month": (30, HOUR_S),
    "2years": (730, HOUR_S),
}


class Draw:
    """The series of one seed."""

    def __init__(self, seed, days, step_s=HOUR_S):
        self.rng, self.days, self.step_s = np.random.default_rng(seed), days, step_s
        count = round((days + SETTLING_DAYS) * DAY_S / FINE_S)
        self.times_s = self.rng.uniform(0, 7 * DAY_S) + FINE_S * np.arange(count)
        self.size = round(days * DAY_S / step_s)

    def means(self, fine):
        return fine.reshape(-1, round(self.step_s / FINE_S)).mean(axis=1)[-self.size :]

    def wander(self, rms, correlation_s):
        return wander(self.rng, self.times_s.size, FINE_S, rms, correlation_s)

    def healthy(self):
        """A receiver's drift in the simulator."""
        return self.wander(HEALTHY.receiver_wander_deg, 600.0)

    def gallery(self):
        return gallery_temperature(self.rng, self.times_s)

    def follower(self, temperature, lag_s=None):
        lag_s = self.rng.uniform(0, 3 * HOUR_S) if lag_s is None else lag_s
        return self.healthy() + COEFFICIENT * low_pass(temperature, FINE_S, lag_s)

    def walk(self):
        """A random walk of 1 rms in a day."""
        return np.cumsum(self.rng.standard_normal(self.times_s.size)) * np.sqrt(FINE_S / DAY_S)

    def smooth(self):
        return low_pass(low_pass(self.wander(1, 2 * DAY_S), FINE_S, DAY_S), FINE_S, DAY_S / 2)

    def ramp(self):
        """It rises by 1 over the span, and bends."""
        return np.linspace(0, 1, self.times_s.size) ** self.rng.uniform(0.7, 2)

    def daily(self):
        """A cycle with any phase, whose size changes from day to day."""
        phase = 2 * np.pi * (self.times_s / DAY_S + self.rng.uniform())
        return np.cos(phase) * (1 + self.wander(0.2, DAY_S))

    def shifts(self):
        """1 in the working hours of weekdays."""
        days = self.times_s / DAY_S
        return 1.0 * ((days % 7 < 5) & (abs(days % 1 - 0.5) < 0.2))

    def steps(self, rms, count=3):
        at = self.rng.uniform(self.times_s[-1] - self.days * DAY_S, self.times_s[-1], count)
        return self.rng.normal(0, rms, count) @ (self.times_s > at[:, None])

    def with_outliers(self, series, rms):
        return series + (self.rng.random(self.size) < 0.01) * self.rng.normal(0, rms, self.size)

    def stretch(self, share):
        """A slice of the grid, of that share of it."""
        length = round(share * self.size)
        start = self.rng.integers(self.size - length)
        return slice(start, start + length)

    def with_gaps(self, series):
        series = np.where(self.rng.random(self.size) < 0.03, np.nan, series)
        for _ in range(3):
            series[self.stretch(0.05)] = np.nan
        return series


class Pair(NamedTuple):
    """On the grid. The PV in question is the one named "gallery"."""

    value: np.ndarray
    contexts: dict

    def link(self, step_s=HOUR_S):
        return find_links({"value": self.value}, self.contexts, step_s)["value"]["gallery"]


def pair(draw, value, temperature, **more):
    contexts = {"gallery": temperature, **more}
    return Pair(draw.means(value), {name: draw.means(each) for name, each in contexts.items()})


def plain(draw, more=0.0, lag_s=None):
    temperature = draw.gallery()
    return pair(draw, draw.follower(temperature, lag_s) + more, temperature)


def delayed(draw):
    temperature = draw.gallery()
    return pair(draw, draw.follower(np.roll(temperature, round(HOUR_S / FINE_S))), temperature)


def faults_and_gaps(draw):
    value, contexts = plain(draw, draw.steps(1.0) + draw.ramp())
    temperature = draw.with_gaps(draw.with_outliers(contexts["gallery"], 30))
    return Pair(draw.with_gaps(draw.with_outliers(value, 2)), {"gallery": temperature})


def poor_sensor(draw):
    """It reads in steps of 0.5 K, and is stuck for a fifth of the time."""
    temperature = draw.gallery()
    value, contexts = pair(draw, draw.follower(temperature), np.round(2 * temperature) / 2)
    stuck = draw.stretch(0.2)
    contexts["gallery"][stuck] = contexts["gallery"][stuck.start]
    return Pair(value, contexts)


def beside_a_like_pv(draw):
    temperature = draw.gallery()
    rack = temperature + draw.wander(0.7, 6 * HOUR_S)
    return pair(draw, draw.follower(temperature), temperature, rack=rack)


def two_causes(draw):
    temperature = draw.gallery()
    water = temperature / 2 + draw.wander(1.0, 6 * HOUR_S)
    return pair(draw, draw.follower(temperature) - 0.1 * water, temperature, water=water)


def one_shutdown(draw):
    """Both change in one stretch, and are unrelated otherwise."""
    value, contexts = pair(draw, draw.healthy(), draw.gallery())
    shutdown = draw.stretch(0.08)
    value[shutdown] += 0.5
    contexts["gallery"][shutdown] -= 5
    return Pair(value, contexts)


def unrelated_with_faults(draw):
    value, contexts = pair(draw, draw.healthy() + draw.steps(0.5) + draw.walk() / 5, draw.gallery())
    return Pair(draw.with_gaps(draw.with_outliers(value, 2)), contexts)


def off_at_night(draw):
    value, contexts = pair(draw, draw.walk(), draw.walk())
    return Pair(np.where(draw.means(draw.times_s / DAY_S % 1) < 0.4, np.nan, value), contexts)


def follows_a_like_pv(draw):
    value, contexts = beside_a_like_pv(draw)
    return Pair(value, {"gallery": contexts["rack"], "cause": contexts["gallery"]})


LINKED = {
    "healthy wander": plain,
    "and a linac's slower wander": lambda d: plain(d, d.wander(0.05, HOUR_S)),
    "and a random walk": lambda d: plain(d, 0.05 * d.walk()),
    "and a daily cycle of its own": lambda d: plain(d, 0.1 * d.daily()),
    "a lag of 8 h": lambda d: plain(d, lag_s=8 * HOUR_S),
    "a delay of 1 h too": delayed,
    "steps, ageing, outliers, gaps": faults_and_gaps,
    "a quantised sensor that sticks": poor_sensor,
    "beside a PV like it": beside_a_like_pv,
    "one of two causes": two_causes,
}
UNRELATED = {
    "healthy wander": lambda d: pair(d, d.healthy(), d.gallery()),
    "slow wander": lambda d: pair(d, d.healthy() + d.wander(0.1, DAY_S), d.gallery()),
    "two random walks": lambda d: pair(d, d.walk(), d.walk()),
    "two smooth wanders": lambda d: pair(d, d.healthy() + d.smooth(), d.smooth()),
    "two ramps": lambda d: pair(d, d.healthy() + d.ramp(), 5 * d.ramp() + d.wander(0.2, HOUR_S)),
    "two daily cycles": lambda d: pair(d, d.healthy() + 0.2 * d.daily(), d.gallery()),
    "two galleries": lambda d: pair(d, d.follower(d.gallery()), d.gallery()),
    "working hours": lambda d: pair(d, d.healthy() + 0.3 * d.shifts(), d.gallery() + d.shifts()),
    "steps, outliers, gaps": unrelated_with_faults,
    "random walks, off at night": off_at_night,
    "one shutdown": one_shutdown,
    "a PV like the cause": follows_a_like_pv,
}


def links(kind, seeds, days, step_s=HOUR_S):
    return [kind(Draw(seed, days, step_s)).link(step_s) for seed in seeds]


def linac_seconds():
    """The CPU time for a month of 48 stations, with 12 values and 2 PVs. One value has a link."""
    seconds = 0.0
    for seed in range(48):
        draw = Draw(seed, 30)
        value, contexts = beside_a_like_pv(draw)
        values = {str(key): draw.means(draw.healthy()) for key in range(11)} | {"linked": value}
        off = draw.stretch(0.02)
        for series in values.values():
            series[off] = np.nan
        began = time.process_time()
        find_links(values, contexts, HOUR_S)
        seconds += time.process_time() - began
    return seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=300)
    parser.add_argument("--first-seed", type=int, default=100_000)
    parser.add_argument("--span", nargs="+", choices=SPANS, default=["week", "month"])
    parser.add_argument("--only", default="", help="the kinds with this word in their name")
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + args.pairs)
    for span in args.span:
        print(f"{span + ', linked':34} found  within 10 %  in 3 sigmas  rms error  median sigma")
        for name, kind in LINKED.items():
            if args.only not in name:
                continue
            found = [link for link in links(kind, seeds, *SPANS[span]) if link.linked]
            print(f"  {name:31} {len(found) / len(seeds):6.1%}", end="" if found else "\n")
            if found:
                errors = np.array([link.coefficient for link in found]) / COEFFICIENT - 1
                sigmas = np.array([link.sigma for link in found]) / COEFFICIENT
                print(
                    f" {np.sum(abs(errors) < 0.1) / len(seeds):12.1%}"
                    f" {np.mean(abs(errors) < 3 * sigmas):12.1%}"
                    f" {np.sqrt(np.mean(errors**2)):10.1%} {np.median(sigmas):13.1%}"
                )
        print(f"{span + ', unrelated':34} linked of {len(seeds)}")
        for name, kind in UNRELATED.items():
            if args.only in name:
                # A link that names the true cause as one that fits as well is not wrong.
                tried = links(kind, seeds, *SPANS[span])
                print(f"  {name:31} {sum(link.linked and not link.alike for link in tried):6}")
    print(f"a month of 48 stations, 12 values and 2 PVs: {linac_seconds():.1f} s of CPU time")


if __name__ == "__main__":
    main()
