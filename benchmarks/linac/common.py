"""How often a shared move is named, and how often a common cause is found where there is none.

python -m benchmarks.linac.common {steps,ramps,week,waveforms,speed} [--seed N] [--linacs N]

All runs but `waveforms` use simulated readings of 48 stations, without waveforms. `steps` and
`ramps` move six stations by half a limit, in each kind of wander, with and without declared groups.
`week` has only independent wander, outages and 48 single faults a day, so any finding is false.
"""

import argparse
import re
import time

import numpy as np

from benchmarks.linac.seconds import WANDERS, Seconds, layout
from benchmarks.linac.waveforms import Waveforms
from llrfdiag.estimator.linac.beam import BeamOrigin
from llrfdiag.estimator.linac.common import CommonCauses
from llrfdiag.estimator.linac.readings import BEAM, KEYS, Reading, snapshot
from llrfdiag.estimator.supervision.limits import symmetric_limits

_KEYS = [key for key in KEYS if key != BEAM]
_HOUR_S, _DAY_S = 3600, 86400


def _is_named(event, group, declared):
    """With groups, that one and no other is named. Without, exactly its stations are listed."""
    if declared:
        return re.findall(r"of groups? (\w+(?: and)?)", event.text) == [group.name]
    return event.cavities == group.cavities


def shared(wander, seed, healthy_s, over_s, wait_s):
    """One linac, in which each value moves by half a limit in some group of six: a trial each.

    For each of with and without declared groups, each trial's (found, named, seconds until found).
    """
    seconds = Seconds(48, [wander], seed)
    sixes = [group for group in layout().groups if len(group.cavities) == 6]
    chosen = {key: sixes[seconds.rng.integers(len(sixes))] for key in _KEYS}
    for key, group in chosen.items():
        stations = map(layout().cavities.index, group.cavities)
        seconds.move(stations, key, seconds.rng.choice([-0.5, 0.5]), over_s, healthy_s)
    finders = {declared: CommonCauses(layout(48, declared)) for declared in (True, False)}
    first, last = {}, {}
    for _ in range(healthy_s + over_s + wait_s):
        second = seconds.next()
        for declared, finder in finders.items():
            for event in finder.step(second).events:
                for key in event.values:
                    first.setdefault((declared, key), seconds.now_s - healthy_s)
                    last[declared, key] = _is_named(event, chosen[key], declared)
    return [
        [(trial in first, last.get(trial, False), first.get(trial, np.nan)) for trial in trials]
        for trials in ([(declared, key) for key in _KEYS] for declared in finders)
    ]


def _table(cases, seeds):
    for words, times_s in cases.items():
        print(f"{words}, {len(seeds) * len(_KEYS)} trials. With groups | without:")
        for number, (name, wander) in enumerate(WANDERS.items()):
            runs = [shared(wander, [seed, number, *times_s], *times_s) for seed in seeds]
            cells = []
            for found, named, after_s in np.concatenate(runs, axis=1).transpose(0, 2, 1):
                median_s = np.median(after_s[found > 0]) if found.any() else np.nan
                cells.append(
                    f"found {found.mean():4.0%} named {named.mean():4.0%} {median_s:5.0f} s"
                )
            print(f"  {name:12}", " | ".join(cells), flush=True)


def steps(seeds):
    _table({"A step after 8 s": (8, 1, 10), "A step after 10 min": (600, 1, 60)}, seeds)


def ramps(seeds):
    cases = {
        "A ramp of 5 min after 30 min": (1800, 300, 300),
        "A ramp of 3 h after 3 h": (3 * _HOUR_S, 3 * _HOUR_S, _HOUR_S),
    }
    _table(cases, seeds)


