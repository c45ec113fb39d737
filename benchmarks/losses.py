"""How well the start of a loss is found: `python -m benchmarks.losses`.

The plant is the imperfect one at noise 1e-3, self-calibrated, with beam in half the pulses.

Each loss takes 30 % of the loaded Q, unless its row says otherwise. An arc is a step, and a quench
grows along a line. A random station has 10 losses of each kind. An onset is near within 15 us on
the paper's cavity, and within 50 us on the others. The steady beam loads the cavity by 0.25 at
-30 degrees. The ramped one rises over 30 % of its gate, and the chopped one is off for 15 us in
every 50. False onsets are counted in healthy pulses, with six kinds of beam at random.
"""

import argparse
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from benchmarks.bench import SUPERCONDUCTING, Bench
from benchmarks.stations.designs import KINDS, draw_design
from llrfdiag.estimator.calibration.selection import CalibrationError
from llrfdiag.hwsim.beam import BunchTrain
from llrfdiag.hwsim.settings import IMPERFECT

# The arguments of `Bench`, and how near the onset is wanted, in microseconds.
CAVITIES = {"paper's": ({}, 15), "superconducting": (SUPERCONDUCTING, 50)}
BEAMS = {
    "steady": {},
    "on crest, 0.6": {"beam_loading": 0.6, "beam_phase_deg": 0},
    "ramped": {"beam_ramp_share": 0.3, "beam_tilt": 0.1},
    "chopped": {"beam_chop_share": 0.3},
}
# Beams that come, go, ramp and are chopped, of several sizes and phases.
FLAVOURS = (
    (BunchTrain(),),
    (BunchTrain(0.43, 0, start_share=0.5),),
    (BunchTrain(0.1, -20, stop_share=0.3),),
    (BunchTrain(0.5, 0, start_share=0.2, ramp_share=0.4),),
    (BunchTrain(0.3, -30, tilt=0.2, chop_share=0.3),),
    (BunchTrain(0.2, -30), BunchTrain(0.2, 10, start_share=0.6)),
)


class Found(NamedTuple):
    """For each pulse: the kind that was named, and the onset's error and sigma in us, or NaN."""

    kinds: np.ndarray
    errors: np.ndarray
    sigmas: np.ndarray


def station(cavity, seed, **operation):
    settings = CAVITIES[cavity][0]
    return Bench(hardware=IMPERFECT, noise=1e-3, seed=seed, operation=operation, **settings)


def losses(bench, kind, pulses, seed=0, percent=-30.0, power=1.0):
    """Each begins anywhere on the flattop but its last tenth. A quench grows for 80 to 300 us."""
    rng, rows = np.random.default_rng(seed), []
    for _ in range(pulses):
        growth_s = rng.uniform(80e-6, 300e-6) * (kind == "quench")
        bench.station.quench(percent, rng.uniform(0, 0.9), growth_s, power)
        found, truth = bench.next()
        error_s = found.loss_onset_s - truth.loss_onset_s
        rows.append((found.loss_kind, 1e6 * error_s, 1e6 * found.loss_onset_sigma_s))
    return Found(*map(np.array, zip(*rows, strict=True)))


def onsets_without_a_loss(bench, pulses):
    return sum(not math.isnan(bench.next()[0].loss_onset_s) for _ in range(pulses))


def row(title, kind, found, near_us):
    kinds, errors, sigmas = found
    wrong = (kinds != kind) & (kinds != "")
    shares = (
        kinds == kind,
        wrong,
        np.isnan(errors),
        abs(errors) <= near_us,
        abs(errors) > 3 * sigmas,
    )
    cells = " | ".join(f"{100 * share.mean():.1f}" for share in shares)
    print(f"| {title} | {kind} | {cells} | {np.nanmedian(abs(errors)):.1f} |", flush=True)


def random_stations(count, seed):
    """Those of `benchmarks.stations`, each with its own flaws and beams, that can be calibrated."""
    for number in range(count):
        rng = np.random.default_rng([seed, number])
        design = draw_design(list(KINDS)[number % len(KINDS)], rng, False)
        cavity, operation = design.cavity, dict(vars(design.operation))
        if not design.gate_configured:
            timing = cavity.timing_s
            operation["beam_gate_s"] = operation["beam_gate_s"] or (timing.beam_on, timing.beam_off)
            cavity = replace(cavity, timing_s=replace(timing, beam_on=None, beam_off=None))
        names = ("samples", "repetition_hz", "hardware", "mechanics", "noise")
        settings = {name: getattr(design, name) for name in names}
        try:
            yield Bench(cavity, operation=operation, seed=[seed, number], **settings)
        except CalibrationError:
            continue


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pulses", type=int, default=1000, help="for each row")
    parser.add_argument("--healthy", type=float, default=3600, help="seconds without a loss")
    parser.add_argument("--stations", type=int, default=100, help="random ones")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    shares = "Named | Misnamed | No onset | Near | Past 3 sigmas"
    print(f"| Cavity and beam | Loss | {shares} | Median error, us |")
    print("|---" * 8 + "|")
    for cavity, (_, near_us) in CAVITIES.items():
        for beam, operation in BEAMS.items():
            bench = station(cavity, args.seed, **operation)
            for kind in ("arc", "quench"):
                row(f"{cavity}, {beam}", kind, losses(bench, kind, args.pulses, args.seed), near_us)
        emptied = losses(station(cavity, args.seed), "arc", args.pulses, args.seed, -99.0)
        row(f"{cavity}, steady, 99 % of Q lost", "arc", emptied, near_us)

    benches = list(random_stations(args.stations, args.seed))
    healthy = sum(onsets_without_a_loss(bench, 100) for bench in benches)
    for kind in ("arc", "quench"):
        each = [losses(bench, kind, 10, seed) for seed, bench in enumerate(benches)]
        found = Found(*map(np.concatenate, zip(*each, strict=True)))
        row(f"{len(benches)} random stations", kind, found, 50)
    print(f"\nThe random stations: {healthy} onsets in {100 * len(benches)} healthy pulses.")

    for cavity, (settings, _) in CAVITIES.items():
        bench = station(cavity, args.seed, flavours=FLAVOURS, flavours_at_random=True)
        pulses = round(args.healthy * settings.get("repetition_hz", 120))
        count = onsets_without_a_loss(bench, pulses)
        print(f"The {cavity} cavity, mixed beams: {count} onsets in {pulses} healthy pulses.")


if __name__ == "__main__":
    main()
