"""How often the first station of a trip is named: `python -m benchmarks.linac.cascades`.

Each linac has 48 self-calibrated stations. In every other one, the last quarter is superconducting.
The order comes from the waveforms alone, as `analyze` takes it from a post-mortem.
"""

import argparse
import collections
import math
import sys
from dataclasses import replace

import numpy as np

from llrfdiag.estimator.calibration.procedure import calibrate
from llrfdiag.estimator.linac.evidence import Occasion, Why
from llrfdiag.estimator.linac.order import Finding
from llrfdiag.estimator.linac.story import tell
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.estimator.supervision.limits import symmetric_limits
from llrfdiag.estimator.trips import TripCause
from llrfdiag.formats.captures import CaptureInfo
from llrfdiag.hwsim.interlock import Failure
from llrfdiag.hwsim.linac import Follower, random_cascade, random_linac
from llrfdiag.offline.postmortem.analysis import SavedStation, replay

APART_S = 10e-6
OUTCOMES = ("right", "tie", "undecided", "beam first", "wrong")
_CALIBRATION_PULSES, _PERIOD_NS, _DELIVERY_S = 32, 10**8, (0.002, 0.02)
# For each station, by how many periods its clock is off.
CLOCKS = {
    "within 0.1 periods": lambda rng, count: rng.uniform(-0.1, 0.1, count),
    "within 0.5 periods": lambda rng, count: rng.uniform(-0.5, 0.5, count),
    "one in 8 by 1 to 20 whole periods": lambda rng, count: (
        (rng.random(count) < 1 / 8) * rng.integers(1, 21, count) * rng.choice((-1, 1), count)
    ),
}


def calibrated(linac, pulses=_CALIBRATION_PULSES):
    """What each station's capture would say of it."""
    batch = [linac.next_pulse() for _ in range(pulses)]
    return {
        name: CaptureInfo(
            name,
            it.cavity,
            calibrate(it.cavity, [each[name].pulse for each in batch]),
            symmetric_limits(it.cavity.half_bandwidth_hz),
        )
        for name, it in linac.stations.items()
    }


def draw(linac, rng):
    """One time in five an interlock cuts all others at once. One in ten begins with the beam."""
    cascade, lot = random_cascade(linac, rng), rng.random()
    if lot < 0.2:
        delay_s = math.exp(rng.uniform(math.log(1e-6), math.log(100e-6))) * rng.integers(2)
        others = (name for name in linac.stations if name != cascade.first)
        followers = tuple(Follower(name, TripCause.COMMAND, delay_s) for name in others)
        return replace(cascade, followers=followers)
    if lot < 0.3:
        timing = linac.stations[cascade.first].cavity.timing_s
        at_s = rng.uniform(timing.beam_on + 20e-6, timing.beam_off - 300e-6)
        return replace(cascade, failure=Failure(TripCause.BEAM_LOST, at_s, cascade.failure.delay_s))
    return cascade


def play(linac, infos, healthy, cascade):
    """Each station's evidence, the occasion, and the truths of the first pulse.

    The same `healthy` pulses come before every cascade, which saves half of the time.
    """
    occasion = Occasion(Why.TRIP_PV, linac.time_ns)
    linac.cascade(cascade)
    pulses = [*healthy, linac.next_pulse(), linac.next_pulse()]
    linac.reset()
    times_ns = [occasion.time_ns + (k - len(healthy)) * _PERIOD_NS for k in range(len(pulses))]
    evidence = {}
    for name, info in infos.items():
        own = {t: Pulse.of(it[name].pulse) for t, it in zip(times_ns, pulses, strict=True)}
        evidence[name] = replay(SavedStation(info, own), occasion)[0]
    return evidence, occasion, {name: it.truth for name, it in pulses[len(healthy)].items()}


def gap_s(cascade, truths):
    """From the first failure until the next station's RF ends, or the first's if it lost beam."""
    own = cascade.failure.cause is TripCause.BEAM_LOST
    ends_s = [
        it.trip.rf_end_s for n, it in truths.items() if it.trip and (own or n != cascade.first)
    ]
    return min(ends_s, default=math.inf) - cascade.failure.at_s