def unshared(seed, duration_s, faults_per_day=48):
    """Each second's new common causes, in wander, single faults, outages and calibrations.

    The values take the kinds of wander in turn. A fault is a step, or a ramp of up to 4 hours, of
    0.3 to 5 limits. Within 8 hours it is repaired.
    """
    wanders = list(WANDERS.values())
    seconds = Seconds(48, [wanders[(at + seed) % len(wanders)] for at in range(len(KEYS))], seed)
    rng, finder = seconds.rng, CommonCauses(layout())
    faults = rng.poisson(faults_per_day * duration_s / _DAY_S)
    due = {int(start_s): None for start_s in rng.integers(duration_s, size=faults)}
    for now_s in range(duration_s):
        if now_s in due:
            station, key = [rng.integers(48)], rng.choice(_KEYS)
            size = rng.choice([-1, 1]) * 0.3 * (5 / 0.3) ** rng.random()
            over_s = 1 if rng.random() < 0.5 else round((4 * _HOUR_S) ** rng.uniform(0.3, 1))
            seconds.move(station, key, size, over_s)
            seconds.move(station, key, -size, 1, over_s + round((8 * _HOUR_S) ** rng.random()))
        # Every 6 hours a shard of 12 is down for a while, and every day six are calibrated.
        if now_s % (6 * _HOUR_S) == _HOUR_S:
            start, back_s = 12 * rng.integers(4), now_s + round(_HOUR_S ** rng.random())
            seconds.silent[start : start + 12] = True
        elif seconds.silent.any() and now_s >= back_s:
            seconds.silent[:] = False
        if now_s % _DAY_S == _DAY_S // 2:
            seconds.calibrate(6 * rng.integers(8) + np.arange(6))
        yield [event for event in finder.step(seconds.next()).events if event.severity]


def week(seeds):
    for seed in seeds:
        count = 0
        for now_s, events in enumerate(unshared(seed, 7 * _DAY_S), 1):
            count += len(events)
            for event in events:
                print(f"  at {now_s} s: {event.text}", flush=True)
            if now_s % _DAY_S == 0:
                print(f"Seed {seed}: {count} common causes by day {now_s // _DAY_S}", flush=True)


def waveforms(seeds):
    """Each reference line in turn steps by half a limit, and comes back."""
    results, others = [], 0
    for seed in seeds:
        bench = Waveforms(48, seed)
        declared = bench.linac.layout
        finders = CommonCauses(declared), CommonCauses(declared._replace(groups=()))
        for group in (each for each in declared.groups if len(each.cavities) == 6):
            events = [], []
            for size, duration_s in ((0, 8), (0.5, 10)):
                bench.linac.shift(group.name, size)
                for _ in range(duration_s):
                    second = bench.next()
                    for found, finder in zip(events, finders, strict=True):
                        found += [each for each in finder.step(second).events if each.severity]
            bench.linac.clear()
            named = [[_is_named(each, group, not at) for each in events[at]] for at in (0, 1)]
            results.append([any(each) for each in named])
            others += sum(each.count(False) for each in named)
    with_groups, without = np.sum(results, axis=0)
    print(f"Of {len(results)} steps, {with_groups} were named with groups and {without} without")
    print(f"Other findings: {others}")


def speed(seeds):
    limits = symmetric_limits(25e3)
    bands, count = [limits[key] for key in KEYS], 300
    for stations in (48, 1000):
        linac, seconds = layout(stations), Seconds(stations, seed=seeds[0])
        common, beam, spent_s = CommonCauses(linac), BeamOrigin(linac), []
        seconds.move(range(stations), _KEYS[1], 0.5, after_s=count - 20)
        for _ in range(count):
            second = seconds.next()
            rows = zip(linac.cavities, second.values.tolist(), second.sigmas.tolist(), strict=True)
            readings = {name: Reading(values, sigmas, bands, 0) for name, values, sigmas in rows}
            start_s = time.process_time()
            second = snapshot(linac, second.time_ns, readings)
            common.step(second), beam.step(second)
            spent_s.append(time.process_time() - start_s)
        usual, most = 1e3 * np.median(spent_s), 1e3 * max(spent_s)
        print(f"{stations} stations: {usual:.1f} ms a second, at most {most:.0f} ms as all move")


def main():
    parts = {part.__name__: part for part in (steps, ramps, week, waveforms, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seed", type=int, default=2000, help="the first linac's")
    parser.add_argument("--linacs", type=int, default=1)
    options = parser.parse_args()
    parts[options.part](range(options.seed, options.seed + options.linacs))


if __name__ == "__main__":
    main()
