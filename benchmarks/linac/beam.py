"""How often the first station of a drift of the beam's phase is named, and its cause.

python -m benchmarks.linac.beam {waveforms,seconds} [--seed N] [--linacs N]
"""

import argparse
from collections import Counter

import numpy as np

from benchmarks.linac.seconds import WANDERS, Seconds, layout
from benchmarks.linac.waveforms import Waveforms
from llrfdiag.estimator.linac.beam import BeamOrigin
from llrfdiag.estimator.linac.readings import BEAM

STEP_DEG = 2.0
# What is injected at one station, and the words that name it. None: the line slips from there on.
CAUSES = {
    None: "inspect its reference tap",
    "reference_tap_drift_deg": "inspect its reference tap",
    "receiver_drift_deg": "inspect its pickup cable",
    "oscillator_drift_deg": "inspect its local oscillator",
}


def step_and_clear(bench, origin, first, cause, size_deg):
    """The status 12 s after a step that follows 15 s of health, and the first stations told."""
    linac = bench.linac
    for _ in range(15):
        origin.step(bench.next())
    if cause:
        linac.stations[first].inject(**{cause: size_deg})
    else:
        linac.turn_beam(first, size_deg)
    statuses = [origin.step(bench.next()) for _ in range(12)]
    linac.clear()
    linac.stations[first].inject(**({cause: 0.0} if cause else {}))
    return statuses[-1], [event.cavities[0] for each in statuses for event in each.events]


def waveforms(seeds):
    """Each cause at a random station, with electrons and then with protons."""
    counts = Counter()
    for seed in seeds:
        bench, rng = Waveforms(48, seed), np.random.default_rng(seed)
        origin = BeamOrigin(bench.linac.layout)
        for bench.linac.phase_advance_deg in (0.0, 20.0):
            for cause, words in CAUSES.items():
                first = str(rng.choice(bench.linac.layout.cavities))
                size_deg = rng.choice([-1, 1]) * STEP_DEG
                status, told = step_and_clear(bench, origin, first, cause, size_deg)
                right = status.first == first and told == [first]
                counts.update(steps=1, first=right, cause=right and words in status.text)
                if not (right and words in status.text):
                    print(f"  seed {seed}, {cause} at {first}, told {told}: {status.text}")
    print(
        "Of {steps} steps, {first} had the right station, {cause} also its cause".format(**counts)
    )


def _trial(wander, seed, healthy_s, over_s):
    """The drift is at one station, the same from there on, or oscillating from there on."""
    linac = Seconds(48, [wander], seed)
    rng, origin = linac.rng, BeamOrigin(layout())
    first, sign = int(rng.integers(48)), rng.choice([-1, 1])
    after = np.arange(48 - first)
    shape = [after == 0, after >= 0, np.cos(np.radians(20) * after)][rng.integers(3)]
    linac.move(first + after, BEAM, sign * STEP_DEG * shape, over_s, healthy_s)
    for _ in range(healthy_s + over_s + 10):
        status = origin.step(linac.next())
    return status.first == layout().cavities[first]


def seconds(seeds):
    cases = {"a step after 8 s": (8, 1), "a step after 5 min": (300, 1), "a ramp": (300, 300)}
    for number, (name, wander) in enumerate(WANDERS.items()):
        cells = []
        for words, times_s in cases.items():
            right = [_trial(wander, [seed, number, *times_s], *times_s) for seed in seeds]
            cells.append(f"{np.mean(right):4.0%} of {words}")
        print(f"{name:12} {len(seeds)} linacs:", ", ".join(cells), flush=True)


def main():
    parts = {part.__name__: part for part in (waveforms, seconds)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seed", type=int, default=2000, help="the first linac's")
    parser.add_argument("--linacs", type=int, default=1)
    options = parser.parse_args()
    parts[options.part](range(options.seed, options.seed + options.linacs))


if __name__ == "__main__":
    main()
