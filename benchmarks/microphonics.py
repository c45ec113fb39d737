"""How well lines and the swing are measured: `python -m benchmarks.microphonics`.

The simulated stations are self-calibrated, at noise 1e-3, with beam in half the pulses.
False lines are counted on made-up series, which cost far less than simulated pulses.

The line is 30 Hz rms at 47 Hz, with 5 % of the pulses missing. Each cavity also has lines of its
own, and a stronger one within 0.4 Hz is reported as one with it. The made-up series hold white or
red noise, a drift, a step, a wild pulse or a strong line. Their pulses are all there, or missing at
random, in bursts, or at every 2nd, 4th or 10th place. The swing is measured on ten superconducting
stations of each kind, with 100 pulses each.
"""

import argparse
import math
import time

import numpy as np

from benchmarks.bench import Bench, rms
from llrfdiag.estimator.microphonics.spectrum import detuning_spectrum
from llrfdiag.hwsim.beam import BunchTrain
from llrfdiag.hwsim.lorentz import RIGID
from llrfdiag.hwsim.settings import (
    FLAWED,
    IMPERFECT,
    SUPERCONDUCTING_CAVITY,
    SUPERCONDUCTING_MECHANICS,
)

LINE_HZ, LINE_RMS_HZ, MISSING = 47.0, 30.0, 0.05
COLD = {"cavity": SUPERCONDUCTING_CAVITY, "mechanics": SUPERCONDUCTING_MECHANICS, "samples": 2000}
# Each station's settings, its pulse rate, and the pulses of one spectrum in the IOC.
STATIONS = {
    "The paper's cavity, 120 Hz": ({}, 120, 1200),
    "Superconducting, 120 Hz": (COLD, 120, 1200),
    "Superconducting, 10 Hz": (COLD, 10, 256),
}
FLAVOURS = (
    (BunchTrain(0.9, -20),),
    (BunchTrain(0.5, -20, 0.3, 0.6),),
    (BunchTrain(0.5, -20, ramp_share=0.2, chop_share=0.4),),
)
SWINGS = {
    "Imperfect hardware": {},
    "Flawed hardware": {"hardware": FLAWED},
    "Long, short and chopped beams": {"operation": {"flavours": FLAVOURS}},
    "The same, with no Lorentz force": {"operation": {"flavours": FLAVOURS}, "mechanics": RIGID},
}

_PULSES = np.arange(1200)
# Each makes 10 s at 120 Hz from a random generator: values in Hz, or which pulses are kept.
BACKGROUNDS = {
    "White noise on a large mean": lambda rng: 1e4 + rng.normal(0, 5, 1200),
    "Red noise": lambda rng: np.cumsum(rng.normal(0, 3, 1200)) + rng.normal(0, 1, 1200),
    "A drift": lambda rng: 500 * np.exp(-_PULSES / rng.uniform(100, 2000)) + rng.normal(0, 5, 1200),
    "A step": lambda rng: (
        rng.uniform(0, 300) * (rng.integers(1200) < _PULSES) + rng.normal(0, 5, 1200)
    ),
    "A wild pulse": lambda rng: 1e4 * (rng.integers(1200) == _PULSES) + rng.normal(0, 5, 1200),
    "A line of 1000 Hz rms": lambda rng: (
        1414 * np.sin(2 * np.pi * LINE_HZ * _PULSES / 120) + rng.normal(0, 5, 1200)
    ),
}
GAPS = {
    "None": lambda rng: _PULSES >= 0,
    "5 % at random": lambda rng: rng.random(1200) > MISSING,
    "Bursts": lambda rng: (abs(_PULSES - rng.integers(1200, size=(4, 1))) > 40).all(axis=0),
    "Every 2nd": lambda rng: _PULSES % 2 > 0,
    "Every 4th": lambda rng: _PULSES % 4 > 0,
    "Every 10th": lambda rng: _PULSES % 10 > 0,
}


def shaken(settings, rate_hz, pulses, seed):
    """The spectrum of a station with the line, and the CPU time that it took."""
    bench = Bench(hardware=IMPERFECT, noise=1e-3, repetition_hz=rate_hz, seed=seed, **settings)
    bench.station.inject(microphonics_hz=LINE_RMS_HZ, microphonics_frequency_hz=LINE_HZ)
    kept = np.random.default_rng(seed).random(pulses) > MISSING
    taken = (bench.station.next_pulse()[0] for _ in kept)
    detunings = [
        bench.analyzer.analyze(p).detuning_hz for p, k in zip(taken, kept, strict=True) if k
    ]
    start = time.process_time()
    spectrum = detuning_spectrum(np.flatnonzero(kept) / rate_hz, np.array(detunings))
    return spectrum, time.process_time() - start


