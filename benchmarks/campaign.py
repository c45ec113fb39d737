"""How often faults are placed exactly: `python -m benchmarks.campaign`.

The plant is the imperfect one at noise 1e-3, self-calibrated, with beam in half the pulses.
Every pulse is judged by itself, so `confirm_pulses` hides nothing.

Sizes are drawn anew for each pulse, from 1.5 to 8 times the minor limit and of either sign. But
loaded Q only falls, and compression only rises, to 4 times. A pulse is exact if the injected parts,
and no others, are past their limits. Pairs with a monitor are phase faults, and other pairs can
give the same data. Where the loaded Q falls by three quarters, too little transient is left to
check a monitor, which is then INVALID.

Twenty more stations have a reference channel, and each its own calibration. Their faults are 1.5 to
8 degrees, and a pulse counts if that part alone is blamed, with the right cause.
"""

import argparse
import itertools
import math
from collections import Counter

import numpy as np

from benchmarks.bench import HEADLINES, Bench
from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.result import Status
from llrfdiag.estimator.supervision.advice import describe
from llrfdiag.estimator.supervision.limits import LOCATION_OF, faults
from llrfdiag.hwsim.settings import IMPERFECT

DISTORTION, REFERENCE = "forward_distortion_percent", "reference_drift_deg"
# The simulator's three causes of distortion, and about how much of each gives 1 % on this plant.
DISTORTIONS = {
    "droop_deg_per_ms": math.degrees(0.01) * math.sqrt(12) / 0.95,
    "ripple_deg": math.degrees(0.01) * math.sqrt(2),
    "compression_percent": 2.0,
}
# Each fault that the simulator injects, and the part to blame for it.
_APART = (DISTORTION, REFERENCE, "beam_phase_drift_deg")
PART_OF = {name: part for name, part in LOCATION_OF.items() if name not in _APART}
PHASES = [name for name in PART_OF if not name.endswith("_db")]
PART_OF |= dict.fromkeys(DISTORTIONS, LOCATION_OF[DISTORTION])
SINGLES = [(name,) for name in PART_OF]
PAIRS = [pair for pair in itertools.combinations(PHASES, 2) if "monitor" in "".join(pair)]
# With a reference input: each fault, the part to blame, and the cause that must be named.
REFERENCED = {
    "oscillator_drift_deg": (Location.REFERENCE, "oscillator"),
    "reference_cable_drift_deg": (Location.REFERENCE, "cable"),
    "forward_drift_deg": (Location.FORWARD_CHAIN, ""),
    "receiver_drift_deg": (Location.RECEIVER_CHAIN, ""),
}
STATIONS = 20


def draw(bench, name, rng):
    """1.5 to 8 times the minor limit. A loaded Q that rose so far would need negative losses."""
    sign = -1 if name == "loaded_q_change_percent" else rng.choice((-1, 1))
    if name == "compression_percent":
        # An amplifier only loses gain, and with much more of it could not fill the cavity.
        return rng.uniform(1.5, 4) * DISTORTIONS[name] * bench.limits[DISTORTION].high
    if name in DISTORTIONS:
        return sign * rng.uniform(1.5, 8) * DISTORTIONS[name] * bench.limits[DISTORTION].high
    return sign * rng.uniform(1.5, 8) * bench.limits[REFERENCE if name in REFERENCED else name].high


def trial(names, pulses, seed):
    """Counts of: each location blamed, `exact`, `rejected`, and `named` as another cause."""
    bench, rng = Bench(hardware=IMPERFECT, noise=1e-3, seed=seed), np.random.default_rng(seed)
    wanted, counts = {PART_OF[name] for name in names}, Counter()
    for _ in range(pulses):
        bench.station.inject(**{name: draw(bench, name, rng) for name in names})
        diagnosis, _ = bench.next()
        blamed = faults(diagnosis, bench.limits)
        counts.update(blamed)
        if diagnosis.status is not Status.OK:
            counts["rejected"] += 1
        elif set(blamed) == wanted:
            counts["exact"] += 1
        else:
            others = describe(blamed, diagnosis, bench.limits).split("The same data")[1:]
            words = [location.replace("_", " ") for location in wanted]
            counts["named"] += any(all(word in other for word in words) for other in others)
    return counts


def placed_with_reference(bench, name, pulses, seed=0):
    """In how many pulses this fault alone is blamed, with its cause."""
    rng, (part, cause), count = np.random.default_rng(seed), REFERENCED[name], 0
    for _ in range(pulses):
        bench.station.inject(**{name: draw(bench, name, rng)})
        diagnosis, _ = bench.next()
        count += faults(diagnosis, bench.limits) == [part] and diagnosis.reference_cause == cause
    return count


def print_referenced(pulses, seed):
    """On `STATIONS` stations with their own calibrations, each with a quarter of `pulses`."""
    print("\n| With a reference | Placed, with its cause |\n|---|---|")
    each, placed = max(1, pulses // 4), Counter()
    for own in range(seed, seed + STATIONS):
        bench = Bench(channels=5, hardware=IMPERFECT, noise=1e-3, seed=own)
        for name in REFERENCED:
            placed[name] += placed_with_reference(bench, name, each, own)
            bench.station.inject(**{name: 0})
    for name in REFERENCED:
        print(f"| `{name}` | {placed[name]} of {each * STATIONS} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pulses", type=int, default=10_000, help="for each fault")
    parser.add_argument("--healthy", type=int, default=432_000, help="pulses without a fault")
    args = parser.parse_args()

    parts = [location for location in Location if location in PART_OF.values()]
    heads = [f"`{location}`" for location in parts]
    print("| Injected | Exact |", " | ".join(heads), "| Rejected |")
    print("|---" * (len(heads) + 3) + "|")
    cases = [(names, args.pulses) for names in (*SINGLES, HEADLINES)] + [((), args.healthy)]
    for seed, (names, pulses) in enumerate(cases):
        counts = trial(names, pulses, seed)
        title = ", ".join(f"`{name}`" for name in names) or f"nothing, {pulses} pulses"
        cells = " | ".join(str(counts[key]) for key in (*parts, "rejected"))
        print(f"| {title} | {100 * counts['exact'] / pulses:.2f} % | {cells} |", flush=True)

    print("\n| Pair | Exact | Not exact, but the text names the true pair |\n|---|---|---|")
    for seed, names in enumerate(PAIRS, start=100):
        counts = trial(names, args.pulses, seed)
        title = " and ".join(f"`{LOCATION_OF[name]}`" for name in names)
        exact, named = (100 * counts[key] / args.pulses for key in ("exact", "named"))
        print(f"| {title} | {exact:.1f} % | {named:.1f} % |", flush=True)

    print_referenced(args.pulses, seed=200)


if __name__ == "__main__":
    main()
