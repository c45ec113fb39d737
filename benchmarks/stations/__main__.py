"""How many random, flawed stations llrfdiag gets right: `python -m benchmarks.stations`."""

import argparse
import logging

from benchmarks.stations import Design, Score, make_trial, score, summarize
from llrfdiag.commands._arguments import within

_LEGEND = """\
Refused, false, unknown: % of the healthy pulses.
Named: % of the pulses with detuning, forward drift, receiver drift and distortion.
Errors: rms of detuning, in % of the half-bandwidth, and of forward and receiver drift, in degrees.
"""
_HEADS = ("Refused", "False", "Unknown", "Named", "Errors")
_ROW = "{:>3} {:<9} {:>7} {:>7} {:>5} {:>7} {:>16} {:>21}  {:<7} {}"


def _row(number: int, design: Design, found: Score) -> str:
    figures = ["-"] * len(_HEADS)
    if found.accuracy:
        detuning, forward, receiver = (each.rms for each in found.accuracy.values())
        percent = 100 * detuning / design.cavity.half_bandwidth_hz
        figures = [
            *(f"{100 * share:.0f}" for share in (found.refused, found.false_blame, found.unknown)),
            " ".join(f"{100 * share:3.0f}" for share in found.named.values()),
            f"{percent:6.2f} {forward:6.3f} {receiver:6.3f}",
        ]
    flaws = " ".join(design.flaws)
    return _ROW.format(number, design.kind, f"{design.noise:.1e}", *figures, found.verdict, flaws)


def main() -> None:
    """Print a row for each station, and a summary."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.stations", description=__doc__)
    add = parser.add_argument
    add("--stations", type=within(int, 1, 10**6), default=100, metavar="N", help="default: 100")
    add("--seed", type=within(int, 0, 2**63), default=0, metavar="S", help="default: 0")
    add(
        "--own-phases",
        action="store_true",
        help="give second beams and flavours phases that differ from the first beam's",
    )
    add(
        "--linac-flaws",
        action="store_true",
        help="also mix in short fills, RF switches, reflecting sources, multipacting, "
        "field emission and wandering monitors",
    )
    add("--why", action="store_true", help="list each missed bar, and the calibration's warnings")
    args = parser.parse_args()
    logging.basicConfig(
        format="      next station: %(message)s", level="WARNING" if args.why else "ERROR"
    )

    print(_LEGEND)
    print(_ROW.format("No", "Kind", "Noise", *_HEADS, "Verdict", "Flaws"))
    scores = []
    for number in range(args.stations):
        trial = make_trial(number, args.seed, args.own_phases, args.linac_flaws)
        scores.append(score(trial))
        print(_row(number, trial.truth.design, scores[-1]), flush=True)
        for reason in scores[-1].why if args.why else ():
            print(f"      {reason}", flush=True)
    total = summarize(scores)
    print(f"\nOf {len(scores)} stations, {total.right:.0%} are right and {total.wrong:.0%} wrong.")
    print(f"Errors within three sigmas: {total.inside_three_sigmas:.1%}")
    print(f"Median ratio of sigma to rms error: {total.median_sigma_ratio:.2f}")


if __name__ == "__main__":
    main()
