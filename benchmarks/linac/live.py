"""The linac with real processes: `python -m benchmarks.linac.live`.

The simulator, two shards and `run --linac` all run on this host. After some cascades one shard is
killed, and the rest is scored on what the other still sees.
"""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.live.rig import cpu_time_s
from llrfdiag.hwsim.station import cavity_names
from tests.linac.rig import SHARDED, TRIP_PV, Site, saved_pulses

_CAUSES = ("Arc", "Quench", "Command", "Forward", "Detuning")
# The shard that is left has six stations of each group.
_GROUP = 12
_PATIENCE_S = 60


def _groups(names):
    return {
        f"{shares}{start // _GROUP + 1}": {"shares": shares, "cavities": names[start:][:_GROUP]}
        for start in range(0, len(names) - _GROUP + 1, _GROUP)
        for shares in ("cooling", "modulator", "rack")
    }


def _after(site, suffix, wanted):
    """The PV's value once it is as wanted, or "" if it never is."""
    try:
        return site.linac.wait(suffix, wanted, _PATIENCE_S)
    except AssertionError:
        return ""


def _cascade(site, rng, first, served):
    """Whether the story is right, and whether the file has the same pulses of all `served`."""
    site.sim.put("LINAC:FOLLOWERS", int(rng.integers(2, 6)))
    site.sim.put("LINAC:FOLLOWERS:LATE", int(rng.integers(2)))
    site.sim.put("LINAC:FOLLOWERS:CAUSE", int(rng.integers(3)))
    site.sim.put("LINAC:FOLLOWERS:DELAY", rng.uniform(10, 40))
    site.cascade(first, _CAUSES[rng.integers(len(_CAUSES))], rng.uniform(400, 650))
    _after(site, "CAPTURE:TEXT", lambda text: "Gathering" not in text)
    named, text, path = (site.linac.get(f"TRIP:{it}") for it in ("FIRST", "TEXT", "FILE"))
    right = named == first if first in served else "may have been first" in text
    right &= ("SHARD2" in text) == (served != site.names)
    if not right:
        print(f"  {first} went first, and the IOC said: {text}", flush=True)
    stamps = saved_pulses(path) if path else {}
    site.clear(served)
    # A storm of trips gets only so many files.
    whole = list(stamps) == served and len(set(stamps.values())) == 1 if path else None
    return right, whole


def _shared_step(site, group):
    site.sim.put(f"LINAC:SHIFT:{group}", 0.5)
    return bool(_after(site, "COMMON:TEXT", lambda text: f"group {group}" in text))


def _beam_step(site, first):
    site.sim.put(f"LINAC:BEAM_STEP:{first}", 2)
    named = _after(site, "BEAM:FIRST", bool)
    site.sim.put(f"LINAC:BEAM_STEP:{first}", 0)
    _after(site, "BEAM:FIRST", "")
    return named == first


def _score(what, trial, cases):
    outcomes, times_s = [], []
    for case in cases:
        began_s = time.monotonic()
        outcomes.append(trial(case))
        times_s.append(time.monotonic() - began_s)
    if isinstance(outcomes[0], tuple):
        files = [whole for _, whole in outcomes if whole is not None]
        what += f" (the same pulses of all in {sum(files)} of {len(files)} files)"
        outcomes = [right for right, _ in outcomes]
    each = f"{statistics.median(times_s):.0f} s a trial"
    print(f"{sum(outcomes)} of {len(outcomes)}: {what}; {each}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stations", type=int, default=48)
    parser.add_argument("--rate", type=float, default=10, help="pulses a second")
    parser.add_argument("--trials", type=int, default=8)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rng, names = np.random.default_rng(args.seed), list(cavity_names(args.stations))
    groups, left, dead = _groups(names), names[::2], names[1::2]
    keys = {"linac": {"trip_pv": TRIP_PV, "groups": groups}, "sim": ("--seed", args.seed)}

    def drawn(choices, count=args.trials):
        return rng.permutation(choices)[:count].tolist()

    with (
        tempfile.TemporaryDirectory() as folder,
        Site(Path(folder), SHARDED, args.stations, args.rate, **keys) as site,
    ):
        began = time.monotonic(), cpu_time_s(site.processes["linac"])
        site.learn()
        load = (cpu_time_s(site.processes["linac"]) - began[1]) / (time.monotonic() - began[0])
        print(f"{len(names)} stations at {args.rate:g} Hz; the linac takes {load:.1%} of a core")
        missed = [site.station(it).get("MISSED") for it in left]
        _score("first station", lambda it: _cascade(site, rng, it, names), drawn(names))
        site.processes["two"].kill()
        print("Killed:", site.linac.says("MISSING:TEXT", "is down"))
        _score("first station", lambda it: _cascade(site, rng, it, left), drawn(left))
        doubted = "a first station in the dead shard is left open"
        _score(doubted, lambda it: _cascade(site, rng, it, left), drawn(dead, 3))
        print(f"Common causes so far: {len(site.events('common'))}")
        _score(
            "first station of a 2 degree beam step",
            lambda it: site.learn(left) or _beam_step(site, it),
            drawn(left),
        )
        _score(
            "the group of a shared step of half a limit",
            lambda it: site.learn(left) or _shared_step(site, it),
            drawn(list(groups)),
        )
        lost = sum(site.station(it).get("MISSED") for it in left) - sum(missed)
        skipped = "skipping pulses" in site.simulator.stderr
        print(f"Pulses missed: {lost}.", "The simulator skipped some." * skipped)


if __name__ == "__main__":
    main()
