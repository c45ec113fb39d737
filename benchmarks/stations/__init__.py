"""A campaign over random, flawed stations: `python -m benchmarks.stations`.

trial = make_trial(7)   # (config, calibration, test, truth) of station number 7
print(score(trial).verdict)

It tests the estimator on stations that nobody chose. The kinds of cavity in `designs` take turns.
Each station has unknown gains, noise of 1e-4 to 3e-3, and each flaw with a chance of a third. One
that cannot hold its field, or whose amplifier stays at its limit, is drawn again. `--linac-flaws`
come from a random stream of their own, so a station keeps its other flaws. All of a station's
beams have one phase, unless `--own-phases` lets them differ by up to 60 degrees.

A station calibrates from 64 pulses through the public API. Then come 100 healthy pulses, and 20
with each of four faults: detuning by 0.3 half-bandwidths, 3 degrees of forward drift, 3 of receiver
drift, and a new ripple or droop of 1.5 to 3 % rms. True drifts count from their means in the
calibration's pulses. `scoring` defines the verdicts.
"""

from benchmarks.stations.designs import Design, draw_design
from benchmarks.stations.scoring import Score, Summary, score, summarize
from benchmarks.stations.trials import Trial, TrialTruth, make_trial

__all__ = [
    "Design",
    "Score",
    "Summary",
    "Trial",
    "TrialTruth",
    "draw_design",
    "make_trial",
    "score",
    "summarize",
]