def outcome(order, cascade):
    """A tie, or an undecided order, that leaves out the first station is wrong."""
    of_beam = cascade.failure.cause is TripCause.BEAM_LOST
    if order.finding is Finding.BEAM:
        return "right" if of_beam else "beam first"
    if order.finding is Finding.STATION:
        return "right" if order.first == (cascade.first,) and not of_beam else "wrong"
    if order.first and (of_beam or cascade.first in order.first):
        return order.finding.value
    return "wrong"


def with_clock(evidence, offset_s, delivery_s):
    """The same evidence from a station whose timestamps are that far ahead."""

    def moved(time_ns):
        return time_ns and time_ns + round(1e9 * offset_s)

    signs = (
        it._replace(
            time_ns=moved(it.time_ns), after_ns=moved(it.after_ns), until_ns=moved(it.until_ns)
        )
        for it in evidence.signs
    )
    pulses = tuple((moved(time_ns), state) for time_ns, state in evidence.pulses)
    return evidence._replace(pulses=pulses, signs=tuple(signs), delay_s=delivery_s - offset_s)


def new_tally():
    """Counts the outcomes by row of the table. A row's label starts with its place."""
    return collections.defaultdict(collections.Counter)


def run(seed, cascades, stations, tally, verbose):
    """One linac."""
    rng = np.random.default_rng([seed, 3])
    linac = random_linac(stations, seed, superconducting_share=0.25 * (seed % 2))
    infos = calibrated(linac)
    linac.beam_share = 1.0
    healthy = [linac.next_pulse() for _ in range(2)]
    for number in range(cascades):
        cascade = draw(linac, rng)
        evidence, occasion, truths = play(linac, infos, healthy, cascade)
        story, gap = tell(linac.layout, evidence, occasion), gap_s(cascade, truths)
        found, cause = outcome(story.order, cascade), cascade.failure.cause
        apart = "10 us or more apart" if gap >= APART_S else "closer"
        if verbose and found != "right" and (gap >= APART_S or found != "tie"):
            print(f"seed {seed}, cascade {number}: {found}, {1e6 * gap:.1f} us apart")
            print(f"  {cascade.first}: {cascade.failure}\n  {story.text}", flush=True)
        if cause is TripCause.BEAM_LOST:
            tally[f"4 The beam is lost first, {apart}"][found] += 1
            continue
        tally[f"1 First two {apart}" if gap >= APART_S else "3 First two closer"][found] += 1
        if gap < APART_S:
            continue
        tally[f"2 of these, begun by {cause}"][found] += 1
        for label, offsets in CLOCKS.items():
            drawn = zip(evidence.items(), offsets(rng, stations) * _PERIOD_NS / 1e9, strict=True)
            moved = {name: with_clock(it, s, rng.uniform(*_DELIVERY_S)) for (name, it), s in drawn}
            order = tell(linac.layout, moved, occasion).order
            tally[f"5 {apart}, clocks off {label}"][outcome(order, cascade)] += 1


def print_table(tally, stream):
    print(
        "| Cascades | Number |",
        " | ".join(f"{it.capitalize()}, %" for it in OUTCOMES),
        "|",
        file=stream,
    )
    print("|---" * (2 + len(OUTCOMES)) + "|", file=stream)
    for label, counts in sorted(tally.items()):
        shares = (f"{100 * counts[it] / counts.total():.1f}" for it in OUTCOMES)
        print(f"| {label[2:]} | {counts.total()} |", " | ".join(shares), "|", file=stream)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--linacs", type=int, default=6)
    parser.add_argument("--cascades", type=int, default=100, help="in each linac")
    parser.add_argument("--stations", type=int, default=48)
    parser.add_argument("--seed", type=int, default=1000, help="of the first linac")
    parser.add_argument(
        "--verbose", action="store_true", help="print each miss, and the table so far"
    )
    args = parser.parse_args()

    tally = new_tally()
    for seed in range(args.seed, args.seed + args.linacs):
        run(seed, args.cascades, args.stations, tally, args.verbose)
        if args.verbose:
            print(f"Up to linac {seed}:", file=sys.stderr)
            print_table(tally, sys.stderr)
    print_table(tally, sys.stdout)


if __name__ == "__main__":
    main()
