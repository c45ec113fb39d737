"""How well trips are found, timed and named: `python -m benchmarks.trips`.

Each station runs healthy pulses between its trips, and a supervisor takes them all.
"""

import argparse
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from benchmarks.bench import Bench
from benchmarks.losses import CAVITIES, station
from benchmarks.stations.designs import KINDS, draw_design
from llrfdiag.estimator.calibration.selection import CalibrationError
from llrfdiag.estimator.channels import CHANNELS
from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.supervision.health import Circumstances
from llrfdiag.estimator.supervision.supervisor import Supervisor
from llrfdiag.estimator.trips import LOSSES, Trip, TripCause
from llrfdiag.hwsim.interlock import Failure, Interlock
from llrfdiag.hwsim.settings import IMPERFECT

# From the first sign to the cut, in microseconds.
DELAYS_US = {
    TripCause.ARC: (5, 50),
    TripCause.QUENCH: (80, 200),
    TripCause.DETUNING: (80, 200),
    TripCause.BEAM_LOST: (15, 60),
    TripCause.COMMAND: (0, 0),
    TripCause.FORWARD: (0, 0),
}
# Each kind of case: its cause, and whether it comes in the fill.
CASES = {cause.value: (cause, False) for cause in DELAYS_US}
CASES |= {"command, in the fill": (TripCause.COMMAND, True)}
_HEALTHY_AT_FIRST, _HEALTHY_BETWEEN = 50, 12


class Supervised:
    """A `Bench` whose pulses a supervisor takes."""

    def __init__(self, bench):
        self.bench, self.pulses, self.outputs = bench, 0, []
        around = Circumstances(period_s=1 / 120)
        self.supervisor = Supervisor("CAV", bench.limits, 3, CHANNELS[: bench.channels], around)

    @property
    def trips(self):
        return [it for it in self.outputs if isinstance(it, Trip)]

    @property
    def now(self):
        """The supervisor's two clocks."""
        return self.pulses / 120, 10**18 + round(self.pulses * 1e9 / 120)

    def run(self, pulses=1):
        """Returns the last diagnosis and its truth."""
        for _ in range(pulses):
            found, truth = self.bench.next()
            self.pulses += 1
            self.outputs += self.supervisor.step(found, *self.now)
            self.outputs += self.supervisor.tick(*self.now)
        return found, truth


class Scored(NamedTuple):
    """One trip. Errors are in samples, and in sigmas."""

    # "right"; "vague" for `unknown` or a loss without its kind; "unseen", "wrong" or "missed".
    verdict: str
    named: str = ""
    end_error: float = math.nan
    end_z: float = math.nan
    began_z: float = math.nan
    false_fault: bool = False


def draw_failure(cavity, cause, in_fill, rng):
    """It begins within the beam's gate, or in the fill. Beam goes on for up to 30 us."""
    timing, delay_s = cavity.timing_s, 1e-6 * rng.uniform(*DELAYS_US[cause])
    first_s, last_s = (timing.beam_on or timing.flattop + 50e-6) + 30e-6, timing.rf_off - 50e-6
    if in_fill:
        first_s, last_s = timing.rf_on + 8 * cavity.sample_period_s, timing.flattop
    interlock = Interlock(off_pulses=int(rng.integers(3)), beam_delay_s=rng.uniform(0, 30e-6))
    return Failure(cause, rng.uniform(first_s, last_s - delay_s), delay_s, interlock)


