"""The CPU time of one pulse's analysis, beside llrflibs: `python -m benchmarks.analysis_speed`."""

import dataclasses
import math
import statistics
import time
import tracemalloc
import warnings

from llrflibs.rf_sysid import cav_par_pulse_obs

from benchmarks.bench import Bench
from llrfdiag.estimator.result import Status
from llrfdiag.hwsim.settings import IMPERFECT, PAPER_CAVITY

ROUNDS = 30


def prepared(samples):
    """An analyzer, and 64 different pulses with beam, sampled this finely."""
    period_s = PAPER_CAVITY.sample_period_s * 1000 / samples
    cavity = dataclasses.replace(PAPER_CAVITY, sample_period_s=period_s)
    bench = Bench(cavity, samples=samples, hardware=IMPERFECT, noise=1e-3)
    bench.station.operate(beam_share=1)
    pulses = [bench.station.next_pulse()[0] for _ in range(64)]
    if any(bench.analyzer.analyze(pulse).status is not Status.OK for pulse in pulses):
        raise SystemExit("a pulse was rejected, which would flatter the time")
    return bench.analyzer.analyze, pulses


def cpu_us(function, pulses):
    start = time.process_time()
    for pulse in pulses:
        function(pulse)
    return (time.process_time() - start) / len(pulses) * 1e6


def peak_kb(function, pulse):
    tracemalloc.start()
    function(pulse)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e3


def reference(pulse):
    half_bandwidth = 2 * math.pi * PAPER_CAVITY.half_bandwidth_hz
    return cav_par_pulse_obs(pulse[0], pulse[1], half_bandwidth, 1e-6, beta=1.3)


def main():
    warnings.filterwarnings("ignore", module="llrflibs")
    (short, pulses), (long, long_pulses) = prepared(1000), prepared(10_000)
    # Taking turns makes a noisy neighbour slow all three alike.
    rounds = [
        (cpu_us(short, pulses * 5), cpu_us(reference, pulses[:4]), cpu_us(long, long_pulses[:32]))
        for _ in range(ROUNDS)
    ]
    ours, theirs, longer = (statistics.median(column) for column in zip(*rounds, strict=True))
    ratio = statistics.median(b / a for a, b, _ in rounds)
    print(f"llrflibs, 1000 samples: {theirs:.0f} us")
    print(f"llrfdiag, 1000 samples: {ours:.1f} us, {peak_kb(short, pulses[0]):.0f} kB")
    print(f"llrfdiag, 10000 samples: {longer:.0f} us, {peak_kb(long, long_pulses[0]):.0f} kB")
    print(f"{ratio:.0f} times faster; ten times the samples take {longer / ours:.1f} times as long")


if __name__ == "__main__":
    main()