def line_errors(spectrum, rate_hz):
    """Of the nearest line, in Hz: the errors of its frequency and its rms, and their sigmas."""
    seen_hz = abs(math.remainder(LINE_HZ, rate_hz))
    if not spectrum.lines:
        return [math.nan] * 4
    line = min(spectrum.lines, key=lambda line: abs(line.frequency_hz - seen_hz))
    errors = line.frequency_hz - seen_hz, line.rms_hz - LINE_RMS_HZ
    return [*errors, line.frequency_sigma_hz, line.rms_sigma_hz]


def swing_errors(pulses, seed, **settings):
    """Rows of the true swing, the measured one's error, and its sigma, in Hz."""
    usual = {"hardware": IMPERFECT, "noise": 1e-3, "repetition_hz": 10, "seed": seed}
    bench = Bench(**usual | COLD | settings)
    taken = (bench.next() for _ in range(pulses))
    rows = [(t.detuning_swing_hz, d.detuning_swing_hz, d.detuning_swing_sigma_hz) for d, t in taken]
    true, measured, sigma = np.transpose(rows)
    return np.array([true, measured - true, sigma])


def print_lines(seeds):
    print("| Station | Within 0.2 Hz and 10 % | Their rms errors | Within 3 sigma | CPU |")
    print("|---" * 5 + "|")
    for name, (settings, rate_hz, pulses) in STATIONS.items():
        runs = [shaken(settings, rate_hz, pulses, seed) for seed in seeds]
        rows = np.array([line_errors(spectrum, rate_hz) for spectrum, _ in runs])
        found = (abs(rows[:, :2]) < (0.2, 0.1 * LINE_RMS_HZ)).all(axis=1)
        frequency, size = rms(rows[found, :2])
        covered = 100 * np.mean(abs(rows[found, :2]) < 3 * rows[found, 2:], axis=0)
        print(
            f"| {name} | {found.sum()} of {len(seeds)} | {frequency:.4f} Hz, "
            f"{100 * size / LINE_RMS_HZ:.1f} % | {covered[0]:.0f} %, {covered[1]:.0f} % | "
            f"{1e3 * np.median([cpu_s for _, cpu_s in runs]):.0f} ms |"
        )
        for at in np.flatnonzero(~found):
            lines = [np.round(line[0:3:2], 2).tolist() for line in runs[at][0].lines]
            print(f"|   missed with seed {seeds[at]}; frequency and rms of its lines: {lines}")


def print_false_lines(series, seed):
    print(f"\n| Series with a false line, of {series} |", " | ".join(GAPS), "|")
    print("|---" * (len(GAPS) + 1) + "|")
    rng = np.random.default_rng(seed)
    for name, background in BACKGROUNDS.items():
        counts = []
        for gaps in GAPS.values():
            made = (np.where(gaps(rng), background(rng), np.nan) for _ in range(series))
            real = int("line" in name)
            counts.append(sum(len(detuning_spectrum(_PULSES / 120, y).lines) > real for y in made))
        print(f"| {name} |", " | ".join(map(str, counts)), "|", flush=True)


def print_swings(seeds):
    print(
        "\n| Swing | True | Rms error | Mean sigma | Within 3 sigma | Known |\n" + "|---" * 6 + "|"
    )
    for name, settings in SWINGS.items():
        rows = np.hstack([swing_errors(100, seed, **settings) for seed in seeds])
        known = np.isfinite(rows[1])
        true, error, sigma = rows[:, known]
        print(
            f"| {name} | {true.mean():.0f} Hz | {rms(error):.1f} Hz | {sigma.mean():.1f} Hz | "
            f"{100 * np.mean(abs(error) < 3 * sigma):.1f} % | {100 * known.mean():.0f} % |",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stations", type=int, default=100, help="seeds for each kind of station")
    parser.add_argument("--series", type=int, default=500, help="for each background and gap")
    parser.add_argument("--seed", type=int, default=1000, help="the first; the tests use others")
    args = parser.parse_args()
    seeds = range(args.seed, args.seed + args.stations)
    print_lines(seeds)
    print_false_lines(args.series, args.seed)
    print_swings(seeds[: max(1, args.stations // 10)])


if __name__ == "__main__":
    main()