def score(watched, failure, lag_s):
    bench, before = watched.bench, len(watched.trips)
    bench.station.fail(failure)
    found, truth = watched.run()
    watched.run(_HEALTHY_BETWEEN)
    if len(trips := watched.trips[before:]) != 1:
        return Scored("missed")
    cut, cause = trips[0].cut, truth.trip.cause
    vague = cut.cause is TripCause.UNKNOWN or (cut.cause is TripCause.LOSS and cause in LOSSES)
    # It then says only how the RF ended, which is true.
    unseen = cut.cause is TripCause.COMMAND and cause is not TripCause.FORWARD
    due = {Location.LOADED_Q} if cause in LOSSES else set()
    due |= {Location.DETUNING} if cause is TripCause.DETUNING else set()
    # A modulator's jitter can take a single pulse past the limit, which is then no false fault.
    band = bench.limits["forward_drift_deg"]
    if not band.low < truth.forward_drift_deg - bench.zero[1] < band.high:
        due |= {Location.FORWARD_CHAIN}
    error_s = cut.rf_end_s - truth.trip.rf_end_s - lag_s
    placed = cut.began_s < cut.rf_end_s
    return Scored(
        "right" if cut.cause is cause else "vague" if vague else "unseen" if unseen else "wrong",
        cut.cause.value,
        error_s / bench.cavity.sample_period_s,
        error_s / cut.rf_end_sigma_s,
        (cut.began_s - truth.trip.began_s) / cut.began_sigma_s if placed else math.nan,
        bool(set(bench.faults(found)) - due),
    )


def forward_lag_s(bench, hardware):
    """How late the recorded forward wave is against the interlock."""
    lags = hardware.amplifier_lag_samples, hardware.receiver_filter_samples
    lags += hardware.loop_delay_samples, hardware.delays_samples[1]
    return sum(lags) * bench.cavity.sample_period_s


def random_stations(count, seed):
    """With the flaws of a linac. Each comes with its hardware."""
    for number in range(count):
        rng, linac_rng = np.random.default_rng([seed, number]).spawn(2)
        design = draw_design(list(KINDS)[number % len(KINDS)], rng, False, linac_rng)
        cavity, operation = design.cavity, dict(vars(design.operation))
        if not design.gate_configured:
            timing = cavity.timing_s
            operation["beam_gate_s"] = operation["beam_gate_s"] or (timing.beam_on, timing.beam_off)
            cavity = replace(cavity, timing_s=replace(timing, beam_on=None, beam_off=None))
        names = ("samples", "repetition_hz", "hardware", "mechanics", "noise")
        settings = {name: getattr(design, name) for name in names}
        try:
            yield (
                Bench(cavity, operation=operation, seed=[seed, number], **settings),
                design.hardware,
            )
        except CalibrationError:
            continue


def trial(bench, hardware, each, rng):
    """So many trips of each case, after healthy pulses. Also returns the trips among those."""
    watched, lag_s = Supervised(bench), forward_lag_s(bench, hardware)
    watched.run(_HEALTHY_AT_FIRST)
    false = len(watched.trips)
    scores = {
        case: [score(watched, draw_failure(bench.cavity, *kind, rng), lag_s) for _ in range(each)]
        for case, kind in CASES.items()
    }
    return scores, false


def row(title, case, scores):
    verdicts, _, errors, end_z, began_z, false = map(np.array, zip(*scores, strict=True))
    shares = [verdicts == it for it in ("right", "vague", "unseen", "wrong", "missed")]
    shares += [false, (abs(end_z) > 3) | (abs(began_z) > 3)]
    cells = " | ".join(f"{100 * share.mean():.1f}" for share in shares)
    print(f"| {title} | {case} | {cells} | {np.sqrt(np.nanmean(errors**2)):.2f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trips", type=int, default=100, help="for each row")
    parser.add_argument("--stations", type=int, default=40, help="random ones, with 3 trips a row")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rng, false = np.random.default_rng(args.seed), 0

    shares = "Named | Vague | Not seen | Misnamed | Missed | False fault | Past 3 sigmas"
    print(f"| Stations | Cause | {shares} | Rms error, samples |")
    print("|---" * 10 + "|")
    groups = {name: ([(station(name, args.seed), IMPERFECT)], args.trips) for name in CAVITIES}
    groups["random"] = random_stations(args.stations, args.seed), 3
    for title, (benches, each) in groups.items():
        trials = [trial(bench, hardware, each, rng) for bench, hardware in benches]
        false += sum(count for _, count in trials)
        for case in CASES:
            scores = [it for found, _ in trials for it in found[case]]
            row(f"{len(trials)} {title}" if len(trials) > 1 else title, case, scores)
    print(f"\nTrips in the {_HEALTHY_AT_FIRST} healthy pulses of each station: {false}")


if __name__ == "__main__":
    main()
