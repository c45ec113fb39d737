"""How often the first station of a drift of the beam's phase is named, and its cause.

python -m benchmarks.linac.beam {waveforms,seconds} [--seed N] [--linacs N]
"""

import argparse
import itertools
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


def step_and_clear(bench, first, cause, size_deg):
    """The status 8 s after a step that follows 8 s of health, and the first stations told.

    The analysis starts anew, or steps that come and go so often would be an interleaved beam.
    """
    linac, origin = bench.linac, BeamOrigin(bench.linac.layout)
    bench.restart()
    for _ in range(8):
        origin.step(bench.next())
    if cause:
        linac.stations[first].inject(**{cause: size_deg})
    else:
        linac.turn_beam(first, size_deg)
    statuses = [origin.step(bench.next()) for _ in range(8)]
    linac.clear()
    if cause:
        linac.stations[first].inject(**{cause: 0.0})
    return statuses[-1], [event.cavities[0] for each in statuses for event in each.events]


def waveforms(seeds):
    """Each cause at random stations, with electrons and with protons, at one pulse a second."""
    counts = Counter()
    for seed in seeds:
        bench, rng = Waveforms(48, seed, repetition_hz=1), np.random.default_rng(seed)
        bench.linac.beam_share = 1.0
        for advance_deg, cause, sign in itertools.product((0.0, 20.0), CAUSES, (1, -1) * 2):
            bench.linac.phase_advance_deg = advance_deg
            first = str(rng.choice(bench.linac.layout.cavities))
            status, told = step_and_clear(bench, first, cause, sign * STEP_DEG)
            right = status.first == first and told == [first]
            named = right and CAUSES[cause] in status.text
            counts.update(steps=1, first=right, cause=named)
            if not named:
                print(f"  seed {seed}, {cause} at {first}, told {told}: {status.text}")
    print(
        "Of {steps} steps, {first} had the right station, {cause} also its cause".format(**counts)
    )


def _trial(wander, seed, healthy_s, over_s):
    """The drift is at one station, the same from there on, or oscillating from there on.

    Each station has wandered since its calibration.
    """
    linac = Seconds(48, [wander], seed)
    rng, origin = linac.rng, BeamOrigin(layout())
    linac.offsets += rng.normal(0, wander.rms, linac.offsets.shape)
    first, sign = int(rng.integers(48)), rng.choice([-1, 1])
    after = np.arange(48 - first)
    shape = [after == 0, after >= 0, np.cos(np.radians(20) * after)][rng.integers(3)]
    linac.move(first + after, BEAM, sign * STEP_DEG * shape, over_s, healthy_s)
    for _ in range(healthy_s + over_s + 10):
        status = origin.step(linac.next())
    return status.first == layout().cavities[first]


def seconds(seeds):
    cases = {
        "a step after 8 s": (8, 1),
        "a step after 1 min": (60, 1),
        "a ramp of 2 min": (120, 120),
        "a drift from before the start": (0, 1),
    }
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
